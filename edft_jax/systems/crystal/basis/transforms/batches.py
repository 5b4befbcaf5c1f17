"""Divide the bands of all k-points into equal batches, each laid out in the box of plane waves."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.support.linear import linear

# A product over fewer rows than this would spend much of its time on adding to the total.
FEWEST_ROWS = 128

# Moves rows, given each new row's old place and each old row's new one.
Mover = Callable[[Array, Any, Any], Array]
Product = Callable[[Array, Array], Array]


def sum_over_batches(
    product: Callable[[Any, Any], Array],
    shape: tuple[int, ...],
    bands: tuple[Any, Any],
    tables: tuple[Array, Array],
    most: int,
    move: Mover,
) -> Array:
    """Return the sum of `product(a, b)`, which is real and has this shape, for each spin.

    Args:
        product: Takes arrays `(box points, batch)`. A batch is part of one k-point's bands, or
            all those of several.
        shape: That of the product.
        bands: The one or two arrays `(spins, k, m, n)` that a and b come from. Each may be a
            pair, for the components of spinors.
        tables: Slots and sources, as in `Basis`.
        most: The most bands in a batch.
        move: `move_rows`, or `move_rows_unfused`.
    """
    spins, k, m, n = (first := jax.tree.leaves(bands)[0]).shape
    parts, width = _divide(n, most)
    groups, together = _divide(k, max(most // n, 1))

    def grouped(array: Array) -> Array:
        """The k-points that fill the last group up have no bands, so their tables do not matter."""
        widths = [(0, groups * together - k)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths).reshape(groups, together, *array.shape[1:])

    def in_batches(X: Array) -> Array:
        X = grouped(jnp.pad(X, ((0, 0), (0, 0), (0, parts * width - n))))
        X = X.reshape(groups, -1, parts, width).swapaxes(1, 2)
        return X.reshape(groups * parts, -1, width)

    # Within a group, rows are numbered through its k-points, and places run over them fastest.
    slots, sources = map(grouped, tables)
    offsets = jnp.arange(together, dtype=slots.dtype)[:, None]
    slots = (together * slots + offsets).reshape(groups, -1)
    sources = jnp.where(sources < m, sources + m * offsets, together * m).mT.reshape(groups, -1)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def of_batch(batch: Any, group: Array) -> Array:
        def in_box(X: Array) -> Array:
            return move(X, sources[group], slots[group]).reshape(-1, together * width)

        return product(*jax.tree.map(in_box, batch))

    def one_spin(bands: Any) -> Array:
        def add(total: Array, batch: Any) -> tuple[Array, None]:
            return total + of_batch(*batch), None

        batches = jax.tree.map(in_batches, bands), jnp.arange(groups * parts) // parts
        return lax.scan(add, jnp.zeros(shape, jnp.finfo(first.dtype).dtype), batches)[0]

    if spins == 1:
        return one_spin(jax.tree.map(lambda X: X[0], bands))[None]
    return lax.map(one_spin, bands)


def spin_products(real: Product, imaginary: Product, a: Any, b: Any, axis: int) -> Array:
    """Return Re a†b, from the parts of a* b. Pairs of components give Re a†σb too, along an axis.

    b defaults to a.
    """
    if not isinstance(a, tuple):
        return real(a, a if b is None else b)
    up, down = map(real, a, b or a)
    if b is None:
        x, y = 2 * real(*a), 2 * imaginary(*a)
    else:
        x, y = real(a[0], b[1]) + real(a[1], b[0]), imaginary(a[0], b[1]) - imaginary(a[1], b[0])
    return jnp.stack([up + down, x, y, up - down], axis)


def sum_over_rows(product: Callable[..., Array], arrays: tuple[Any, ...], most: int) -> Array:
    """Return each block's sum of `product(*arrays)` over chunks of about `most` rows.

    All arrays are `(blocks, m, columns)`. A chunk is part of one block, or several whole ones.
    """
    (blocks, m, _), most = jax.tree.leaves(arrays)[0].shape, max(most, FEWEST_ROWS)
    together, rows = slab_thickness(blocks, blocks * m, most), slab_thickness(m, m, 3 * most // 2)
    if 3 * rows < min(most, m):  # No divisor is near, so pad.
        rows = _divide(m, most)[1]
    parts, product = -(-m // rows), jax.checkpoint(product, prevent_cse=False)
    if parts == 1 and together == blocks:
        return product(*arrays)

    def in_chunks(array: Array) -> Array:
        array = jnp.pad(array, ((0, 0), (0, parts * rows - m), (0, 0)))
        return array.reshape(-1, together, rows, array.shape[-1])

    def add(total: Array, chunk: tuple[Array, Any]) -> tuple[Array, None]:
        return total.at[chunk[0]].add(product(*chunk[1]), mode="promise_in_bounds"), None

    chunks, groups = jax.tree.map(in_chunks, arrays), blocks // together
    like = jax.eval_shape(lambda chunks: product(*jax.tree.map(lambda a: a[0], chunks)), chunks)
    zero = jnp.zeros((groups, *like.shape), like.dtype)
    total = lax.scan(add, zero, (jnp.arange(groups * parts) // parts, chunks))[0]
    return total.reshape(blocks, *like.shape[1:])


def slab_thickness(planes: int, size: int, most: int) -> int:
    """Return the most planes that divide an array of this size into equal slabs within `most`."""
    limit = min(max(planes * most // size, 1), planes)
    return max(thickness for thickness in range(1, limit + 1) if planes % thickness == 0)


def move_rows(X: Array, sources: Any, slots: Any) -> Array:
    """Return X[sources], with zeros for a source past the end. No row may be taken twice."""
    return _with_transpose(_gather, X, sources, slots)


def move_rows_unfused(X: Array, sources: Any, slots: Any) -> Array:
    """Do the same in a kernel of its own, which is several times quicker on a CPU.

    Fused with a reshape, it would divide to find the row of every number.
    """
    return _with_transpose(_gather_unfused, X, sources, slots)


def _divide(count: int, most: int) -> tuple[int, int]:
    """Return how many equal shares of at most this size cover a count, and their size."""
    shares = -(-count // most)
    return shares, -(-count // shares)


def _with_transpose(gather: Callable[..., Array], X: Array, sources: Any, slots: Any) -> Array:
    """Left to JAX, the transpose would be a scatter, which is far slower than a gather."""
    like = jax.ShapeDtypeStruct((len(sources), X.shape[1]), X.dtype)
    return linear(
        lambda tables, X: gather(X, tables[0]),
        lambda tables, _, Y: gather(Y, tables[1]),
        (sources, slots),
        X,
        like,
    )


def _gather(X: Array, rows: Array) -> Array:
    found = jnp.asarray(X).at[rows].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(rows[:, None] < len(X), found, 0)


def _gather_unfused(X: Array, rows: Array) -> Array:
    return lax.optimization_barrier(_gather(lax.optimization_barrier(X), rows))
