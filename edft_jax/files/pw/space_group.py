"""`ATOMIC_POSITIONS crystal_sg`: from a space group and its Wyckoff positions to every atom."""

import functools
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edft_jax.files.arithmetic import number
from edft_jax.files.pw.lattice import LATTICES
from edft_jax.files.pw.syntax import Card, PwInput, first_rows

# By the last space group of each crystal family: the ibrav for each centring.
FAMILIES = {
    2: {"P": 14},
    15: {"P": 12, "B": 13, "C": 13},
    74: {"P": 8, "C": 9, "A": 91, "F": 10, "I": 11},
    142: {"P": 6, "I": 7},
    194: {"P": 4, "R": 5},
    230: {"P": 1, "F": 2, "I": 3},
}
# By centring: the cell's vectors in conventional ones, where pw.x takes them for other than its
# ibrav's. That inverts or mirrors the crystal, which changes no energy.
REORIENTED = {
    "R": np.array([[1, -1, -1], [1, 2, -1], [-2, -1, -1]]) / 3,
    "A": np.array([[2, 0, 0], [0, 1, 1], [0, 1, -1]]) / 2,
}
WYCKOFF = re.compile(r"\d+[a-zA-Z]")
# In cell vectors: images this near are one atom. Any nearer than the second are a typed 1/3.
SAME_PLACE, ROUNDED = 1e-6, 2e-3


class Group(NamedTuple):
    setting: str
    centring: str
    general: list[str]  # Each like "-y,x-y,z+1/2".
    positions: dict[str, str]  # By a name such as "4f".


def with_every_atom(pw: PwInput) -> PwInput:
    """Return the same input with its ibrav, and all its atoms in crystal coordinates."""
    index = pw.number("space_group", 0)
    is_asked = (
        "atomic_positions" in pw.cards and pw.cards["atomic_positions"].option == "crystal_sg"
    )
    if not (index or is_asked):
        return pw
    if not (is_asked and index in range(1, 231)):
        raise ValueError("ATOMIC_POSITIONS crystal_sg goes with a space_group from 1 to 230")
    group = _group(pw, int(index))
    ibrav = FAMILIES[min(last for last in FAMILIES if last >= index)][group.centring]
    ibrav *= -1 if group.setting == "b" else 1
    if pw.number("ibrav", 0) not in (0, -1, ibrav):
        raise ValueError(f"space_group = {index} has ibrav = {ibrav}; leave ibrav out")
    usual = np.divide(LATTICES[ibrav][1], 2)
    vectors = np.array(usual if group.setting == "R" else REORIENTED.get(group.centring, usual))
    count, rows = pw.number("nat"), list[list[str]]()
    for label, *words in first_rows(pw.card("atomic_positions").rows, count, 2, f"nat = {count}"):
        place, flags = _first_point(group, index, words)
        images = np.array([_point(own, *place) for own in group.general]) @ np.linalg.inv(vectors)
        rows += [[label, *map(repr, own), *flags] for own in _distinct(images % 1).tolist()]
    system = pw.namelists["system"] | {"ibrav": ibrav, "nat": len(rows), "space_group": 0}
    cards = pw.cards | {"atomic_positions": Card("crystal", rows)}
    return replace(pw, namelists=pw.namelists | {"system": system}, cards=cards)


def _group(pw: PwInput, index: int) -> Group:
    axes = "R" if pw.flag("rhombohedral", default=True) else "H"
    chosen = "", "b" if pw.flag("uniqueb") else "c", f"{pw.number('origin_choice', 1):g}", axes
    if not (found := [group for group in _table()[index] if group.setting in chosen]):
        raise ValueError("origin_choice is 1 or 2")
    return found[0]


@functools.cache
def _table() -> dict[int, list[Group]]:
    groups: dict[int, list[Group]] = {}
    for line in Path(__file__).with_name("wyckoff.csv").read_text("ascii").splitlines():
        if not line.startswith("#"):
            index, setting, centring, general, named = line.split(";")
            positions = dict(own.split("=") for own in named.split())
            groups.setdefault(int(index), []).append(
                Group(setting, centring, general.split(), positions)
            )
    return groups


def _first_point(group: Group, index: float, words: list[str]) -> tuple[list[float], list[str]]:
    """Read coordinates, or a Wyckoff position and its free ones. Return any if_pos too."""
    triplet = "x,y,z"
    if WYCKOFF.fullmatch(words[0]):
        name, *words = words
        if (triplet := group.positions.get(name) or group.positions.get(name.lower(), "")) == "":
            raise ValueError(f"space group {index} has no {name}, but {', '.join(group.positions)}")
    free = [axis for axis in "xyz" if axis in triplet]
    if len(words) - len(free) not in (0, 3):
        raise ValueError(f"the position {triplet} takes {len(free)} number(s), and perhaps if_pos")
    given = dict(zip(free, map(number, words), strict=False))
    return _point(triplet, *(given.get(axis, 0.0) for axis in "xyz")), words[len(free) :]


def _point(triplet: str, *xyz: float) -> list[float]:
    def value(sign: str, factor: str, axis: str) -> float:
        return number(sign + (factor or "1")) * (xyz["xyz".index(axis)] if axis else 1)

    terms = (re.findall(r"([+-]?)(?=[\dxyz])([\d/]*)([xyz]?)", own) for own in triplet.split(","))
    return [sum(value(*term) for term in own) for own in terms]


def _distinct(images: np.ndarray) -> np.ndarray:
    """Of those that coincide keep the last, which gives pw.x's order."""
    steps = images[:, None] - images
    apart = abs(steps - steps.round()).max(-1)
    if ((apart > SAME_PLACE) & (apart < ROUNDED)).any():
        raise ValueError("an atom nearly lies on its own image; write 1/3, or its Wyckoff position")
    return images[~np.triu(apart <= SAME_PLACE, 1).any(1)]
