"""A pw.x input's cell: from CELL_PARAMETERS, or from `ibrav` with pw.x's axes."""

import math
import re

import numpy as np
from numpy.typing import ArrayLike

from edft_jax.files import cells
from edft_jax.files.arithmetic import number
from edft_jax.files.pw.syntax import NUMERIC, PwInput
from edft_jax.support.extras import require

PRIMITIVE = 2 * np.eye(3)
BODY_CENTRED = [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]
C_CENTRED = [[1, 1, 0], [-1, 1, 0], [0, 0, 2]]
# For each `ibrav`: what it needs besides a, and its vectors in halves of the conventional ones.
LATTICES: dict[int, tuple[str, ArrayLike]] = {
    1: ("", PRIMITIVE),
    2: ("", [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]),
    3: ("", BODY_CENTRED),
    -3: ("", [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]),
    4: ("c", PRIMITIVE),
    5: ("cosab", PRIMITIVE),
    -5: ("cosab", PRIMITIVE),
    6: ("c", PRIMITIVE),
    7: ("c", [[1, -1, 1], [1, 1, 1], [-1, -1, 1]]),
    8: ("b c", PRIMITIVE),
    9: ("b c", C_CENTRED),
    -9: ("b c", [[1, -1, 0], [1, 1, 0], [0, 0, 2]]),
    91: ("b c", [[2, 0, 0], [0, 1, -1], [0, 1, 1]]),
    10: ("b c", [[1, 0, 1], [1, 1, 0], [0, 1, 1]]),
    11: ("b c", BODY_CENTRED),
    12: ("b c cosab", PRIMITIVE),
    -12: ("b c cosac", PRIMITIVE),
    13: ("b c cosab", [[1, 0, -1], [0, 2, 0], [1, 0, 1]]),
    -13: ("b c cosac", C_CENTRED),
    14: ("b c cosbc cosac cosab", PRIMITIVE),
}
KEYWORDS = re.compile(r"ibrav|celldm\([1-6]\)|[abc]|cos(ab|ac|bc)")


def lattice(pw: PwInput) -> tuple[np.ndarray, float | None]:
    """Return the cell and `alat`, in bohr. `alat` is None where the file gives two."""
    if pw.saved_cell is not None:
        return pw.saved_cell
    ibrav = pw.number("ibrav", 0)
    if pw.number("celldm(1)", 0) and pw.number("a", 0):
        raise ValueError("it gives both celldm(1) and A; keep one")
    alat = pw.number("celldm(1)", 0) or pw.number("a", 0) * length_units()["angstrom"]
    if alat < 0 or (ibrav and not alat):
        raise ValueError(f"ibrav = {ibrav} needs a positive celldm(1) or A")
    if not ibrav:
        return _from_card(pw, alat)
    if ibrav not in LATTICES:
        raise ValueError(f"pw.x has no ibrav = {ibrav}")
    if "cell_parameters" in pw.cards:
        raise ValueError(f"it gives both ibrav = {ibrav} and CELL_PARAMETERS; keep one")
    shape = {name: _parameter(pw, name, ibrav) for name in LATTICES[int(ibrav)][0].split()}
    return alat * _vectors(int(ibrav), shape), alat


def celldm(pw: PwInput, alat: float) -> list[float]:
    """Return all six, whichever spelling the input has."""
    ibrav, found = int(pw.number("ibrav", 0)), [alat, 0, 0, 0, 0, 0]
    for name in LATTICES[ibrav][0].split() if ibrav else ():
        found[_index(name, ibrav) - 1] = _parameter(pw, name, ibrav)
    return found


def cells_of_its_kind(ibrav: int) -> np.ndarray:
    """Return cells that span those of an `ibrav`, which form a linear space."""
    names, rng = LATTICES[ibrav][0].split(), np.random.default_rng(0)
    shapes = rng.uniform(0.1, 0.4, (len(names) + 1, len(names)))
    return np.array([_vectors(ibrav, dict(zip(names, own, strict=True))) for own in shapes])


def _vectors(ibrav: int, shape: dict[str, float]) -> np.ndarray:
    if abs(ibrav) == 5:
        return _rhombohedral(shape["cosab"], along_z=ibrav > 0)
    conventional = _conventional(**shape | ({"cosab": -0.5} if ibrav == 4 else {}))
    return np.divide(LATTICES[ibrav][1], 2) @ conventional


def length_units() -> dict[str, float]:
    return {"bohr": 1.0, "angstrom": 1 / require("ase.units").Bohr}


def _from_card(pw: PwInput, alat: float) -> tuple[np.ndarray, float | None]:
    card = pw.card("cell_parameters")
    is_ragged = any(len(row) < 3 or any(map(NUMERIC.match, row[3:4])) for row in card.rows[:3])
    if len(card.rows) < 3 or is_ragged:
        raise ValueError("CELL_PARAMETERS needs three lines of three numbers, where 2*0 is two")
    cell = np.array([[number(word) for word in row[:3]] for row in card.rows[:3]])
    unit, _, printed = (word.strip() for word in card.option.partition("="))
    if unit in length_units():
        cell *= length_units()[unit]
        own = float(np.linalg.norm(cell[0]))
        return cell, own if not alat or math.isclose(alat, own, rel_tol=1e-6) else None
    if unit not in ("alat", "", "cubic", "hexagonal"):
        raise ValueError(f"CELL_PARAMETERS has the unit {unit!r}; write alat, bohr or angstrom")
    # pw.x's output prints the card with "alat= 10.2", and people paste that.
    alat = alat or number(printed or "0")
    if printed and not math.isclose(alat, number(printed), rel_tol=1e-6):
        raise ValueError(f"CELL_PARAMETERS says alat = {printed}, but &system gives {alat:g} bohr")
    if unit == "alat" and not alat:
        raise ValueError("CELL_PARAMETERS alat needs celldm(1) or A")
    return (alat * cell, alat) if alat else (cell, float(np.linalg.norm(cell[0])))


def _parameter(pw: PwInput, name: str, ibrav: float) -> float:
    """Return b/a, c/a or a cosine, from whichever of the two spellings is in use."""
    keyword = name if pw.number("a", 0) else f"celldm({_index(name, ibrav)})"
    value = pw.number(keyword, 0)
    if name.startswith("cos"):
        return value
    if value <= 0:
        raise ValueError(f"ibrav = {ibrav} needs a positive {keyword}")
    return value / (pw.number("a", 0) or 1)


def _index(name: str, ibrav: float) -> int:
    return {"b": 2, "c": 3, "cosbc": 4, "cosac": 5, "cosab": 6 if ibrav == 14 else 4}[name]


def _conventional(
    b: float = 1, c: float = 1, cosbc: float = 0, cosac: float = 0, cosab: float = 0
) -> np.ndarray:
    """Return vectors in units of a, with the first along x and the second in the xy plane."""
    given = "these cosines between its vectors"
    return np.diag([1, b, c]) @ cells.from_cosines(cosbc, cosac, cosab, given)


def _rhombohedral(cosine: float, along_z: bool) -> np.ndarray:
    """Return three unit vectors around z, or else around (1, 1, 1)."""
    if not -0.5 < cosine < 1:
        raise ValueError(f"a rhombohedral cell's cosine lies between −0.5 and 1, but is {cosine}")
    if along_z:
        return cells.around_z(cosine, [-30, 90, 210])
    height, radius = cells.height_and_radius(cosine)
    return height / math.sqrt(3) + radius * (1 - 3 * np.eye(3)) / math.sqrt(6)
