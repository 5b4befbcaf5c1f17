"""Read structures from a file as people and their editors leave it."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from edft_jax.files import abinit, aims, cif, poscar, xyz
from edft_jax.files.ase_readers import read_copy, read_lines
from edft_jax.files.pw import structure as pw_structure
from edft_jax.files.pw import syntax as pw_syntax
from edft_jax.files.settings import warn_of_unused
from edft_jax.files.text import decode
from edft_jax.support.extras import require

READERS = {
    "aims": aims,
    "cif": cif,
    "vasp": poscar,
    "extxyz": xyz,
    "xyz": xyz,
    "espresso-in": pw_structure,
    "abinit-in": abinit,
}
# ASE goes by words that may just as well stand in a title or a comment, such as CRYSTAL for XSF.
SIGNATURES = {
    "cif": cif.SIGNATURE,
    "espresso-in": pw_syntax.SIGNATURE,
    "abinit-in": abinit.SIGNATURE,
}
SUFFIXES = {
    ".cif": "cif",
    ".mcif": "cif",
    ".abi": "abinit-in",
    ".pwi": "espresso-in",
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".vasp": "vasp",
}
FORTRAN_EXPONENT = re.compile(r"(?<![\w.])([0-9]+\.?[0-9]*|\.[0-9]+)[dD](?=[+-]?[0-9]+\b)")
# Enough to tell text from binary, and a whole number of characters in UTF-16 and UTF-32.
HEAD_BYTES = 2**16


def read_structure(path: Path, format: str | None = None, frame: int | None = None) -> Any:
    """Return the file's `ase.Atoms`. A file that has several needs `frame` to choose."""
    frames = read_frames(path, format)
    if len(frames) > 1 if frame is None else not -len(frames) <= frame < len(frames):
        raise ValueError(
            f"{path} holds {len(frames)} structure(s); choose with --frame, "
            "where 0 is the first and -1 the last, or solve them --all"
        )
    warn_of_unused(frames[frame or 0], str(path))
    return frames[frame or 0]


def read_frames(path: Path, format: str | None = None) -> list[Any]:
    """Return every structure in the file."""
    formats = require("ase.io.formats")
    # An absolute path, because ASE takes some relative ones for a database's address.
    name = os.path.abspath(path)
    with open(path, "rb") as file:
        if not file.read(1):
            raise ValueError(f"{path} is empty")
    with (
        _with_error_prefix(f"{path} cannot be unpacked"),
        formats.open_with_compression(name, "rb") as file,
    ):
        head = file.read(HEAD_BYTES)
        # A binary file, such as a long trajectory, is left for ASE to read in its own way.
        data = head if _is_binary(decode(head)) else head + file.read()
        text = FORTRAN_EXPONENT.sub(r"\1e", decode(data))
    try:
        kind = formats.get_ioformat(format or _guess_format(name, text))
    except (formats.UnknownFileTypeError, KeyError):
        cause = f"ASE has no format {format!r}" if format else f"cannot tell the format of {path}"
        raise ValueError(f"{cause}; pass --format, such as cif, vasp or extxyz") from None
    with _with_error_prefix(f"{path} cannot be read as {kind.name}"):
        frames = _frames(name, kind, text)
    if not frames:
        raise ValueError(f"{path} holds no structure in {kind.name} format")
    return frames


@contextmanager
def _with_error_prefix(verdict: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # ASE's readers raise whatever their first bad line causes.
        cause = str(error) if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{verdict}: {cause}") from None


def _is_binary(text: str) -> bool:
    return "\0" in text


def _guess_format(name: str, text: str) -> str:
    filetype = require("ase.io.formats").filetype
    if re.search("poscar|contcar", Path(name).stem, re.IGNORECASE) and not Path(name).suffix:
        return "vasp"
    if _is_binary(text):
        return filetype(name)
    by_content = (kind for kind, signature in SIGNATURES.items() if signature.search(text))
    if kind := SUFFIXES.get(Path(name).suffix.lower()) or next(by_content, None):
        return kind
    stream = io.BytesIO(text.encode())
    stream.name = name
    return filetype(stream)


def _frames(name: str, kind: Any, text: str) -> list[Any]:
    if kind.name in READERS:
        return READERS[kind.name].frames(text, name)
    if _is_binary(text):
        return require("ase.io").read(name, ":", kind.name, do_not_split_by_at_sign=True)
    if kind.acceptsfd and not kind.isbinary:
        return read_lines([text.removesuffix("\n")], kind.name, name)
    return read_copy(text, kind.name)
