"""The waves of the density's grid. A real field's transform holds only the half with G·a₃ ≥ 0."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.sharding.kernels import locally, replicate
from edft_jax.sharding.mesh import EVERY
from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import pytree
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.model.lattice import TIE_BREAK, reciprocal

GRID_AXES = (-3, -2, -1)


@pytree
class DensityWaves:
    """The waves that lie within the density's cutoff in the cell of the set-up.

    The corners of the grid are left out, since the space group does not map them onto each other.
    """

    cell: Any
    cutoff: Any

    def inside(self, grid: Shape) -> Any:
        """Mark them among a grid's waves."""
        kinetic = (grid_vectors(self.cell, grid) ** 2).sum(0) / 2
        return (kinetic <= self.cutoff * (1 + TIE_BREAK)) & (
            multiplicities(grid, numpy_for(kinetic)) > 0
        )


def frequencies(grid: Shape) -> list[np.ndarray]:
    """Return the Miller indices along each axis, in the order of a real FFT."""
    x, y, z = grid
    return [np.rint(np.fft.fftfreq(n) * n) for n in (x, y)] + [np.arange(z // 2 + 1.0)]


def multiplicities(grid: Shape, xp: ModuleType = jnp) -> Any:
    """Return how many waves each stands for: itself, and −G unless that is held too.

    The last wave of an even axis has no partner −G, and is left out. A grid that holds the density
    exactly has no charge there.
    """
    x, y, z = np.ix_(*frequencies(grid))
    in_plane = (2 * abs(x) < grid[0]) & (2 * abs(y) < grid[1])
    return xp.asarray(in_plane) * ((2 * z < grid[2]) * (1.0 + (z > 0)))


def grid_vectors(cell: Any, grid: Shape) -> Any:
    """Return G, `(3, waves...)`; on the host, for a cell that is there."""
    x, y, z = np.ix_(*frequencies(grid))
    a, b, c = reciprocal(cell)[..., None, None, None]
    return a * x + b * y + c * z


def structure_factor(amplitudes: Array, cell: Array, positions: Array, grid: Shape) -> Array:
    """Return Σₐ amplitudes[s, a] exp(−i G·Rₐ), `(s, waves...)`, one axis at a time."""
    angles = reciprocal(cell) @ positions.T
    x, y, z = (jnp.exp(-1j * angles[i][:, None] * n) for i, n in enumerate(frequencies(grid)))
    planes = amplitudes[:, :, None, None] * (x[:, :, None] * y[:, None, :])
    return jnp.einsum("saij,ak->sijk", planes, z)


def shift_phases(offset: Any, grid: Shape) -> Array:
    """Return the factors that turn the waves of n(r) into those of n(r + offset), scaled."""
    x, y, z = np.ix_(*frequencies(grid))
    a, b, c = (jnp.exp(2j * np.pi * offset[axis] * n) for axis, n in enumerate((x, y, z)))
    return a * b * c * (multiplicities(grid) > 0)


def to_grid(coefficients: Array, grid: Shape) -> Array:
    """Return Σ c(G) exp(i G·r) over all waves, given `(..., waves...)`."""
    return _each_field(
        partial(jnp.fft.irfftn, s=grid, axes=GRID_AXES, norm="forward"), coefficients
    )


def to_waves(values: Array) -> Array:
    """Undo `to_grid`."""
    return _each_field(partial(jnp.fft.rfftn, axes=GRID_AXES, norm="forward"), values)


def _each_field(transform: Callable[[Array], Array], fields: Array) -> Array:
    """Share the spins and components out among the devices, and give each all the results."""
    flat = fields.reshape(-1, *fields.shape[-3:])
    if len(flat) > 1:
        transform = locally(transform, [(EVERY,)], (EVERY,))
    found = replicate(transform(replicate(flat)))[: len(flat)]
    return found.reshape(*fields.shape[:-3], *found.shape[1:])


def coulomb(G2: Array) -> Array:
    """Return 4π / G², and zero at G = 0."""
    return jnp.where(G2 > 0, 4 * jnp.pi / jnp.where(G2 > 0, G2, 1), 0)
