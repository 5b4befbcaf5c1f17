"""An extended XYZ file of labelled frames, which is also the record of what a run has done.

Each frame is added as soon as it is solved, with a checksum of its structure and settings. At the
end the file is rewritten in the input's order.
"""

import hashlib
import io
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edft_jax.files.ase_readers import read_lines
from edft_jax.files.result_file import replacing, require_writable
from edft_jax.support.extras import require

SUFFIXES = ".extxyz", ".xyz"
CHECKSUM, INDEX, GRID, MESH = "edft_checksum", "edft_frame", "edft_fft_grid", "edft_kpts"
CHARGE = "edft_charge"
# Columns for each atom: displacements, and the Hessian's products with them.
HESSIAN = "hessian_vectors", "hessian_products"
# Besides ASE's properties. Fitting codes take a virial in preference to a stress.
OLD_LABELS = "virial", "virials", CHECKSUM, INDEX, GRID, MESH, CHARGE, *HESSIAN
# What is left of a frame whose writing was cut short within its first two lines.
BEGINNING = re.compile(rb'\d+(\n(L|La|Lat|Latt|Latti|Lattic|Lattice|Lattice=|Lattice="[^\n]*)?)?')


class Labels(NamedTuple):
    results: dict[str, Any]
    fft_grid: Any  # None if it was left to `crystal`.
    kpts: Any
    charge: float | None = None  # If the Fermi level is held.
    hessian: tuple[np.ndarray, ...] = ()  # As `HESSIAN` names them, `(atoms, 3 × vectors)`.


def checksum(atoms: Any, settings: Mapping[str, Any]) -> int:
    """Hash all that a frame's labels depend on."""
    moments = atoms.arrays.get("initial_magmoms")  # None and zeros ask for different things.
    arrays = atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, moments
    text = repr(([np.asarray(array).tolist() for array in arrays], sorted(settings.items())))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])


def resume(path: Path, checksums: Iterable[int]) -> dict[int, Labels]:
    """Return the labels from an earlier run of these frames. Drop a frame that it cut short."""
    require_writable(path)
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} will be extended XYZ; end its name with .extxyz or .xyz")
    data = path.read_bytes() if path.exists() else b""
    refusal = f"{path} holds %s, and would be overwritten; name another file, or remove it"
    if (end := _whole_frames(data)) is None:
        raise ValueError(refusal % "something other than this command's labels")
    frames = read_lines(data[:end].decode().split("\n"), "extxyz", str(path)) if end else []
    done = {
        int(atoms.info[CHECKSUM]): Labels(
            atoms.calc.results,
            atoms.info.get(GRID),
            atoms.info.get(MESH),
            atoms.info.get(CHARGE),
            tuple(atoms.arrays[name] for name in HESSIAN if name in atoms.arrays),
        )
        for atoms in frames
    }
    if done.keys() - set(checksums):
        raise ValueError(refusal % "labels of other structures, or made with other options")
    if end < len(data):
        os.truncate(path, end)
    return done


def unlabelled(atoms: Any) -> Any:
    """Return a copy without its old labels, or any entry that would make the file unreadable."""
    old = *require("ase.calculators.calculator").all_properties, *OLD_LABELS
    kept = atoms.copy()
    kept.info, kept.arrays = {}, {name: kept.arrays[name] for name in ("numbers", "positions")}
    for given, table in (atoms.info, kept.info), (atoms.arrays, kept.arrays):
        for name in [name for name in given if name not in (*old, *table)]:
            table[name] = given[name]
            if not _reads_back(kept):
                del table[name]
                warnings.warn(f"extended XYZ cannot hold {name!r}, so it is left out", stacklevel=1)
    return kept


def frame_text(atoms: Any, index: int, checksum: int, labels: Labels) -> str:
    """Return an unlabelled frame with these labels."""
    atoms, text = atoms.copy(), io.StringIO()
    atoms.info |= {INDEX: index, CHECKSUM: checksum, MESH: np.array(labels.kpts)}
    if labels.fft_grid is not None:
        atoms.info[GRID] = np.array(labels.fft_grid)
    if labels.charge is not None:
        atoms.info[CHARGE] = labels.charge
    atoms.arrays.update(zip(HESSIAN, labels.hessian, strict=False))
    calculator = require("ase.calculators.singlepoint").SinglePointCalculator
    atoms.calc = calculator(atoms, **labels.results)
    require("ase.io").write(text, atoms, "extxyz")
    return text.getvalue()


def append(path: Path, text: str) -> None:
    """Add a frame, and see that it reaches the disk."""
    with path.open("ab") as file:
        file.write(text.encode())
        file.flush()
        os.fsync(file.fileno())


def rewrite(path: Path, texts: Iterable[str]) -> None:
    """Replace the file in one move."""
    with replacing(path, "wb") as file:
        file.writelines(text.encode() for text in texts)


def _reads_back(atoms: Any) -> bool:
    """ASE writes a line break or an empty value as it is, which spoils what follows."""
    forces = np.ones((len(atoms), 3))
    try:
        lines = frame_text(atoms, 0, 0, Labels({"forces": forces}, None, (1, 1, 1))).splitlines()
        (found,) = read_lines(lines, "extxyz", "")
        is_whole = found.info.keys() == {*atoms.info, INDEX, CHECKSUM, MESH}
        return is_whole and np.array_equal(found.calc.results["forces"], forces)
    except Exception:  # ASE raises whatever the bad value causes.
        return False


def _whole_frames(data: bytes) -> int | None:
    """Return the length of the frames that are whole, or None if the file is not one of ours."""
    data = re.sub(rb"\n\s+\Z", b"\n", data)
    *lines, _ = data.split(b"\n")
    line = end = 0
    while line + 1 < len(lines):
        if not lines[line].strip().isdigit() or f" {CHECKSUM}=".encode() not in lines[line + 1]:
            return None
        after = line + int(lines[line]) + 2
        if after > len(lines):
            return end
        line, end = after, end + sum(len(own) + 1 for own in lines[line:after])
    return end if end == len(data) or BEGINNING.fullmatch(data[end:]) else None
