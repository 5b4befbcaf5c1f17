"""Sums over the pairs and triangles of atoms within a cutoff, with their periodic images."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import pytree, static
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.quadrature import sum_in_turn, sum_of_chunks
from edft_jax.systems.crystal.model.lattice import reciprocal, reduction
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.model.vacuum import extent

# Sizes grow by this factor, so that nearby geometries share their programs.
GROWTH = 1.25
# Room for this many times the neighbours that an atom has at first.
SPARE = 1.1
# No two atoms are level along this direction, so each triangle has one lowest corner.
UPWARD = np.array([1, math.pi / 7, math.e / 11])
# An atom's neighbours are paired in this many blocks, an odd number.
BLOCKS = 9
# The most cells in a sum.
MOST_CELLS = 2**25


@pytree
class Neighbours:
    cutoff: Any
    reduction: Any
    radii: Any  # They say how the atoms form one piece along an open axis.
    is_periodic: Any
    reach: Shape = static()  # In cells.

    def pair_sums(
        self, cell: Array, positions: Array, function: Callable[..., Array], *by_pair: Array
    ) -> Array:
        """Return Σ function(r², by_pair…) over the images of each pair, `(atoms, atoms)`."""
        offsets, shifts = self._offsets_and_shifts(cell, positions)
        # The other half of the cells is that of the pair in reverse.
        shifts = shifts[:, shifts.shape[1] // 2 :]
        shares = jnp.ones(shifts.shape[1]).at[0].set(0.5)

        @jax.checkpoint
        def of_atom(row: tuple[Array, ...]) -> Array:
            r2 = sum((row[0].T[:, :, None] + shifts[:, None]) ** 2)
            counts = (r2 > 0) & (r2 <= self.cutoff**2)
            values = function(jnp.where(counts, r2, 1), *(own[:, None] for own in row[1:]))
            return jnp.sum(jnp.where(counts, values, 0) * shares, 1)

        half = lax.map(of_atom, (offsets, *by_pair))
        return half + half.T

    def triangle_sum(
        self, cell: Array, positions: Array, most: int, function: Callable[..., Array], by_pair: Any
    ) -> Array:
        """Return Σ function(sides², products) over the triangles of one cell.

        `by_pair` is `(kinds, atoms, atoms)`, and each kind is multiplied over the three sides. An
        atom takes the `most` nearest of the neighbours above it.
        """
        offsets, shifts = self._offsets_and_shifts(cell, positions)
        shared, rows = (self.cutoff**2, shifts, by_pair), (offsets, by_pair.swapaxes(0, 1))
        return sum_of_chunks(partial(_from_corner, function, most), shared, rows)

    def most_above(self, structure: Structure) -> int:
        """Return room enough for any atom's neighbours in `triangle_sum`."""
        offsets, shifts = self._offsets_and_shifts(structure.cell, structure.positions)
        vectors = (row[:, None] + shifts.T for row in offsets)
        most = max(np.sum((d @ UPWARD > 0) & (np.sum(d**2, -1) <= self.cutoff**2)) for d in vectors)
        return BLOCKS * _rounded_up(SPARE * most / BLOCKS)

    def _offsets_and_shifts(self, cell: Any, positions: Any) -> tuple[Any, Any]:
        """Return the shortest vectors between atoms, and the lattice's, `(3, cells)`."""
        xp = numpy_for(cell, positions)
        positions = extent(cell, positions, self.radii).scaled @ cell
        cell = self.reduction @ cell
        offsets = (positions - positions[:, None]) @ reciprocal(cell).T / (2 * np.pi)
        steps = xp.indices([2 * n + 1 for n in self.reach]).reshape(3, -1)
        shifts = cell.T @ (steps - np.array(self.reach)[:, None])
        return (offsets - xp.round(offsets) * self.is_periodic) @ cell, shifts


def neighbours(structure: Structure, cutoff: float) -> Neighbours:
    """An open axis has no images."""
    is_periodic = ~np.isin(range(3), structure.boundaries.open_axes)
    matrix = reduction(structure.cell) if is_periodic.all() else np.eye(3)
    cells = cutoff * np.linalg.norm(np.linalg.inv(matrix @ structure.cell), axis=0) + 0.5
    reach = tuple(
        _rounded_up(math.floor(n)) if own else 0 for n, own in zip(cells, is_periodic, strict=True)
    )
    if math.prod(reach) * 8 > MOST_CELLS:
        raise ValueError(
            f"the dispersion's cutoff of {cutoff:g} bohr spans too many cells; lower it"
        )
    return Neighbours(np.float64(cutoff), matrix, structure.radii, is_periodic, reach)


def _from_corner(function: Callable[..., Array], most: int, shared: Any, row: Any) -> Array:
    """Sum over the triangles whose lowest corner is one atom."""
    (limit, shifts, by_pair), (offsets, own) = shared, row
    d = (offsets.T[:, :, None] + shifts[:, None]).reshape(3, -1)
    keys = lax.stop_gradient(jnp.where(UPWARD @ d > 0, -sum(d**2), -jnp.inf))
    chosen = lax.top_k(keys.astype(np.float32), min(most, len(keys)))[1]
    is_near = jnp.pad(keys[chosen] >= -limit, (0, most - len(chosen))).reshape(BLOCKS, -1)
    chosen = jnp.pad(chosen, (0, most - len(chosen))).reshape(BLOCKS, -1)
    members = jax.nn.one_hot(chosen // shifts.shape[1], len(offsets), dtype=d.dtype)
    near_sides = jnp.einsum("bja,ka->kbj", members, own)[..., None]
    left = near_sides * jnp.einsum("bja,kac->kbjc", members, by_pair)
    blocks = limit, is_near, d[:, chosen], left, near_sides * members
    return sum_in_turn(partial(_over_far_sides, function), blocks, jnp.arange(BLOCKS // 2 + 1))


def _over_far_sides(function: Callable[..., Array], blocks: Any, shift: Array) -> Array:
    """Pair each block of neighbours with a later one. Half of the shifts give all pairs."""
    limit, is_near, d, left, right = blocks
    r2 = jnp.where(is_near, sum(d**2), 1)
    far = sum((d[..., None] - jnp.roll(d, shift, 1)[:, :, None]) ** 2)
    counts = is_near[..., None] & jnp.roll(is_near, shift, 0)[:, None] & (far > 0) & (far <= limit)
    sides = r2[..., None], jnp.roll(r2, shift, 0)[:, None], jnp.where(counts, far, 1)
    values = function(sides, left @ jnp.roll(right, shift, 1).mT)
    return jnp.sum(jnp.where(counts, values, 0)) * jnp.where(shift == 0, 0.5, 1)


def _rounded_up(count: float) -> int:
    return math.ceil(GROWTH ** math.ceil(math.log(max(count, 1), GROWTH)))
