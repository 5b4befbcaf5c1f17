"""Reduce a k-mesh by time reversal and the space group, and restore what that leaves out.

Only operations that map both the k-mesh and the FFT grid onto themselves are used, so the
reduction is exact. Where the origin is at no special point, that grid is an offset one, to which
Fourier interpolation carries the density. An operation takes the scaled position x to W x + t.
"""

import functools
import warnings
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.extras import require
from edft_jax.support.pytree import pytree
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.density_waves import shift_phases, to_grid, to_waves
from edft_jax.systems.crystal.basis.kpoints import KPoints
from edft_jax.systems.crystal.model.lattice import EXACT, is_whole
from edft_jax.systems.crystal.model.structure import Structure

# In bohr: atoms are taken to be symmetric if they are this near to it.
PRECISION = 1e-5


@pytree
class Symmetry:
    """Averages over a space group: first its pure translations, then one operation a rotation."""

    orbits: Any  # For each grid point, the number of its set of equivalent points.
    first_points: Any  # For each orbit.
    orbit_sizes: Any
    translates: Any  # (atoms, atoms): the average over pure translations.
    rotations: Any  # Cartesian, for row vectors.
    images: Any  # (rotations, atoms): where each atom goes.
    offset: Any = None  # Scaled: where the grid of the orbits begins, if not at the origin.

    def scalar_field(self, field: Array) -> Array:
        """Average `(spins, grid...)`."""
        if self.offset is None:
            return self._over_orbits(field)
        phases = shift_phases(self.offset, grid := field.shape[1:])
        averaged = self._over_orbits(to_grid(to_waves(field) * phases, grid))
        return to_grid(to_waves(averaged) * phases.conj(), grid)

    def _over_orbits(self, field: Array) -> Array:
        def average(flat: Array) -> Array:
            sums = jax.ops.segment_sum(flat, self.orbits, len(self.orbit_sizes))
            return (sums / self.orbit_sizes)[self.orbits]

        return jnp.stack([average(own.ravel()) for own in field]).reshape(field.shape)

    def scalars(self, values: Any) -> Any:
        """Average one number an atom."""
        return (self.translates @ values)[self.images].mean(0)

    def vectors(self, vectors: Any) -> Any:
        """Average one vector an atom."""
        return ((self.translates @ vectors)[self.images] @ self.rotations.mT).mean(0)

    def tensor(self, tensor: Any) -> Any:
        """Average a 3×3 tensor of the whole cell."""
        return (self.rotations.mT @ tensor @ self.rotations).mean(0)

    def survives(self, displacements: np.ndarray) -> bool:
        """Tell whether the atoms keep this symmetry when moved."""
        averaged = jax.device_get(self).vectors(displacements)
        return bool(abs(averaged - displacements).max() < PRECISION)


def reduce_mesh(
    structure: Structure, kpoints: KPoints, grid: Shape, use_group: bool | str, offset: Any = None
) -> tuple[KPoints, Symmetry | None]:
    """Merge equivalent k-points. The group is used if it saves any, or if that is "always"."""
    plain, is_imposed = kpoints.merged(np.eye(3)[None])[0], use_group == "always"
    if use_group and (plain.block_count > 1 or is_imposed):
        W, t = find_operations(structure, PRECISION)
        fits = fits_grid(W, seen_from(offset, W, t), grid, structure.cell)
        W, t, pure = split_operations(W[fits], t[fits])
        fewer, useful = kpoints.merged(W)
        if fewer.block_count < plain.block_count or (is_imposed and useful.sum() > 1):
            return fewer, _tabulate(structure, grid, W[useful], t[useful], pure, offset)
    return plain, None


