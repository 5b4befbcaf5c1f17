"""pw.x's view of a crystal's symmetry: its operations, and the k-points that follow."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edft_jax.files.pw.kpoints import Mesh
from edft_jax.files.pw.syntax import PwInput
from edft_jax.pw.boundaries import is_one_sided
from edft_jax.systems.crystal.basis import bloch
from edft_jax.systems.crystal.basis.kpoints import zone_labels
from edft_jax.systems.crystal.model.boundaries import PERIODIC
from edft_jax.systems.crystal.model.lattice import is_whole
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.symmetry.group import atoms_at, find_operations
from edft_jax.systems.crystal.symmetry.spins import spin_rotations, time_signs

# The angles and axes of the rotations that pw.x knows: a cube's, and then a hexagonal prism's.
CUBE = (
    "0 0,0,1; 180 0,0,1; 180 0,1,0; 180 1,0,0; 180 1,1,0; 180 1,-1,0; 90 0,0,-1; 90 0,0,1; "
    "180 1,0,1; 180 -1,0,1; 90 0,1,0; 90 0,-1,0; 180 0,1,1; 180 0,1,-1; 90 -1,0,0; 90 1,0,0; "
    "120 -1,-1,-1; 120 -1,1,1; 120 1,1,-1; 120 1,-1,1; 120 1,1,1; 120 -1,1,-1; 120 1,-1,-1; "
    "120 -1,-1,1"
)
PRISM = "60 0,0,1; 60 0,0,-1; 120 0,0,1; 120 0,0,-1; 180 1,-1,0; 180 2,1,0; 180 0,1,0; 180 1,1,0"
HEXAGONAL = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]])
# How near to whole numbers a rotation of the lattice must come, and an atom to its image.
LATTICE_PRECISION, PRECISION = 1e-6, 1e-5
# pw.x keeps an operation only if it translates by one over these along each axis.
DENOMINATORS = np.array([1, 2, 3, 4, 6])


class Operations(NamedTuple):
    """The lattice's rotations W, with the crystal's first. Those take a scaled x to W x + t."""

    names: list[str]
    W: np.ndarray
    t: np.ndarray  # Only for the crystal's.
    images: np.ndarray  # Likewise: where each atom goes.
    turns: np.ndarray | None  # And for spinors, what it does to spin.

    @property
    def signs(self) -> np.ndarray:
        """−1 for each of the crystal's that includes time reversal."""
        return (
            np.ones(len(self.t), int) if self.turns is None else time_signs(self.turns).astype(int)
        )

    @property
    def of_crystal(self) -> bloch.Operations:
        return bloch.Operations(self.W[: len(self.t)], self.t, self.turns)

    @property
    def grid_factors(self) -> list[int]:
        """What each size of a grid must be a multiple of."""
        return np.lcm.reduce(DENOMINATORS[_is_fraction(self.t).argmax(-1)]).tolist()


def has_nosym(pw: PwInput) -> bool:
    return pw.flag("nosym") or pw.flag("tefield", "control")


def lattice_rotations(cell: np.ndarray) -> dict[str, np.ndarray]:
    """Return W by name. With inversion, they come twice."""
    found = {}
    for kind, table, axes in ("cart.", CUBE, np.eye(3)), ("cryst.", PRISM, HEXAGONAL):
        for angle, axis in map(str.split, table.split(";")):
            R = _rotation(float(angle), np.array(axis.split(","), float) @ axes)
            if is_whole(W := np.linalg.solve(cell.T, R @ cell.T), LATTICE_PRECISION):
                name = f"{angle:>3} deg rotation - {kind} axis [{axis}]"
                found[name if int(angle) else "identity"] = np.rint(W).astype(int)
    W = np.array(list(found.values()))
    if not _is_group(W):
        found = {"identity": W[0]}
    inverted = {"inversion" if own == "identity" else f"inv. {own}": -W for own, W in found.items()}
    return found | inverted


def operations(pw: PwInput, structure: Structure) -> Operations:
    """Return those that pw.x would find for this structure."""
    lattice, scaled = lattice_rotations(structure.cell), structure.scaled_positions
    names, W = list(lattice), np.array(list(lattice.values()))
    steps = identity = {"identity": np.zeros(3)}
    if not pw.flag("nosym_evc"):
        found = _translations(pw, structure, lattice)
        steps = found if _is_group(np.array([lattice[name] for name in found])) else steps
    order = list(range(len(names)))
    for place, index in enumerate(names.index(name) for name in steps):
        order[place], order[index] = order[index], order[place]
    steps = identity if has_nosym(pw) else steps
    t = np.array(list(steps.values()))
    images = [atoms_at(scaled, scaled @ lattice[name].T + step) for name, step in steps.items()]
    turns = _turns(structure, W[order][: len(t)], np.array(images))
    return Operations([names[index] for index in order], W[order], t, np.array(images), turns)


