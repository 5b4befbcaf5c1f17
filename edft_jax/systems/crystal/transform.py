"""From orbitals to the density: all of the Fourier transforms whose number grows with the bands.

Bands are transformed a few at a time, and again in the backward pass, so that memory grows as
bands × plane waves and never as bands × grid.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.pytree import replace
from edft_jax.sharding.kernels import locally
from edft_jax.sharding.mesh import BLOCKS, ROWS, SPINS
from edft_jax.systems.crystal.basis import Basis

# A CPU transforms a grid in slabs of at most this many points, which stay in its cache.
SLAB = 2**15


@jax.custom_jvp
def band_density(X: Array, f: Array, basis: Basis) -> Array:
    """Return Ω Σ f |ψ(r)|², `(spins, grid...)`, for X `(spins, k, m, n)` and f `(spins, k, n)`."""
    return sum_of_products(X * jnp.sqrt(jnp.maximum(f, 0))[..., None, :], None, basis)


@band_density.defjvp
def _product_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # With f on the tangent's side, the backward pass transforms unweighted bands and applies f
    # last. A nearly empty band that shares a transform with a full one then keeps its digits.
    (X, f, basis), (dX, df, _) = primals, tangents
    change = 2 * f[..., None, :] * dX + df[..., None, :] * X
    return band_density(X, f, basis), sum_of_products(X, change, basis)


def sum_of_products(A: Array, B: Array | None, basis: Basis) -> Array:
    """Return Ω Σ Re a*(r) b(r) over k-points and bands, for each spin. B defaults to A."""

    def of_own_bands(A: Array, B: Array | None, slots: Array) -> Array:
        return _sum_of_products(A, B, replace(basis, slots=slots))

    bands = (SPINS, BLOCKS, None, ROWS)
    return locally(of_own_bands, [bands, bands, (BLOCKS, None)], (SPINS,))(A, B, basis.slots)


def _sum_of_products(A: Array, B: Array | None, basis: Basis) -> Array:
    @jax.checkpoint
    def in_slab(pair: tuple[Array, Array | None]) -> Array:
        a = _across_planes(pair[0], basis)
        b = a if pair[1] is None else _across_planes(pair[1], basis)
        return jnp.sum(a.real * b.real + a.imag * b.imag, 0)

    @jax.checkpoint
    def product(a: Array, b: Array | None, slots: Array) -> Array:
        slabs = jax.tree.map(lambda bands: _along_z(bands, slots, basis), (a, b))
        return lax.map(in_slab, slabs).reshape(basis.grid[::-1])

    def one_spin(spin: tuple[Array, Array | None]) -> Array:
        def add(total: Array, batch: tuple) -> tuple[Array, None]:
            a, b, k = batch
            return total + product(a, b, basis.slots[k]), None

        blocks = jnp.arange(len(spin[0])) // (len(spin[0]) // len(basis.slots))
        zero = jnp.zeros(basis.grid[::-1], A.real.dtype)
        return lax.scan(add, zero, (*spin, blocks))[0].T

    batches = _in_batches(A, basis), None if B is None else _in_batches(B, basis)
    return lax.map(one_spin, batches) * math.prod(basis.grid) ** 2


def _in_batches(X: Array, basis: Basis) -> Array:
    """Return `(spins, k × batches, batch, m)`. Two real bands become one complex band."""
    spins, _, m, n = X.shape
    together = basis.batch * (2 if basis.real else 1)
    bands = jnp.pad(X.mT, ((0, 0), (0, 0), (0, -n % together), (0, 0)))
    if basis.real:
        pairs = bands.reshape(spins, -1, 2, m)
        bands = lax.complex(pairs[:, :, 0], pairs[:, :, 1])
    return bands.reshape(spins, -1, basis.batch, m)


def _along_z(bands: Array, slots: Array, basis: Basis) -> Array:
    """Transform `(batch, m)` along z, skipping empty lines, to `(slabs, batch, z, box x, box y)`.

    The box sits in the grid's corner. That multiplies every band by one phase, which a* b drops.
    """
    box = jnp.zeros((len(bands), math.prod(basis.box)), bands.dtype)
    box = box.at[:, slots].add(bands, mode="drop", unique_indices=True)
    if basis.real:
        # cos + sin = ((1 − i) exp(i G·r) + (1 + i) exp(−i G·r)) / 2
        box = (0.5 - 0.5j) * box + (0.5 + 0.5j) * box[:, ::-1]
    x, y, z = basis.grid
    most = z if basis.batch > 1 else max(SLAB // (x * y), 1)
    thickness = max(size for size in range(1, most + 1) if z % size == 0)
    lines = jnp.fft.ifft(box.reshape(-1, *basis.box), z)
    return lines.reshape(*lines.shape[:3], -1, thickness).transpose(3, 0, 4, 1, 2)


def _across_planes(slab: Array, basis: Basis) -> Array:
    """Finish the transform of one slab, to `(batch, z, y, x)`."""
    x, y, _ = basis.grid
    return jnp.fft.ifft(jnp.fft.ifft(slab, y).mT, x)
