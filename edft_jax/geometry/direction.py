"""The steepest feasible direction for the occupations, and how far it may be followed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.occupations import count, restore_count, shared_axes, weighted_mean
from edft_jax.problem import Problem


@jax.jit
def feasible_direction(
    problem: Problem, f: Array, gradient: Array, mobility: Array | float = 1.0
) -> Array:
    """Return the y nearest to −mobility · gradient that keeps the count and leaves no bound.

    `gradient` is ∂A/∂f over the block's weight, and distance is Σ weight · y² / mobility. The
    solution of this quadratic programme is a clipped shift, with one multiplier μ for each count.
    """
    axes = shared_axes(problem)

    def clipped(mu: Array) -> Array:
        y = mobility * (mu - gradient)
        return jnp.where((f <= 0) & (y < 0) | (f >= 1) & (y > 0), 0, y)

    low, high = gradient.min(axes, keepdims=True), gradient.max(axes, keepdims=True)
    y = clipped(bisect(lambda mu: count(problem, clipped(mu)), low, high))
    # μ is rounded like the gradient, which near a minimum is far larger than y.
    shares = mobility * (y != 0)
    y -= shares * weighted_mean(problem, y / mobility, shares)
    rounding = 4 * jnp.finfo(f.dtype).eps * mobility * abs(gradient)
    return jnp.where(abs(y) > rounding * ((f <= 0) | (f >= 1)), y, 0)


@jax.jit
def largest_step(f: Array, y: Array) -> Array:
    """Return the largest σ with 0 ≤ f + σy ≤ 1; infinite if y is zero."""
    return _steps_to_bounds(f, y).min()


def advance(problem: Problem, f: Array, y: Array, sigma: Array) -> Array:
    """Return f + σy. An occupation that reaches a bound lands on it exactly."""
    arrived = sigma >= _steps_to_bounds(f, y) * (1 - 100 * jnp.finfo(f.dtype).eps)
    return restore_count(problem, jnp.where(arrived, y > 0, f + sigma * y))


def bisect(increasing: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Find where each entry of an increasing function crosses zero, to rounding."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = increasing(middle) < 0
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    return lax.fori_loop(0, jnp.finfo(low.dtype).bits, halve, (low, high))[1]


def _steps_to_bounds(f: Array, y: Array) -> Array:
    return jnp.where(y == 0, jnp.inf, jnp.where(y > 0, 1 - f, f) / abs(y))
