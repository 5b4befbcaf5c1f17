"""Products of bands on the grid by fast Fourier transforms, which skip the box's empty lines."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.basis.transforms.batches import (
    move_rows,
    slab_thickness,
    spin_products,
    sum_over_batches,
)


def sum_of_products(A: Any, B: Any, basis: Basis, batch: int, slab: int) -> Array:
    """Return Ω Σ Re a*(r) b(r), by `batch` transforms at a time and `slab` points of each."""
    (x, y, z), fields = basis.band_grid, 4 if isinstance(A, tuple) else 1

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def in_slab(pair: tuple[Any, Any]) -> Array:
        a, b = jax.tree.map(lambda own: _across_planes(own, basis), pair)
        return spin_products(_real, _imaginary, a, b, 1)

    def product(a: Any, b: Any) -> Array:
        slabs = jax.tree.map(lambda box: _along_z(box, basis, slab), (a, b))
        return lax.map(in_slab, slabs).reshape(z, fields, y, x)

    if basis.real:
        A, B = jax.tree.map(_in_pairs, (A, B))
    tables = basis.slots, basis.sources
    total = sum_over_batches(product, (z, fields, y, x), (A, B), tables, batch, move_rows)
    return total.transpose(0, 2, 4, 3, 1).reshape(-1, x, y, z) * float(x * y * z) ** 2


def _real(a: Array, b: Array) -> Array:
    return jnp.sum(a.real * b.real + a.imag * b.imag, 0)


def _imaginary(a: Array, b: Array) -> Array:
    return jnp.sum(a.real * b.imag - a.imag * b.real, 0)


def _in_pairs(X: Array) -> Array:
    """Make one complex band of two real ones."""
    X = jnp.pad(X, ((0, 0), (0, 0), (0, 0), (0, X.shape[-1] % 2)))
    return lax.complex(*jnp.split(X, 2, -1))


def _along_z(box: Array, basis: Basis, slab: int) -> Array:
    """Transform `(box points, batch)` along z, to `(slabs, batch, z, box x, box y)`.

    The box sits in the grid's corner. That multiplies every band by one phase, which a* b drops.
    """
    box = box.reshape(*basis.box, -1)
    if basis.real:
        # cos + sin = ((1 − i) exp(i G·r) + (1 + i) exp(−i G·r)) / 2
        box = (0.5 - 0.5j) * box + (0.5 + 0.5j) * jnp.flip(box, (0, 1, 2))
    z = basis.band_grid[2]
    thickness = slab_thickness(z, math.prod(basis.band_grid), slab)
    lines = jnp.fft.ifft(jnp.moveaxis(box, -1, 0), z)
    return lines.reshape(*lines.shape[:3], -1, thickness).transpose(3, 0, 4, 1, 2)


def _across_planes(slab: Array, basis: Basis) -> Array:
    """Finish the transform of one slab, to `(batch, z, y, x)`."""
    x, y, _ = basis.band_grid
    return jnp.fft.ifft(jnp.fft.ifft(slab, y).mT, x)
