"""Extended XYZ files, in which ASE would stop reading frames at a blank line."""

import re
from collections.abc import Iterator
from typing import Any

from edft_jax.files.ase_readers import read_lines
from edft_jax.files.text import without_comment

COLUMN = re.compile(r"(?i)(\w+):([srli]):(?=\d)")
# The columns that bear on a solve, in ASE's spelling. Others are the user's, and keep theirs.
NAMES = "Z species pos forces move_mask charge charges initial_charges magmoms initial_magmoms"
KNOWN = {name.lower(): name for name in NAMES.split()}
KEY = re.compile(r"(?i)\b(lattice|properties)(?=\s*=)")
UNIT_KEY = re.compile(r"(?i)((length|pos|positions?|cell)_?)?units?")
OTHER_LENGTH = re.compile(r"(?i)\b(bohrs?|a\.?u|atomic(_unit)?|nm|nanomet(er|re)s?|pm)\b")


def frames(text: str, path: str) -> list[Any]:
    """Read every frame."""
    found = read_lines(_tidy_lines(text), "extxyz", path)
    for key, value in (item for atoms in found for item in atoms.info.items()):
        if UNIT_KEY.fullmatch(key) and OTHER_LENGTH.search(str(value)):
            raise ValueError(f"it says {key}={value}, but this format is in Å; convert it")
    return found


def _tidy_lines(text: str) -> Iterator[str]:
    lines = iter(text.split("\n"))
    data = filter(None, map(without_comment, lines))
    for count in data:
        if not count.isdecimal():
            raise ValueError(f"expected a frame's number of atoms, but found {count!r}")
        yield count
        header = COLUMN.sub(_column, next(lines, ""))
        yield KEY.sub(lambda m: m[0].capitalize(), header)
        for _ in range(int(count)):
            if (line := next(data, None)) is None:
                raise ValueError(f"a frame has fewer atoms than the {count} that it announces")
            yield line


def _column(match: re.Match[str]) -> str:
    return f"{KNOWN.get(match[1].lower(), match[1])}:{match[2].upper()}:"
