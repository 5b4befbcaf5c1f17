"""Reduce a k-mesh by time reversal and the space group, and restore what that leaves out.

Only operations that map both the k-mesh and the FFT grid onto themselves are used, so the
reduction is exact. Where the origin is at no special point, that grid is an offset one, to which
Fourier interpolation carries the density. An operation takes the scaled position x to W x + t.
"""

import functools
import warnings
from collections.abc import Iterator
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
from edft_jax.systems.crystal.model.spin import PAULI
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.symmetry.spins import spin_mirror, spin_rotations, time_signs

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
    spins: Any = (
        None  # With spinors, each operation's O; see `spins.py`. A rotation may then recur.
    )
    # With moments, `(3, 3, grid points)`: the mean O that takes a point to the first of its orbit.
    to_first: Any = None

    def fields(self, density: Array) -> Array:
        """Average a density's `(fields, grid...)`."""
        if self.offset is None:
            return self._with_spins(density)
        phases = shift_phases(self.offset, grid := density.shape[1:])
        averaged = self._with_spins(to_grid(to_waves(density) * phases, grid))
        return to_grid(to_waves(averaged) * phases.conj(), grid)

    def _with_spins(self, density: Array) -> Array:
        if len(density) < len(PAULI):
            return self._over_orbits(density)

        def turned(fields: Array, turns: Array) -> Array:
            m = sum(own * row for own, row in zip(fields[1:], turns, strict=True))
            return jnp.concatenate([fields[:1], m])

        turns = jnp.reshape(self.to_first, (3, 3, *density.shape[1:]))
        return turned(self._over_orbits(turned(density, turns)), turns.swapaxes(0, 1))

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
        W, t, turns = with_spin_rotations(structure, W[fits], t[fits])
        distinct, pure = split_operations(W, t, turns)
        fewer, useful = kpoints.merged((W * time_signs(turns)[:, None, None])[distinct])
        if fewer.block_count < plain.block_count or (is_imposed and useful.sum() > 1):
            kept = (own[distinct[useful]] for own in (W, t, turns))
            return fewer, _tabulate(structure, grid, *kept, pure=pure, offset=offset)
    return plain, None


@functools.lru_cache(maxsize=8)
def find_operations(structure: Structure, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return W and t of the operations that keep the atoms, and all else that a structure has.

    Of non-collinear moments they keep only the sizes; see `with_spin_rotations`.
    """
    found = _ask_spglib("get_symmetry", structure.without_directions(), tolerance)
    W, t, boundaries = found["rotations"], found["translations"], structure.boundaries
    scaled = structure.extent().scaled if boundaries.open_axes else np.zeros((1, 3))
    kept = boundaries.is_kept_by(W, t, scaled)
    if (bonds := structure.bonds) is not None:
        x = structure.scaled_positions
        for index, (w, step) in enumerate(zip(W, t, strict=True)):
            kept[index] &= bonds.images(x, w, atoms_at(x, x @ w.T + step)).min() >= 0
    if (pattern := structure.pattern) is not None:
        x, turned = structure.scaled_positions, pattern @ _cartesian(structure.cell, W)
        # Most operations fail for the longest vector, which is far quicker to try than all.
        first = np.linalg.norm(pattern, axis=1).argmax()
        kept &= abs(pattern[atoms_at(x, W @ x[first] + t)] - turned[:, first]).max(1) < PRECISION
        images = _images(structure, W[kept], t[kept])
        kept[kept] = abs(pattern[images] - turned[kept]).max((1, 2)) < PRECISION
    return W[kept], t[kept]


def with_spin_rotations(
    structure: Structure, W: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return W, t and O of the operations that keep the moments' directions."""
    if not structure.has_spinors:
        return W, t, np.broadcast_to(np.eye(3), W.shape)
    turns = spin_rotations(structure, W, _images(structure, W, t))
    W, t, turns = (own[np.isfinite(turns[:, 0, 0])] for own in (W, t, turns))
    if (mirror := spin_mirror(structure)) is None:
        return W, t, turns
    return np.vstack([W, W]), np.vstack([t, t]), np.vstack([turns, turns @ mirror])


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


def split_operations(
    W: np.ndarray, t: np.ndarray, turns: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of one operation for each rotation and any O, and the pure translations."""
    # The offset keeps simple fractions away from the edges of the bins.
    both = np.stack([W, W if turns is None else turns], 1)
    distinct = np.unique(np.floor(1e3 * both + 0.318), axis=0, return_index=True)[1]
    return distinct, t[abs(both - np.eye(3)).max((1, 2, 3)) < 1e-3]


def atoms_at(scaled: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the atom at each place, both in scaled coordinates."""
    offsets = places[:, None] - scaled
    return abs(offsets - np.rint(offsets)).sum(-1).argmin(1)


def _cartesian(cell: np.ndarray, W: np.ndarray) -> np.ndarray:
    return np.linalg.inv(cell) @ W.mT @ cell


def _images(structure: Structure, W: np.ndarray, t: np.ndarray) -> np.ndarray:
    scaled = structure.scaled_positions
    return np.array([atoms_at(scaled, scaled @ w.T + step) for w, step in zip(W, t, strict=True)])


def _tabulate(
    structure: Structure,
    grid: Shape,
    W: np.ndarray,
    t: np.ndarray,
    turns: np.ndarray,
    *,
    pure: np.ndarray,
    offset: Any,
) -> Symmetry:
    cell, sizes = structure.cell, np.array(grid)
    scaled = structure.scaled_positions

    index = np.arange(sizes.prod(), dtype=np.int32).reshape(grid)
    translated, translates = index, np.zeros((len(scaled), len(scaled)))
    for step in pure:
        rolled = np.roll(index, tuple(np.rint(step * sizes).astype(int)), (0, 1, 2))
        translated = np.minimum(translated, rolled)
        translates[np.arange(len(scaled)), atoms_at(scaled, scaled + step)] += 1 / len(pure)
    axes = np.indices(grid, np.int32, sparse=True)

    def images() -> Iterator[np.ndarray]:
        """Yield where each operation takes the points, up to a pure translation."""
        steps = seen_from(offset, W, t) * sizes
        for matrix, step in zip(W * sizes[:, None] / sizes, steps, strict=True):
            moved = [
                (sum(round(w) * axis for w, axis in zip(row, axes, strict=True) if w) + round(s))
                % size
                for row, s, size in zip(matrix, step, grid, strict=True)
            ]
            yield translated[tuple(moved)]

    orbits, to_first = functools.reduce(np.minimum, images(), translated), None
    if structure.has_spinors and structure.spin_vectors.any():
        leads_there = np.array([(own == orbits).ravel() for own in images()])
        to_first = np.tensordot(turns, leads_there / leads_there.sum(0), (0, 0))
    is_first = (orbits == index).ravel()
    numbers = (np.cumsum(is_first, dtype=np.int32) - 1)[orbits.ravel()]
    return Symmetry(
        numbers,
        index.ravel()[is_first],
        np.bincount(numbers).astype(float),
        translates,
        _cartesian(cell, W),
        _images(structure, W, t),
        offset,
        turns if structure.has_spinors else None,
        to_first,
    )