def mesh_points(mesh: Mesh, W: np.ndarray, signs: tuple[int, ...]) -> np.ndarray:
    """Return rows of a point and its weight, for the first of those that the rotations relate."""
    steps = np.indices(mesh.sizes).reshape(3, -1).T
    points, first = (steps + mesh.shift) / mesh.sizes, np.arange(len(steps))
    for w in np.unique(np.concatenate([sign * W for sign in signs]), axis=0):
        images = points @ w * mesh.sizes - mesh.shift
        found = np.ravel_multi_index(tuple(np.rint(images).astype(int).T), mesh.sizes, mode="wrap")
        first = np.where(is_whole(images, PRECISION, 1), np.minimum(first, found), first)
    kept, counts = np.unique(first, return_counts=True)
    return np.column_stack([points[kept] - np.floor(points[kept] + 0.5), counts])


def with_stars(
    rows: np.ndarray, W: np.ndarray, own: np.ndarray, signs: tuple[int, ...]
) -> np.ndarray:
    """Share each point's weight among those of its images under W that `own` leaves distinct."""
    images = (rows[:, :3] @ np.linalg.inv(W).round()).swapaxes(0, 1)
    orbits = np.full(images.shape[:2], np.iinfo(np.int64).max)
    for w in np.unique(np.concatenate([sign * own for sign in signs]), axis=0):
        orbits = np.minimum(orbits, zone_labels(images @ w))
    is_alike = orbits[:, :, None] == orbits[:, None]
    star = np.dstack([images, rows[:, 3:] * is_alike.mean(-1)])
    is_first = ~np.tril(is_alike, -1).any(-1)
    return np.vstack([star[:, 0], star[:, 1:][is_first[:, 1:]]])


def _turns(structure: Structure, W: np.ndarray, images: np.ndarray) -> np.ndarray | None:
    """pw.x ties spin to space even without spin-orbit coupling."""
    if not structure.has_spinors:
        return None
    return spin_rotations(replace(structure, spin_orbit=True), W, images)


def _rotation(degrees: float, axis: np.ndarray) -> np.ndarray:
    K, angle = np.cross(np.eye(3), axis / np.linalg.norm(axis)), np.radians(degrees)
    return np.eye(3) + np.sin(angle) * K + (1 - np.cos(angle)) * K @ K


def _is_group(W: np.ndarray) -> bool:
    return len(np.unique((W[:, None] @ W).reshape(-1, 9), axis=0)) == len(W)


def _is_fraction(t: np.ndarray) -> np.ndarray:
    return abs(abs(t)[..., None] - 1 / DENOMINATORS % 1) < PRECISION


def _translations(
    pw: PwInput, structure: Structure, lattice: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return t for each rotation that pw.x keeps. In a supercell, it takes no fractions."""
    tolerance = PRECISION * np.linalg.norm(structure.cell, axis=1).min()
    W, t = find_operations(replace(structure, boundaries=PERIODIC), tolerance)
    is_symmorphic = pw.flag("force_symmorphic") or (np.eye(3) == W).all((1, 2)).sum() > 1
    scaled, found = structure.scaled_positions, {}
    for name, w in lattice.items():
        if is_one_sided(pw) and w[2, 2] != 1:
            continue
        for step in t[(w == W).all((1, 2))]:
            moved = scaled @ w.T
            turns = _turns(structure, w[None], atoms_at(scaled, moved + step)[None])
            if turns is not None and (
                np.isnan(turns).any() or (pw.flag("no_t_rev") and time_signs(turns) < 0)
            ):
                continue
            # pw.x measures it to the first atom, which decides the sign of a half.
            back = moved[atoms_at(moved + step, scaled[:1])[0]] - scaled[0]
            back -= np.trunc(back + np.copysign(0.5, back))
            if abs(back).max() < PRECISION:
                found[name] = np.zeros(3)
            elif not is_symmorphic and _is_fraction(back).any(-1).all():
                found[name] = -back
    return found
