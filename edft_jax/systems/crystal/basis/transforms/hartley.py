"""Products of bands on a small grid by real matrix products, which a CPU does sooner than FFTs.

With cas = cos + sin, a band is written as Σ d(u, v, w) cas(ux) cas(vy) cas(wz). Each axis then goes
to the grid by one real matrix, and the real and imaginary parts of d are two real bands. Along the
last axis the bands are summed first: Σ a(z) b(z) = Σ cas(wz) cas(w′z) M(w, w′), with M = Σ a b.

Frequencies count from the box's centre. That gives every band one phase, which a* b drops.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.linear import linear
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.basis.transforms.batches import (
    move_rows_unfused,
    slab_thickness,
    spin_products,
    sum_over_batches,
)

# The bytes of a batch's bands at one point: enough for quick products, yet little of the cache.
BATCH_BYTES = 512
# A batch with more numbers than this leaves the processor's cache.
WHOLE = 2**19
# It is then cut into slabs of this many.
SLAB = 2**16
# An FFT costs a real band as much as about this many multiplications at each grid point.
FFT_COST = 36


def is_quicker(basis: Basis, bands: int) -> bool:
    """Compare with FFTs, for this many bands over all k-points."""
    short, middle, long = sorted(basis.box)
    # Taking M to the grid costs as much as short / 2 more real bands.
    overhead = 1 + short / 2 / (bands if basis.real else 2 * bands)
    return (long / 4 + middle / 2 + short / 3) * overhead < FFT_COST


def sum_of_products(A: Any, B: Any, basis: Basis) -> Array:
    """Return Ω Σ Re a*(r) b(r), `(spins, grid...)`."""
    # The longest axis goes first, while the array is smallest.
    order = sorted(range(3), key=lambda axis: -basis.box[axis])
    first, second, last = (_cas(basis.band_grid[axis], basis.box[axis]) for axis in order)
    lines, waves, parts = len(first) * len(second), last.shape[1], 1 if basis.real else 2
    places, fields = _by_octant(basis.box, order), 4 if isinstance(A, tuple) else 1
    # From (part, three signs, three distances) to (sign and distance for each axis, part).
    by_axis = np.arange(parts * places.size, dtype=np.int32).reshape(parts, *places.shape)
    by_axis = by_axis.transpose(1, 4, 2, 5, 3, 6, 0).ravel()

    def to_slabs(octants: Array) -> Array:
        d = _along(_mixing(basis.real), octants.reshape(8 * parts, -1)).reshape(octants.shape)
        d = move_rows_unfused(d, by_axis, by_axis.argsort().astype(np.int32))
        d = _along(first, d.reshape(first.shape[1], -1))
        numbers = lines * waves * octants.shape[1] * parts
        thickness = len(first) if numbers <= WHOLE else slab_thickness(len(first), numbers, SLAB)
        return d.reshape(len(first) // thickness, thickness, second.shape[1], -1)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def in_slab(pair: tuple[Any, Any]) -> Array:
        a, b = jax.tree.map(
            lambda d: _along(second, d).reshape(len(d) * len(second), waves, -1), pair
        )
        return spin_products(_real, _imaginary, a, b, 1)

    def product(a: Any, b: Any) -> Array:
        return jax.lax.map(in_slab, jax.tree.map(to_slabs, (a, b))).reshape(shape)

    def move(X: Array, sources: Array, slots: Array) -> Array:
        if basis.real:
            return move_rows_unfused(X, sources, slots)
        m = len(X)
        sources = jnp.concatenate([jnp.where(sources < m, sources + i * m, 2 * m) for i in (0, 1)])
        slots = jnp.concatenate([slots, slots + len(sources) // 2])
        return move_rows_unfused(jnp.concatenate([X.real, X.imag]), sources, slots)

    tables, shape = _tables(basis, places.ravel()), (lines * fields, waves, waves)
    most = BATCH_BYTES // jax.tree.leaves(A)[0].dtype.itemsize
    M = sum_over_batches(product, shape, (A, B), tables, most, move)
    pairs = (last[:, :, None] * last[:, None, :]).reshape(len(last), -1)
    total = (M.reshape(-1, waves**2) @ pairs.T.astype(M.dtype)).reshape(
        -1, lines, fields, len(last)
    )
    total = total.swapaxes(1, 2).reshape(-1, len(first), len(second), len(last))
    return total.transpose(0, *np.argsort(order) + 1)


def _real(a: Array, b: Array) -> Array:
    """The last axis holds the real parts of the bands, and then any imaginary ones."""
    return jnp.einsum("lvn,lwn->lvw", b, a)


def _imaginary(a: Array, b: Array) -> Array:
    real, imaginary = jnp.split(b, 2, -1)
    return _real(a, jnp.concatenate([imaginary, -real], -1))


def _halves(waves: int) -> np.ndarray:
    """Return an axis's places upward and downward from its centre, `(2, half)`.

    The middle place of an odd axis belongs to the upward half. The other has −1, for a zero.
    """
    steps = np.arange((waves + 1) // 2)
    up, down = waves // 2 + steps, (waves - 1) // 2 - steps
    return np.array([up, np.where(down == up, -1, down)])


def _cas(points: int, waves: int) -> np.ndarray:
    """Return cas at each point, for the frequencies of `_halves`."""
    upward = _halves(waves)[0] - (waves - 1) / 2
    angles = 2 * np.pi / points * np.outer(range(points), [upward, -upward])
    return np.cos(angles) + np.sin(angles)


def _by_octant(box: Shape, order: list[int]) -> np.ndarray:
    """Return places in the flattened box, by three signs and three distances from its centre."""
    flat = np.arange(math.prod(box)).reshape(box).transpose(order)
    x, y, z = (_halves(box[axis]) for axis in order)
    places = np.pad(flat, (0, 1), constant_values=-1)[np.ix_(x.ravel(), y.ravel(), z.ravel())]
    return places.reshape(*x.shape, *y.shape, *z.shape).transpose(0, 2, 4, 1, 3, 5)


def _tables(basis: Basis, places: np.ndarray) -> tuple[Array, Array]:
    """Return the basis's slots and sources by octant. Padding's slot lies past both parts."""
    inverse = np.full(math.prod(basis.box) + 1, 2 * len(places), np.int32)
    inverse[places[places >= 0]] = np.flatnonzero(places >= 0)
    slots, sources = jnp.asarray(inverse)[basis.slots], jnp.asarray(basis.sources)[:, places]
    return slots, jnp.where(places >= 0, sources, basis.slots.shape[1])


def _mixing(real: bool) -> np.ndarray:
    """Return the matrix that takes the eight coefficients at (±u, ±v, ±w) to their d."""
    same, flip = np.eye(2), np.eye(2)[::-1]
    x, y, z = (functools.reduce(np.kron, np.roll([flip, same, same], i, 0)) for i in range(3))
    # 2 cas(x + y + z) is the sum of cas x cas y cas z with each sign changed, less that with all.
    separate = (x + y + z - x @ y @ z) / 2
    if real:
        return separate
    # exp(iθ) = (cas θ − i cas(−θ)) exp(iπ/4) / √2
    mirrored = separate @ x @ y @ z
    return np.block([[separate, mirrored], [-mirrored, separate]]) / 2**0.5


def _along(matrix: np.ndarray, d: Array) -> Array:
    """Return matrix @ d. XLA's quick kernels do not take the transpose as JAX would write it."""
    like = jax.ShapeDtypeStruct((*d.shape[:-2], len(matrix), d.shape[-1]), d.dtype)

    def transpose(_: Any, __: Any, y: Array) -> Array:
        return _times(np.ascontiguousarray(matrix.T), y)

    return linear(lambda _, d: _times(matrix, d), transpose, (), d, like)


def _times(matrix: np.ndarray, d: Array) -> Array:
    return jnp.broadcast_to(matrix.astype(d.dtype), (*d.shape[:-2], *matrix.shape)) @ d
