"""Read one structure with ASE, from a file as people and their editors leave it."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edft_jax.extras import require
from edft_jax.systems.crystal.text import decode

FORTRAN_EXPONENT = re.compile(r"(?<![\w.])([0-9]+\.[0-9]*|\.[0-9]+)[dD](?=[+-]?[0-9]+\b)")
# ASE only warns of these, and goes on without the rows concerned.
DAMAGED_CIF = "Wrong number|Badly formed"


def read_structure(path: Path, format: str | None = None, frame: int | None = None) -> Any:
    """Return the file's `ase.Atoms`. A file that has several needs `frame` to choose."""
    formats = require("ase.io.formats")
    # An absolute path, because ASE takes some relative ones for a database's address.
    name = os.path.abspath(path)
    if os.stat(path).st_size == 0:
        raise ValueError(f"{path} is empty")
    try:
        kind = formats.get_ioformat(format or _guess_format(name))
    except (formats.UnknownFileTypeError, KeyError):
        cause = f"ASE has no format {format!r}" if format else f"cannot tell the format of {path}"
        raise ValueError(f"{cause}; pass --format, such as cif, vasp or extxyz") from None
    try:
        frames = _frames(name, kind)
    except (OSError, MemoryError):
        raise
    except Exception as error:  # ASE's readers raise whatever their first bad line causes.
        cause = str(error) if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} is not a valid {kind.name} file: {cause}") from None
    if not frames:
        raise ValueError(f"{path} holds no structure in {kind.name} format")
    if frame is None and len(frames) == 1:
        return frames[0]
    if frame is None or not -len(frames) <= frame < len(frames):
        raise ValueError(
            f"{path} holds {len(frames)} structure(s); choose with --frame, "
            "where 0 is the first and -1 the last"
        )
    return frames[frame]


def _guess_format(name: str) -> str:
    if re.search("poscar|contcar", Path(name).stem, re.IGNORECASE) and not Path(name).suffix:
        return "vasp"
    return require("ase.io.formats").filetype(name)


def _frames(name: str, kind: Any) -> list[Any]:
    read = require("ase.io").read
    if kind.name != "cif" and (kind.isbinary or not kind.acceptsfd):
        return read(name, ":", kind.name, do_not_split_by_at_sign=True)
    with require("ase.io.formats").open_with_compression(name, "rb") as file:
        text = FORTRAN_EXPONENT.sub(r"\1e", decode(file.read()))
    if kind.name == "cif":
        return _cif_frames(text)
    tidy = {"vasp": _poscar_lines, "extxyz": _xyz_lines, "xyz": _xyz_lines}.get(kind.name)
    stream = io.StringIO("\n".join(tidy(text)) + "\n" if tidy else text)
    stream.name = name  # An old POSCAR takes its elements from the POTCAR beside it.
    if kind.name == "vasp":
        return [require("ase.io.vasp").read_vasp_configuration(stream)]
    return read(stream, ":", kind.name)


def _data_lines(lines: list[str]) -> Iterator[str]:
    return (data for line in lines if (data := re.split("[#!]", line)[0].strip()))


def _poscar_lines(text: str) -> list[str]:
    title, *rest = text.split("\n")
    lines = list(_data_lines(rest))
    if not title.strip() or title.lstrip().startswith(("#", "!")):
        # That line was either the title or something above it.
        while lines and not re.fullmatch(r"[-+0-9.eE\s]+", lines[0]):
            title = lines.pop(0)
    if len(lines) < 7:
        raise ValueError("it ends before the atoms' positions")
    lines[4] = " ".join(word.capitalize() for word in lines[4].split())
    return [title, *lines]


def _xyz_lines(text: str) -> Iterator[str]:
    """Drop blank lines and comments: at a blank line ASE would stop reading frames."""
    lines = iter(text.split("\n"))
    data = (found for line in lines for found in _data_lines([line]))
    for count in data:
        if not count.isdecimal():
            raise ValueError(f"expected a frame's number of atoms, but found {count!r}")
        yield count
        header = re.sub(r":[srli]:(?=\d)", lambda m: m[0].upper(), next(lines, ""))
        yield re.sub(r"(?i)\b(lattice|properties)(?=\s*=)", lambda m: m[0].capitalize(), header)
        for _ in range(int(count)):
            if (line := next(data, None)) is None:
                raise ValueError(f"a frame has fewer atoms than the {count} that it announces")
            yield line


def _cif_frames(text: str) -> list[Any]:
    cif = require("ase.io.cif")
    if not re.search(r"(?im)^\s*data_", text):
        raise ValueError("it has no data_ block")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", DAMAGED_CIF)
        blocks = list(cif.parse_cif(io.BytesIO(text.expandtabs().encode("latin-1", "replace"))))
    frames = []
    for block in blocks:
        tags = dict(block)
        if symbols := _cif_symbols(tags):
            block = cif.CIFBlock(block.name, tags | {"_atom_site_type_symbol": symbols})
        if block.has_structure():
            atoms = block.get_atoms()
            if lost := set(block.get_symbols()) - set(atoms.symbols):
                raise ValueError(
                    f"{', '.join(sorted(lost))} shares a site with another element, so that site "
                    "is partly occupied or the atoms overlap; build an ordered supercell"
                )
            frames.append(atoms)
    return frames


def _cif_symbols(tags: dict[str, Any]) -> list[str]:
    """Return the sites' elements in the usual letter case: ASE would read SI as sulphur."""
    elements = require("ase.data").chemical_symbols
    types = tags.get("_atom_site_type_symbol")
    names = types or tags.get("_atom_site_label") or []
    symbols = []
    for name in map(str, names if isinstance(names, list) else [names]):
        one, two = name[:1].upper(), name[:2].capitalize()
        if not types and name[1:2].isupper() and one in elements and two in elements:
            raise ValueError(f"site {name} may be {one} or {two}; add _atom_site_type_symbol")
        if two not in elements and one not in (*elements, "D"):
            raise ValueError(f"site {name} names no element")
        symbols.append(two if two in elements else one)
    return symbols
