"""From orbitals to the density: all of the Fourier transforms whose number grows with the bands.

Bands are transformed a batch at a time, and again in the backward pass, so that memory grows as
bands × plane waves and never as bands × grid.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.stiefel import scaled_columns
from edft_jax.sharding.kernels import by_row, locally
from edft_jax.sharding.mesh import BLOCKS, ROWS, SPINS
from edft_jax.support import shapes
from edft_jax.support.platform import by_platform
from edft_jax.support.pytree import replace
from edft_jax.support.rounding import widened
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.density_waves import to_grid, to_waves
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.basis.transforms import fft, hartley
from edft_jax.systems.crystal.model.spin import Spin

# Grid points in an accelerator's batch. With the few copies that are live, about 256 MiB.
BATCH_POINTS = 2**22
# A CPU transforms one band at a time, in slabs of this many points, which stay in its cache.
SLAB_POINTS = 2**15


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def band_density(X: Array, f: Array, basis: Basis, signed: bool = False) -> Array:
    """Return Ω Σ f |ψ(r)|², `(fields, grid...)`, for X `(spins, k, m, n)` and f `(spins, k, n)`."""
    if signed:  # With no square root of f, each band is transformed twice.
        return sum_of_products(X, scaled_columns(X, f), basis)
    return sum_of_products(scaled_columns(X, jnp.sqrt(jnp.maximum(f, 0))), None, basis)


@band_density.defjvp
def _product_rule(signed: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # With f on the tangent's side, the backward pass transforms unweighted bands and applies f
    # last. A nearly empty band that shares a transform with a full one then keeps its digits.
    (X, f, basis), (dX, df, _) = primals, tangents
    change = scaled_columns(dX, 2 * f) + scaled_columns(X, df)
    return band_density(X, f, basis, signed), sum_of_products(X, change, basis)


def sum_of_products(A: Array, B: Array | None, basis: Basis) -> Array:
    """Return Ω Σ Re a*(r) b(r) over k-points and bands, for each field. B defaults to A.

    The work is in the precision of A, and the sum is returned in double precision.
    """
    shapes.assert_shape(A, (None, *basis.by_row(basis.used).shape, None))

    def of_own_bands(A: Array, B: Array | None, slots: Array, sources: Array) -> Array:
        own = replace(basis, slots=slots, sources=sources)
        A, B = jax.tree.map(basis.by_wave, (A, B))
        if basis.spin is Spin.NONCOLLINEAR:
            A, B = jax.tree.map(lambda X: tuple(jnp.split(X, 2, -1)), (A, B))
        total = by_platform(A, B, cpu=partial(_on_cpu, own), accelerator=partial(_batched, own))
        # Or XLA would fuse all of the potential into the backward pass's first transpose.
        return widened(lax.optimization_barrier(total))

    bands, table = (SPINS, BLOCKS, None, ROWS), (BLOCKS, None)
    spread = locally(of_own_bands, [bands, bands, table, table], (SPINS,))
    A, B = jax.tree.map(by_row, (A, B))
    return _interpolated(spread(A, B, basis.slots, basis.sources), basis.grid)


def _interpolated(values: Array, grid: Shape) -> Array:
    """Carry `(spins, grid...)` to a finer grid, by padding its spectrum with zeros."""
    if (coarse := values.shape[1:]) == grid:
        return values
    spectrum = to_waves(values)
    for axis, old, new in zip((1, 2), coarse, grid, strict=False):
        upward, downward = jnp.split(spectrum, [(old + 1) // 2], axis)
        gap = list(spectrum.shape)
        gap[axis] = new - old
        spectrum = jnp.concatenate([upward, jnp.zeros(gap, spectrum.dtype), downward], axis)
    return to_grid(spectrum, grid)


def _on_cpu(basis: Basis, A: Any, B: Any) -> Array:
    _, k, _, n = jax.tree.leaves(A)[0].shape
    if hartley.is_quicker(basis, k * n):
        return hartley.sum_of_products(A, B, basis)
    return fft.sum_of_products(A, B, basis, 1, SLAB_POINTS)


def _batched(basis: Basis, A: Any, B: Any) -> Array:
    points = math.prod(basis.band_grid)
    return fft.sum_of_products(A, B, basis, max(BATCH_POINTS // points, 1), points)
