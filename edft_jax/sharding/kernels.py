"""Inside a compiled function: keep XLA from gathering what is spread."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import PartitionSpec as P

from edft_jax.sharding.mesh import ROWS, Axes, block_axes, mesh_in_use, pad
from edft_jax.support.platform import by_platform

T = TypeVar("T")


def replicate(tree: T) -> T:
    """Give every device a whole copy."""
    return tree if mesh_in_use() is None else lax.with_sharding_constraint(tree, P())


def whole_matrices(A: Array) -> Array:
    """Split small matrices by block at most. Splitting one makes XLA gather what it multiplies."""
    return _split_each_block(A, None)


def by_row(X: Array) -> Array:
    """Keep each block spread by rows. XLA would carry a split by columns on, and then gather."""
    return _split_each_block(X, ROWS)


def _split_each_block(A: Array, rows: str | None) -> Array:
    blocks: list[Any] = [P.UNCONSTRAINED] * (A.ndim - 2)
    return A if mesh_in_use() is None else lax.with_sharding_constraint(A, P(*blocks, rows, None))


def locally(function: Callable[..., Array], inputs: Sequence[Axes], output: Axes) -> Any:
    """Run a function on each device's own part, so that XLA does not gather for an FFT or a loop.

    Each input is a pytree of arrays, whose first axes are split alike. They are padded with zeros
    to divide evenly, and the output keeps that padding. It is summed over the mesh's axes that it
    does not name.
    """
    if (mesh := mesh_in_use()) is None:
        return function
    summed = tuple(name for name in mesh.axis_names if name not in jax.tree.leaves(output))
    mapped = jax.shard_map(
        lambda *parts: function(*parts)[None],
        in_specs=tuple(P(*axes) for axes in inputs),
        out_specs=P(summed, *output),
        check_vma=False,
    )

    def spread(*trees: Any) -> Array:
        pairs = zip(trees, inputs, strict=True)
        even = (jax.tree.map(partial(pad, axes=axes, mesh=mesh), tree) for tree, axes in pairs)
        return mapped(*even).sum(0)

    return spread


def each_block(function: Callable[..., T], *matrices: Array) -> T:
    """Factorise each block on its own device, and on a CPU one block at a time.

    There, a batched LAPACK call waits for the thread pool that it runs on. As many such calls at
    once as there are threads wait for ever.
    """
    if math.prod(matrices[0].shape[:-2]) == 1:
        return function(*matrices)
    return by_platform(*matrices, cpu=partial(_block_by_block, function), accelerator=function)


def _block_by_block(function: Callable[..., T], *matrices: Array) -> T:
    def in_turn(*parts: Array) -> T:
        flat = [part.reshape(-1, *part.shape[-2:]) for part in parts]
        found = lax.map(lambda one: function(*one), flat)
        return jax.tree.map(lambda a: a.reshape(*parts[0].shape[:-2], *a.shape[1:]), found)

    if (mesh := mesh_in_use()) is None:
        return in_turn(*matrices)
    blocks = matrices[0].shape[:-2]
    axes = block_axes(len(blocks))
    mapped = jax.shard_map(in_turn, in_specs=P(*axes), out_specs=P(*axes), check_vma=False)
    found = mapped(*(pad(matrix, (*axes, None, None), mesh) for matrix in matrices))
    return jax.tree.map(lambda a: a[tuple(map(slice, blocks))], found)
