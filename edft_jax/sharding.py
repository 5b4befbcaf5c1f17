"""Spread arrays over devices, and let XLA's partitioner follow them. On one device, do nothing.

The mesh has an axis for X's first block axis (spin), its last (k-points) and its rows.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from edft_jax.pytree import is_traced, pytree, static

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
        if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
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


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(function: Callable[..., T], orbitals: Shape, *arguments: Any) -> T:
    """Compile and call a function between `unpack` and `pack`."""
    return pack(function(*unpack(arguments, orbitals)), orbitals)


def where_solved(method: Callable[..., T]) -> Callable[..., T]:
    """Make a method of (X, f) run on the devices that found f. Each gets the whole answer."""

    @jax.jit
    def spread(owner: Any, X: Any, f: Any) -> T:
        return replicate(method(*unpack((owner, X, f), X.shape)))

    @functools.wraps(method)
    def call(owner: Any, X: Any, f: Any) -> T:
        mesh = (
            None if is_traced((owner, X, f)) else getattr(getattr(f, "sharding", 0), "mesh", None)
        )
        if mesh is None or ROWS not in mesh.axis_names:
            return method(owner, X, f)
        with jax.set_mesh(mesh):
            return spread(*place((owner, X, f), mesh, np.shape(X)))

    return call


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


def each_block(function: Callable[..., T], *matrices: Array) -> T:
    """Factorise each block on its own device, and on a CPU one block at a time.

    There, a batched LAPACK call waits for the thread pool that it runs on. As many such calls at
    once as there are threads wait for ever.
    """
    blocks = matrices[0].shape[:-2]
    if math.prod(blocks) == 1 or jax.default_backend() != "cpu":
        return function(*matrices)

    def in_turn(*parts: Array) -> T:
        flat = [part.reshape(-1, *part.shape[-2:]) for part in parts]
        found = lax.map(lambda one: function(*one), flat)
        return jax.tree.map(lambda a: a.reshape(*parts[0].shape[:-2], *a.shape[1:]), found)

    if (mesh := _mesh()) is None:
        return in_turn(*matrices)
    axes = _block_axes(len(blocks))
    mapped = jax.shard_map(in_turn, in_specs=P(*axes), out_specs=P(*axes), check_vma=False)
    found = mapped(*(_pad(matrix, (*axes, None, None), mesh) for matrix in matrices))
    return jax.tree.map(lambda a: a[tuple(map(slice, blocks))], found)


@jax.jit
def _column(X: Array, i: int) -> Array:
    return replicate(X[..., i])


def _mesh() -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    return mesh if ROWS in mesh.axis_names else None


def _block_axes(count: int) -> Axes:
    return (SPINS, *[None] * (count - 2), BLOCKS)[-count:] if count else ()


def _axes_of(shape: Shape, orbitals: Shape) -> Axes:
    """Choose how to split an array from its shape. A poor guess costs time, never correctness."""
    *blocks, m, _ = orbitals
    named = [pair for pair in zip(_block_axes(len(blocks)), blocks, strict=True) if pair[0]]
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
