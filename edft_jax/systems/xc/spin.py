"""Spin densities, made safe for derivatives of every order where they vanish."""

import jax.numpy as jnp
from jax import Array

from edft_jax.support.rounding import FEW_ULPS, eps


def both_spins(values: Array) -> Array:
    return values[0] + values[-1]


def with_cube_root(n: Array) -> tuple[Array, Array, Array]:
    """Return where n counts, n with a harmless stand-in elsewhere, and the cube root of that."""
    present = n > FEW_ULPS / 2 * eps(n)
    n = jnp.where(present, n, 1)
    return present, n, jnp.exp(jnp.log(n) / 3)


def safe_root(square: Array) -> Array:
    """Return the square root of a dimensionless square, rounded off at zero."""
    return jnp.sqrt(square + eps(square) ** 2)
