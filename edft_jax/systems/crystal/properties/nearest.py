"""Distances to an atom's nearest image, and the part of the cell that is nearest to each atom."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.model.lattice import NEIGHBOUR_CELLS, reciprocal, volume

# In bohr. The boundary between two atoms is blurred this much, so that the grid resolves it.
BLUR = 0.2


def grid_points(cell: Array, grid: Shape) -> Array:
    """Return `(grid..., 3)`."""
    return jnp.stack(jnp.meshgrid(*(np.arange(n) / n for n in grid), indexing="ij"), -1) @ cell


def distances(offsets: Array, reduced: Array) -> Array:
    """Return each offset's distance from the lattice of a reduced cell, rounded off at zero."""
    return _root(_squares_to_images(offsets, reduced).min(-1))


def integrals_by_atom(field: Array, cell: Array, reduced: Array, positions: Array) -> Array:
    """Integrate a field over each atom's Voronoi cell, a plane of the grid at a time.

    A field of vectors has its components first, and gives a row for each atom.
    """

    def in_plane(plane: tuple[Array, Array]) -> Array:
        values, points = plane
        lengths = _root(_squares_to_images(points[..., None, :] - positions, reduced))
        # Each image takes a share, as it would if it were another atom of a supercell.
        shares = jax.nn.softmax(-lengths / BLUR, (-2, -1)).sum(-1)
        return jnp.tensordot(values, shares)

    grid = field.shape[-3:]
    sums = lax.map(in_plane, (jnp.moveaxis(field, -3, 0), grid_points(cell, grid)))
    return sums.sum(0).T * volume(cell) / math.prod(grid)


def _squares_to_images(offsets: Array, reduced: Array) -> Array:
    scaled = offsets @ reciprocal(reduced).T / (2 * jnp.pi)
    near, steps = (scaled - scaled.round()) @ reduced, NEIGHBOUR_CELLS @ reduced
    return jnp.sum(near**2, -1, keepdims=True) + (2 * near @ steps.T + jnp.sum(steps**2, 1))


def _root(squares: Array) -> Array:
    return jnp.sqrt(abs(squares) + jnp.finfo(squares.dtype).eps)
