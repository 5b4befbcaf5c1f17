"""The K_POINTS card: a mesh, a list, a path or a plane."""

import itertools
from typing import NamedTuple

import numpy as np

from edft_jax.files.arithmetic import number
from edft_jax.files.pw.labels import labelled_points
from edft_jax.files.pw.lattice import lattice
from edft_jax.files.pw.syntax import NUMERIC, Card, PwInput, first_rows
from edft_jax.support import checks
from edft_jax.support.shapes import Shape

OPTIONS = "automatic", "gamma", "tpiba", "crystal", "tpiba_b", "crystal_b", "tpiba_c", "crystal_c"
# A line or a plane of more points than this is a slip. pw.x takes 40,000 in all.
MOST_POINTS = 10**6


class Mesh(NamedTuple):
    sizes: Shape
    shift: np.ndarray  # In its steps.


def is_gamma(pw: PwInput) -> bool:
    """Tell whether pw.x would keep just half of the plane waves."""
    return _card(pw).option == "gamma"


def mesh(pw: PwInput) -> Mesh | None:
    if (card := _card(pw)).option != "automatic":
        return None
    words = [word for row in card.rows for word in row][:6]
    if len(words) < 6 or not all(map(str.isdecimal, words)) or set(words[3:]) - {"0", "1"}:
        raise ValueError("K_POINTS automatic needs three counts, then three shifts of 0 or 1")
    sizes = tuple(checks.whole_number("a count in K_POINTS", int(word)) for word in words[:3])
    return Mesh(sizes, np.array(words[3:], float) / 2)


def listed(pw: PwInput) -> np.ndarray:
    """Return rows of a scaled point and its weight, for any card but a mesh."""
    return _rows(pw, _card(pw))


def additional(pw: PwInput) -> np.ndarray:
    """Return those of ADDITIONAL_K_POINTS, which have no weight."""
    if (card := pw.cards.get("additional_k_points")) is None:
        return np.zeros((0, 4))
    if card.option in ("automatic", "gamma") or is_gamma(pw):
        raise ValueError("ADDITIONAL_K_POINTS must list its points, and does not go with gamma")
    return _rows(pw, card) * [1, 1, 1, 0]


def _card(pw: PwInput) -> Card:
    return pw.cards.get("k_points", Card("gamma", []))


def _rows(pw: PwInput, card: Card) -> np.ndarray:
    if card.option == "gamma":
        return np.array([[0.0, 0, 0, 1]])
    if card.option not in (*OPTIONS, ""):
        raise ValueError(f"K_POINTS {card.option} is unknown; write one of {', '.join(OPTIONS)}")
    (unit, _, shape), (cell, alat) = card.option.partition("_"), lattice(pw)
    if unit != "crystal" and alat is None:
        raise ValueError("K_POINTS are in 2π/alat, which &system and CELL_PARAMETERS both define")
    to_scaled = np.eye(3) if unit == "crystal" else cell.T / alat
    first, *lines = card.rows or [["0"]]
    table = np.array(
        [
            _row(pw, row, to_scaled, may_have_label=shape == "b")
            for row in first_rows(lines, number(first[0]), 2 if shape == "b" else 4, "K_POINTS")
        ]
    )
    if table[:, 3].min() < 0:
        raise ValueError("K_POINTS has a negative weight")
    if not shape:
        return table
    points = (_path if shape == "b" else _plane)(table[:, :3], np.rint(table[:, 3]))
    return np.column_stack([points, np.ones(len(points))])


def _row(pw: PwInput, row: list[str], to_scaled: np.ndarray, may_have_label: bool) -> list[float]:
    if may_have_label and not NUMERIC.match(row[0]):
        if row[0] not in (points := labelled_points(pw)):
            raise ValueError(
                f"K_POINTS has the label {row[0]}; this lattice has {' '.join(points)}"
            )
        return [*points[row[0]], number(row[1])]
    if len(row) < 4:
        raise ValueError(f"K_POINTS has the line {' '.join(row)!r}, where four numbers are needed")
    return [*np.array([number(word) for word in row[:3]]) @ to_scaled, number(row[3])]


def _path(corners: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each corner says in how many steps to reach the next. None is a jump."""
    _require_few(steps[:-1].sum())
    lines = zip(itertools.pairwise(corners), steps.astype(int), strict=False)
    return np.vstack([corners[0], *(np.linspace(*ends, max(n, 1) + 1)[1:] for ends, n in lines)])


def _plane(corners: np.ndarray, counts: np.ndarray) -> np.ndarray:
    if len(corners) != 3 or counts[1:].min() < 2:
        raise ValueError("a plane of K_POINTS needs three lines, the last two with counts from 2")
    _require_few(counts[1:].prod())
    shares = itertools.product(*(np.linspace(0, 1, int(count)) for count in counts[1:]))
    return corners[0] + np.array(list(shares)) @ (corners[1:] - corners[0])


def _require_few(count: float) -> None:
    if count > MOST_POINTS:
        raise ValueError(f"K_POINTS asks for {count:g} points; up to {MOST_POINTS} are offered")
