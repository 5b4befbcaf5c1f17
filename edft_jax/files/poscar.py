"""VASP's POSCAR and CONTCAR."""

import io
import itertools
import re
from contextlib import suppress
from typing import Any

from edft_jax.files.text import without_comment
from edft_jax.support.extras import require

NUMBERS = re.compile(r"[-+0-9.eE\s]+")
COUNTS = re.compile(r"[0-9\s]+")
VECTOR = re.compile(r"([-+]?\.?[0-9]\S*(\s+|$)){3}")
COUNTS_THEN_MODE = re.compile(r"(?im)^[0-9 \t]+\n(sel|dir|car)")


def frames(text: str, path: str) -> list[Any]:
    """Read the one structure."""
    title, *rest = text.split("\n")
    rows = [(i, data) for i, line in enumerate(rest, 2) if (data := without_comment(line))]
    if not without_comment(title):
        # That line was either the title or something above it.
        while rows and not NUMBERS.fullmatch(rows[0][1]):
            title = rows.pop(0)[1]
    if len(rows) < 7:
        raise ValueError("it ends before the atoms' positions")
    rows[4:] = _unwrapped(rows[4:])
    if COUNTS.fullmatch(rows[4][1]):
        rows.insert(4, (0, " ".join(_unlisted_elements(title, path, len(rows[4][1].split())))))
    lines = [data for _, data in rows]
    lines[4] = " ".join(word.capitalize() for word in lines[4].split())
    stream = io.StringIO("\n".join([title, *lines]) + "\n")
    atoms = require("ase.io.vasp").read_vasp_configuration(stream)

    end = 7 + (lines[6][0] in "sS") + len(atoms)
    if COUNTS_THEN_MODE.search("\n".join(lines[end:])):
        raise ValueError("it holds several structures; put each in a file of its own")
    # Velocities come after a blank line or a word.
    if rows[end:] and rows[end][0] == rows[end - 1][0] + 1 and VECTOR.match(lines[end]):
        raise ValueError(f"line {rows[end][0]} is one more position than the counts call for")
    _check_labels(rows[end - len(atoms) : end], atoms.get_chemical_symbols())
    return [atoms]


def _check_labels(rows: list[tuple[int, str]], symbols: list[str]) -> None:
    """VASP ignores an element written after a position, but one that disagrees is a mistake."""
    for (number, line), symbol in zip(rows, symbols, strict=True):
        label = re.sub(r"[0-9]*[+-]?$", "", line.split()[-1])
        # F is also a flag of selective dynamics.
        if label != symbol and label != "F" and label in symbols:
            raise ValueError(f"line {number} says {label}, but by the counts it is {symbol}")


def _unwrapped(rows: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """VASP breaks the elements and their counts into lines of twenty. Join each into one."""
    runs = itertools.groupby(rows, lambda row: bool(COUNTS.fullmatch(row[1])))
    joined: list[tuple[int, str]] = []
    for are_counts, run in runs:
        numbers, lines = zip(*run, strict=True)
        joined.append((numbers[-1], " ".join(lines)))
        if are_counts:
            return joined + [row for row in rows if row[0] > numbers[-1]]
    raise ValueError("it has no line with the number of atoms of each element")


def _unlisted_elements(title: str, path: str, count: int) -> list[str]:
    """An old file names none. ASE would take the title's first capitals, so boron for "BCC Fe"."""
    with suppress(require("ase.io").ParseError):
        return require("ase.io.vasp").atomtypes_outpot(path, count)
    formulas = [word for word in title.split() if re.fullmatch(r"([A-Z][a-z]?[0-9]*)+", word)]
    elements = re.findall("[A-Z][a-z]?", " ".join(formulas))
    if len(elements) != count or not set(elements) <= set(require("ase.data").chemical_symbols):
        raise ValueError(
            f"it lists no elements, and neither a POTCAR nor the title {title.strip()!r} names "
            f"exactly {count}; add them on a line above the counts"
        )
    return elements
