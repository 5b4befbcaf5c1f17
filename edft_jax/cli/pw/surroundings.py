"""assume_isolated, tefield and ATOMIC_FORCES: what a pw.x input puts around its cell."""

import math
import warnings
from typing import Any

import numpy as np

from edft_jax.cli.pw.keywords import calculation
from edft_jax.files.arithmetic import number
from edft_jax.files.pw.structure import counted_rows
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.upf import RYDBERG
from edft_jax.systems.crystal.surroundings import Sawtooth, Surroundings
from edft_jax.systems.crystal.vacuum import extent

ISOLATIONS = {
    "none": ("none",),
    "martyna-tuckerman": ("martyna-tuckerman", "m-t", "mt"),
    "makov-payne": ("makov-payne", "m-p", "mp"),
    "2d": ("2d",),
}
# By ASE's name for each cubic lattice: its constant for the cube's edge, and the cells in a cube.
MADELUNG = {"CUB": (2.837297, 1), "FCC": (4.584862, 4), "BCC": (3.639233, 2)}
# In Ry/bohr. Forces that sum to more would push the whole cell along for ever.
NET_FORCE = 1e-6
# In Å: a smaller component of a cell vector is a converter's rounding.
ON_AXIS = 1e-8


def isolation(pw: PwInput) -> str:
    word = pw.word("assume_isolated", "none")
    if not (names := [name for name, spellings in ISOLATIONS.items() if word in spellings]):
        raise ValueError(f"assume_isolated = {word!r} is not offered; {', '.join(ISOLATIONS)} are")
    return names[0]


def periodic_axes(pw: PwInput, atoms: Any) -> tuple[bool, bool, bool]:
    kind = isolation(pw)
    if kind == "2d" and abs(np.append(atoms.cell[:2, 2], atoms.cell[2, :2])).max() > ON_AXIS:
        raise ValueError(
            "assume_isolated = '2D' needs two cell vectors in the xy plane, and the third along z"
        )
    is_molecule = kind == "martyna-tuckerman"
    return not is_molecule, not is_molecule, not is_molecule and kind != "2d"


def surroundings(pw: PwInput, atoms: Any) -> Surroundings:
    kind = isolation(pw)
    found = Surroundings((), kind == "2d", _sawtooth(pw, atoms), _forces(pw))
    is_molecule = kind not in ("none", "2d")
    if calculation(pw) == "vc-relax" and (found.sawtooth or found.forces or is_molecule):
        raise ValueError(
            "vc-relax is not offered with tefield, ATOMIC_FORCES or a molecule's assume_isolated, "
            "under which the stress depends on the vacuum"
        )
    if kind == "makov-payne" and atoms.cell.get_bravais_lattice().name not in MADELUNG:
        raise ValueError("assume_isolated = 'makov-payne' needs a cubic lattice")
    return found


def makov_payne(atoms: Any, energy: Any, density: np.ndarray) -> float:
    """Return what to add for a molecule's images, after Phys. Rev. B 51, 4014."""
    cell, grid = np.asarray(energy.cell), density.shape[-3:]
    charges, volume = energy.model.term("ewald").charges, abs(np.linalg.det(cell))
    positions = extent(cell, energy.positions, energy.model.radii).scaled @ cell
    centre = charges @ positions / charges.sum()
    points = np.indices(grid).reshape(3, -1).T / grid - centre @ np.linalg.inv(cell)
    r = np.concatenate([(points - points.round()) @ cell, positions - centre])
    electrons = density.reshape(-1, len(points)).sum(0) * volume / len(points)
    q = np.concatenate([-electrons, charges])
    madelung, cells = MADELUNG[atoms.cell.get_bravais_lattice().name]
    edge = (volume * cells) ** (1 / 3)
    moments = q.sum() * (q @ np.sum(r**2, 1)) - np.sum((q @ r) ** 2)
    return madelung * q.sum() ** 2 / (2 * edge) - 2 * math.pi / 3 * moments / volume


def _sawtooth(pw: PwInput, atoms: Any) -> Sawtooth | None:
    cancels_dipole = pw.flag("dipfield", "control")
    if not pw.flag("tefield", "control"):
        if cancels_dipole or pw.number("eamp", 0):
            message = "as in pw.x, dipfield and eamp do nothing without tefield"
            warnings.warn(message, stacklevel=1)
        return None
    axis, top, width = pw.number("edir", 1), pw.number("emaxpos", 0.5), pw.number("eopreg", 0.1)
    if axis not in (1, 2, 3) or not 0 < width < 1:
        raise ValueError("tefield needs edir = 1, 2 or 3, and eopreg between 0 and 1")
    if ((atoms.get_scaled_positions()[:, int(axis) - 1] - top) % 1 < width).any():
        message = "an atom lies where the field is reversed; move emaxpos into the vacuum"
        warnings.warn(message, stacklevel=1)
    return Sawtooth(int(axis) - 1, pw.number("eamp", 0), top, width, cancels_dipole)


def _forces(pw: PwInput) -> tuple[tuple[float, ...], ...]:
    if "atomic_forces" not in pw.cards:
        return ()
    rows = counted_rows(pw, "atomic_forces")
    if max(map(len, rows)) > 4:
        raise ValueError("a line of ATOMIC_FORCES has more than a label and three numbers")
    forces = np.array([[number(word) for word in row[-3:]] for row in rows])
    if abs(forces.sum(0)).max() > NET_FORCE:
        raise ValueError("ATOMIC_FORCES that do not sum to zero are not offered")
    return tuple(map(tuple, (RYDBERG * forces).tolist()))
