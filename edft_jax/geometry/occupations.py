"""Occupations in [0, 1] whose weighted sum is the electron count."""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.support.rounding import FEW_ULPS, eps
from edft_jax.support.shapes import Shape


class Constraints(Protocol):
    """What the feasible occupations depend on. A `Problem` has all of it."""

    @property
    def electrons(self) -> Array: ...
    @property
    def weights(self) -> Array: ...
    @property
    def shape(self) -> Shape: ...
    @property
    def preconditioner(self) -> Any: ...


def shared_axes(problem: Constraints) -> tuple[int, ...]:
    """Return the axes of f along which orbitals share one electron count."""
    return tuple(range(problem.electrons.ndim, problem.weights.ndim + 1))


def count(problem: Constraints, f: Array) -> Array:
    """Return Σ weight · f for each electron count, shaped to broadcast against f."""
    return jnp.sum(problem.weights[..., None] * f, shared_axes(problem), keepdims=True)


def wanted_count(problem: Constraints) -> Array:
    """Return the electron counts, shaped to broadcast against f."""
    return jnp.expand_dims(problem.electrons, shared_axes(problem))


def weighted_mean(problem: Constraints, values: Array, shares: Array) -> Array:
    """Average values over each electron count's orbitals; zero where no orbital has a share."""
    total = count(problem, shares)
    return count(problem, shares * values) / jnp.where(total > 0, total, 1)


def paper_start(problem: Constraints) -> Array:
    """Return eq. (37): fᵢ = N/n + (Δ/2)(n + 1 − 2i)/(n + 1), with Δ = min(N/n, 1 − N/n)."""
    n = problem.shape[-1]
    ones = jnp.ones((*problem.weights.shape, n), problem.weights.dtype)
    mean = jnp.minimum(wanted_count(problem) / count(problem, ones), 1)
    ramp = (n + 1 - 2 * jnp.cumsum(ones, -1)) / (n + 1)
    return mean + jnp.minimum(mean, 1 - mean) / 2 * ramp


def restore_count(problem: Constraints, f: Array) -> Array:
    """Bring f to the electron count, by scaling the electrons or the holes."""
    f = jnp.clip(f, 0, 1)
    missing = wanted_count(problem) - count(problem, f)
    # A small error goes to the fractional orbitals, so that full and empty ones stay so.
    room, holes = f * (1 - f), (1 - f) * problem.preconditioner.active_bands(f.shape[-1])
    room = jnp.where(count(problem, room) >= abs(missing), room, jnp.where(missing > 0, holes, f))
    total = count(problem, room)
    rounding = FEW_ULPS * eps(f) * wanted_count(problem)
    share = jnp.where(abs(missing) > rounding, missing, 0) / jnp.where(total > 0, total, 1)
    return jnp.clip(f + share * room, 0, 1)


def bisect(increasing: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Find where each entry of an increasing function crosses zero, to rounding."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = increasing(middle) < 0
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    return lax.fori_loop(0, jnp.finfo(low.dtype).bits, halve, (low, high))[1]