@functools.lru_cache(maxsize=8)
def find_operations(structure: Structure, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return W and t of the operations that keep the elements, moments, boundaries and bonds."""
    found = _ask_spglib("get_symmetry", structure, tolerance)
    W, t, boundaries = found["rotations"], found["translations"], structure.boundaries
    scaled = structure.extent().scaled if boundaries.open_axes else np.zeros((1, 3))
    kept = boundaries.is_kept_by(W, t, scaled)
    if (bonds := structure.bonds) is not None:
        x = structure.scaled_positions
        for index, (w, step) in enumerate(zip(W, t, strict=True)):
            kept[index] &= bonds.images(x, w, atoms_at(x, x @ w.T + step)).min() >= 0
    return W[kept], t[kept]


def standard_origin(structure: Structure) -> np.ndarray:
    """Return a point, scaled, about which all the translations are simple fractions."""
    found = _ask_spglib("get_symmetry_dataset", structure, PRECISION)
    return -np.linalg.solve(found.transformation_matrix, found.origin_shift)


def _ask_spglib(function: str, structure: Structure, tolerance: float) -> Any:
    kinds = np.column_stack([structure.species, structure.moments])
    kinds = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    scaled = structure.scaled_positions
    spglib, found = require("spglib"), None
    # Older releases return None on failure, newer ones raise, and those between warn of the change.
    with warnings.catch_warnings(), suppress(getattr(spglib, "SpglibError", RuntimeError)):
        warnings.simplefilter("ignore", DeprecationWarning)
        found = getattr(spglib, function)((structure.cell, scaled % 1, kinds), symprec=tolerance)
    if found is None:
        raise ValueError("spglib cannot find this structure's symmetry; pass symmetry=False")
    return found


def seen_from(origin: np.ndarray | None, W: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return t for coordinates that are measured from another origin."""
    return t if origin is None else t + W @ origin - origin


def fits_grid(W: np.ndarray, t: np.ndarray, grid: Shape, cell: np.ndarray) -> np.ndarray:
    """Mark the operations that map the grid onto itself."""
    sizes = np.array(grid)
    slack = 2 * PRECISION * sizes / np.linalg.norm(cell, axis=1)
    return is_whole(W * sizes[:, None] / sizes, EXACT, (1, 2)) & is_whole(t * sizes, slack, 1)


def split_operations(W: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one W and t for each rotation, and the pure translations."""
    distinct = np.unique(W, axis=0, return_index=True)[1]
    return W[distinct], t[distinct], t[(np.eye(3) == W).all((1, 2))]


def atoms_at(scaled: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the atom at each place, both in scaled coordinates."""
    offsets = places[:, None] - scaled
    return abs(offsets - np.rint(offsets)).sum(-1).argmin(1)


def _tabulate(
    structure: Structure, grid: Shape, W: np.ndarray, t: np.ndarray, pure: np.ndarray, offset: Any
) -> Symmetry:
    cell, sizes = structure.cell, np.array(grid)
    scaled = structure.scaled_positions

    index = np.arange(sizes.prod(), dtype=np.int32).reshape(grid)
    translated, translates = index, np.zeros((len(scaled), len(scaled)))
    for step in pure:
        rolled = np.roll(index, tuple(np.rint(step * sizes).astype(int)), (0, 1, 2))
        translated = np.minimum(translated, rolled)
        translates[np.arange(len(scaled)), atoms_at(scaled, scaled + step)] += 1 / len(pure)
    orbits, axes = translated, np.indices(grid, np.int32, sparse=True)
    for matrix, step in zip(
        W * sizes[:, None] / sizes, seen_from(offset, W, t) * sizes, strict=True
    ):
        moved = [
            (sum(round(w) * axis for w, axis in zip(row, axes, strict=True) if w) + round(s)) % size
            for row, s, size in zip(matrix, step, grid, strict=True)
        ]
        orbits = np.minimum(orbits, translated[tuple(moved)])
    is_first = (orbits == index).ravel()
    numbers = (np.cumsum(is_first, dtype=np.int32) - 1)[orbits.ravel()]
    return Symmetry(
        numbers,
        index.ravel()[is_first],
        np.bincount(numbers).astype(float),
        translates,
        np.linalg.inv(cell) @ W.mT @ cell,
        np.array([atoms_at(scaled, scaled @ w.T + step) for w, step in zip(W, t, strict=True)]),
        offset,
    )
