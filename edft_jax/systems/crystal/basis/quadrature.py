"""Sums over many points, such as a grid's, shared among the devices.

A CPU takes a chunk of points at a time, and differentiates it while it is still in the cache. So a
functional's dozens of intermediate values are never stored for the whole grid.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from edft_jax.sharding.kernels import locally, replicate
from edft_jax.sharding.mesh import EVERY, mesh_in_use
from edft_jax.support.platform import by_platform

# The values of a functional in one chunk: on a CPU, and on an accelerator.
CHUNK, LARGE_CHUNK = 2**13, 2**22

Integrand = Callable[[Any, Any], Array]


def integral(
    integrand: Integrand, shared: Any, points: Any, weights: Array, values_each: int = 1
) -> Array:
    """Return Σ weights · integrand(shared, points), which acts on each point by itself.

    Args:
        integrand: It must not capture traced values, which belong in `shared`.
        shared: Any pytree.
        points: A pytree of arrays, whose last axis runs over the points.
        weights: One for each point.
        values_each: How many values of a functional one point takes.
    """
    devices = 1 if (mesh := mesh_in_use()) is None else mesh.size

    def weighted(shared: Any, chunk: Any) -> Array:
        return chunk[1] @ integrand(shared, chunk[0])

    def in_chunks(most: int, shared: Any, points: Any, weights: Array) -> Array:
        count = devices * -(-len(weights) * values_each // (most * devices))
        if count == 1:
            return weighted(shared, (points, weights))

        def divided(array: Array, filler: int = 1) -> Array:
            """Fill up with a harmless density: a user's functional may be singular at zero."""
            widths = [(0, 0)] * (array.ndim - 1) + [(0, -len(weights) % count)]
            array = jnp.pad(array, widths, constant_values=filler)
            return jnp.moveaxis(array.reshape(*array.shape[:-1], count, -1), -2, 0)

        return sum_of_chunks(weighted, shared, (jax.tree.map(divided, points), divided(weights, 0)))

    cpu, accelerator = (partial(in_chunks, most) for most in (CHUNK, LARGE_CHUNK))
    return by_platform(shared, points, weights, cpu=cpu, accelerator=accelerator)


def sum_of_chunks(function: Integrand, shared: Any, chunks: Any) -> Array:
    """Return Σ function(shared, chunk) over the first axis. A chunk of zeros must give zero."""
    return locally(partial(sum_in_turn, function), [(), (EVERY,)], ())(shared, replicate(chunks))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_in_turn(function: Integrand, shared: Any, chunks: Any) -> Array:
    """Return what `sum_of_chunks` does, on one device."""
    return lax.map(partial(function, shared), chunks).sum()


@partial(sum_in_turn.defjvp, symbolic_zeros=True)
def _with_gradient(function: Integrand, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Take each chunk's gradient along with its value, by all that moves."""
    moves = {
        i: move
        for i, move in enumerate(jax.tree.leaves(tangents))
        if not isinstance(move, SymbolicZero) and move.dtype != jax.dtypes.float0
    }
    common = jax.tree.leaves(primals[0])

    @jax.checkpoint
    def of_chunk(sums: dict[int, Array], chunk: Any) -> tuple[dict[int, Array], Any]:
        structure: Any
        leaves, structure = jax.tree.flatten((primals[0], chunk))

        def of_moving(moving: dict[int, Array]) -> Array:
            return function(*structure.unflatten(moving.get(*pair) for pair in enumerate(leaves)))

        value, gradients = jax.value_and_grad(of_moving)({i: leaves[i] for i in moves})
        return {i: own + gradients.pop(i) for i, own in sums.items()}, (value, gradients)

    zeros = {i: jnp.zeros_like(common[i]) for i in moves if i < len(common)}
    sums, (values, gradients) = lax.scan(of_chunk, zeros, primals[1])
    slopes = (jnp.sum((sums | gradients)[i] * move).real for i, move in moves.items())
    return values.sum(), sum(slopes, jnp.zeros((), values.dtype))
