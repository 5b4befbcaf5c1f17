"""Spread arrays over devices, and let XLA's partitioner follow them. On one device, do nothing.

The mesh has an axis for X's first block axis (spin), its last (k-points) and its rows.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from edft_jax.pytree import pytree, static

T = TypeVar("T")
Shape = tuple[int, ...]
Axes = tuple[str | None, ...]

SPINS, BLOCKS, ROWS = "edft_spins", "edft_blocks", "edft_rows"


@pytree
class Padded:
    """An array between two compiled calls, where JAX allows only shards of equal size."""

    array: Array
    shape: Shape = static()

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype


def make_mesh(devices: Sequence[Any], orbitals: Shape) -> Mesh:
    """Give the devices to blocks as far as those go, since blocks need the least traffic."""
    blocks, left = orbitals[:-2], len(devices)
    spins = math.gcd(blocks[0], left) if len(blocks) > 1 else 1
    left //= spins
    last = blocks[-1] if blocks else 1
    split = left if last >= left else math.gcd(last, left)
    grid = np.reshape(devices, (spins, split, left // split))
    return Mesh(grid, (SPINS, BLOCKS, ROWS), axis_types=(AxisType.Auto,) * 3)


def place(tree: T, mesh: Mesh, orbitals: Shape) -> T:
    """Send each device its own part of every array, by way of the host."""

    def put(leaf: Any) -> Any:
        whole = np.asarray(leaf, jnp.result_type(leaf))
        axes = _axes_of(whole.shape, orbitals)
        padding = _padding(whole.shape, axes, mesh)
        even = np.pad(whole, padding) if np.any(padding) else whole
        sharding = NamedSharding(mesh, P(*axes))
        array = jax.make_array_from_callback(even.shape, sharding, lambda index: even[index])
        return array if even is whole else Padded(array, whole.shape)

    return jax.tree.map(put, tree)


def pack(tree: T, orbitals: Shape) -> T:
    """Prepare what a compiled function returns."""
    if (mesh := _mesh()) is None:
        return tree

    def even_out(leaf: Array) -> Any:
        axes = _axes_of(leaf.shape, orbitals)
        array = lax.with_sharding_constraint(_pad(leaf, axes, mesh), P(*axes))
        return array if array.shape == leaf.shape else Padded(array, leaf.shape)

    return jax.tree.map(even_out, tree)


def unpack(tree: T, orbitals: Shape) -> T:
    """Undo `place` or `pack` inside a compiled function, and keep every array spread."""
    if _mesh() is None:
        return tree

    def trim(leaf: Any) -> Array:
        if isinstance(leaf, Padded):
            leaf = lax.slice(leaf.array, (0,) * len(leaf.shape), leaf.shape)
        return lax.with_sharding_constraint(leaf, P(*_axes_of(leaf.shape, orbitals)))

    return jax.tree.map(trim, tree, is_leaf=lambda node: isinstance(node, Padded))


def replicate(tree: T) -> T:
    """Give every device a whole copy."""
    return tree if _mesh() is None else lax.with_sharding_constraint(tree, P())


def collect(X: Any) -> Any:
    """Return an array that any code can read: as it is if possible, or else on the host."""
    if not isinstance(X, Padded) and X.is_fully_addressable:
        return X
    array = X.array if isinstance(X, Padded) else X
    # An orbital at a time, so that no device ever holds them all.
    columns = [np.asarray(_column(array, i)) for i in range(X.shape[-1])]
    return np.stack(columns, -1)[tuple(map(slice, X.shape))]


def speaks_for(holder: Any) -> bool:
    """Tell whether this process is the first of those that share an array or a mesh."""
    if isinstance(holder, Mesh | Array):
        devices = holder.devices.flat if isinstance(holder, Mesh) else holder.sharding.device_set
        return jax.process_index() == min(device.process_index for device in devices)
    return True


def whole_matrices(A: Array) -> Array:
    """Split small matrices by block at most. Splitting one makes XLA gather what it multiplies."""
    blocks: list[Any] = [P.UNCONSTRAINED] * (A.ndim - 2)
    return A if _mesh() is None else lax.with_sharding_constraint(A, P(*blocks, None, None))


def by_row(X: Array) -> Array:
    """Keep one block spread by rows. XLA would carry a split by columns on, and then gather."""
    return X if _mesh() is None else lax.with_sharding_constraint(X, P(ROWS, None))


def locally(function: Callable[..., Array], inputs: Sequence[Axes], output: Axes) -> Any:
    """Run a function on each device's own part, which keeps XLA from gathering for an FFT.

    Inputs are padded with zeros to divide evenly, and the output keeps that padding. It is summed
    over the mesh's axes that it does not name.
    """
    if (mesh := _mesh()) is None:
        return function
    summed = tuple(name for name in mesh.axis_names if name not in output)
    mapped = jax.shard_map(
        lambda *parts: function(*parts)[None],
        in_specs=tuple(P(*axes) for axes in inputs),
        out_specs=P(summed, *output),
        check_vma=False,
    )

    def spread(*arrays: Array | None) -> Array:
        pairs = zip(arrays, inputs, strict=True)
        return mapped(*(a if a is None else _pad(a, axes, mesh) for a, axes in pairs)).sum(0)

    return spread


@jax.jit
def _column(X: Array, i: int) -> Array:
    return replicate(X[..., i])


def _mesh() -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    return mesh if ROWS in mesh.axis_names else None


def _axes_of(shape: Shape, orbitals: Shape) -> Axes:
    """Choose how to split an array from its shape. A poor guess costs time, never correctness."""
    *blocks, m, _ = orbitals
    named = [*zip([SPINS], blocks[:-1], strict=False), *zip([BLOCKS], blocks[-1:], strict=False)]
    axes: list[str | None] = [None] * len(shape)
    if len(shape) < 2:
        return tuple(axes)
    # Matrices of blocks are matched from the right, past any axis of a history.
    offset = len(shape) - len(orbitals)
    start = offset if offset >= 0 and list(shape[offset:-2]) == blocks else 0
    for name, size in (*named, (ROWS, m)):
        if size in shape[start:]:
            start = shape.index(size, start) + 1
            axes[start - 1] = name
    return tuple(axes)


def _padding(shape: Shape, axes: Axes, mesh: Any) -> list[tuple[int, int]]:
    counts = [mesh.shape[name] if name else 1 for name in axes]
    return [(0, -size % count) for size, count in zip(shape, counts, strict=True)]


def _pad(array: Array, axes: Axes, mesh: Any) -> Array:
    padding = _padding(array.shape, axes, mesh)
    return jnp.pad(array, padding) if np.any(padding) else array
