"""An extended XYZ file of labelled frames, which is also the record of what a run has done.

Each frame is added as soon as it is solved, with a checksum of its structure and settings. At the
end the file is rewritten in the input's order.
"""

import hashlib
import io
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from edft_jax.files.ase_readers import read_lines
from edft_jax.files.result_file import replacing, require_writable
from edft_jax.support.extras import require

SUFFIXES = ".extxyz", ".xyz"
CHECKSUM, INDEX = "edft_checksum", "edft_frame"
# What is left of a frame whose writing was cut short within its first two lines.
BEGINNING = re.compile(rb'\d+(\n(L|La|Lat|Latt|Latti|Lattic|Lattice|Lattice=|Lattice="[^\n]*)?)?')

Labels = dict[str, Any]


def checksum(atoms: Any, settings: Mapping[str, Any]) -> int:
    """Hash all that a frame's labels depend on."""
    arrays = atoms.numbers, atoms.positions, atoms.cell.array, atoms.get_initial_magnetic_moments()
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
    done = {int(atoms.info[CHECKSUM]): atoms.calc.results for atoms in frames}
    if done.keys() - set(checksums):
        raise ValueError(refusal % "labels of other structures, or made with other options")
    if end < len(data):
        os.truncate(path, end)
    return done


def frame_text(atoms: Any, index: int, checksum: int, labels: Labels) -> str:
    """Return a frame with these labels in place of any that it had."""
    atoms, text = atoms.copy(), io.StringIO()
    for name in require("ase.calculators.calculator").all_properties:
        atoms.info.pop(name, None), atoms.arrays.pop(name, None)
    atoms.info |= {INDEX: index, CHECKSUM: checksum}
    atoms.calc = require("ase.calculators.singlepoint").SinglePointCalculator(atoms, **labels)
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


def _whole_frames(data: bytes) -> int | None:
    """Return the length of the frames that are whole, or None if the file is not one of ours."""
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
