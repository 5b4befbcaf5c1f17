"""Noise for the first step, since a start may sit on a saddle that only its symmetry holds it on.

While the solve damps the noise again, any part of it that leads downhill grows.
"""

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.stiefel import hermitian_part, squared_lengths
from edft_jax.problem.point import Point, free_energy_rounding
from edft_jax.problem.problem import Problem
from edft_jax.problem.start import Nudge

# Noise above this fraction of the step may well take it uphill.
DOMINANT = 0.5


def nudge_angle(
    problem: Problem, nudge: Nudge, start: Point, rotation: Array
) -> tuple[Array, Array]:
    """Return the noise for a step that rotates orbitals by `rotation`, and whether it dominates."""
    angle = jnp.where(
        is_resumed(problem, nudge, start),
        0,
        jnp.maximum(nudge.angle, nudge.relative_angle * rotation),
    )
    return angle.astype(rotation.dtype), angle > DOMINANT * rotation


def is_resumed(problem: Problem, nudge: Nudge, start: Point) -> Array:
    """Tell whether the start is a state that this very problem has reached before."""
    return abs(start.free_energy - nudge.resumed_energy) <= free_energy_rounding(problem, start)


def random_rotations(problem: Problem, X: Array) -> tuple[Array, Array]:
    """Return a unit move of each orbital, and a Hermitian matrix with about unit columns."""
    K, n = problem.preconditioner, X.shape[-1]
    active = jnp.broadcast_to(K.active_bands(n), n)
    Z = white_noise(X.shape, X.dtype)
    # Smooth, since instabilities are, and rough noise would cost a stiff energy dearly.
    Z = K.orbitals(Z, X, jnp.zeros_like(X.real[..., 0, :]))
    Z *= K.active_rows(X)
    Z *= jnp.where(active, lax.rsqrt(squared_lengths(Z)), 0)[..., None, :]
    A = hermitian_part(white_noise((*X.shape[:-2], n, n), X.dtype, seed=2))
    return Z, A * (active & active[:, None]) * lax.rsqrt(active.sum().astype(X.real.dtype))


def white_noise(shape: tuple[int, ...], dtype: jnp.dtype, seed: int = 0) -> Array:
    """Return uniform numbers of unit variance that depend on their indices alone.

    So padding and sharding change none of them. `jax.random` also takes far longer to compile.
    """
    if jnp.issubdtype(dtype, jnp.complexfloating):
        real = jnp.finfo(dtype).dtype
        return lax.complex(white_noise(shape, real, seed), white_noise(shape, real, seed + 1))
    bits = jnp.full(shape, (seed + 1) << 24, jnp.uint32)
    for axis in range(len(shape)):
        bits = scramble(bits + lax.broadcasted_iota(jnp.uint32, shape, axis))
    return (bits.astype(dtype) / 2.0**32 - 0.5) * 12**0.5


def scramble(bits: Array) -> Array:
    """Apply Knuth's multiplicative hash twice, with the well-mixed high bits folded in between."""
    bits *= jnp.uint32(2654435761)
    return (bits ^ (bits >> 15)) * jnp.uint32(2654435761)
