"""Section 2.4: the steepest feasible direction for the occupations, and how far it reaches."""

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.occupations import bisect, count, restore_count, shared_axes, weighted_mean
from edft_jax.problem.problem import Problem
from edft_jax.support import shapes
from edft_jax.support.rounding import FEW_ULPS, PRODUCT_ULPS, eps


@jax.jit
def feasible_direction(
    problem: Problem, f: Array, gradient: Array, mobility: Array | float = 1.0
) -> Array:
    """Solve eq. (27): the y nearest to −mobility · gradient that keeps the count and the bounds.

    `gradient` is ∂A/∂f over the block's weight, and distance is Σ weight · y² / mobility. The
    solution of this quadratic programme is a clipped shift, with one multiplier μ for each count.
    """
    shapes.assert_equal_shape([f, gradient])
    axes = shared_axes(problem)

    def clipped(mu: Array) -> Array:
        y = mobility * (mu - gradient)
        return jnp.where((f <= 0) & (y < 0) | (f >= 1) & (y > 0), 0, y)

    low, high = gradient.min(axes, keepdims=True), gradient.max(axes, keepdims=True)
    y = clipped(bisect(lambda mu: count(problem, clipped(mu)), low, high))
    # μ is rounded like the gradient, which near a minimum is far larger than y.
    shares = mobility * (y != 0)
    y -= shares * weighted_mean(problem, y / mobility, shares)
    rounding = FEW_ULPS / 2 * eps(f) * mobility * abs(gradient)
    return jnp.where(abs(y) > rounding * ((f <= 0) | (f >= 1)), y, 0)


@jax.jit
def largest_step(f: Array, y: Array) -> Array:
    """Return σ_M, the largest σ with 0 ≤ f + σy ≤ 1; infinite if y is zero."""
    return _steps_to_bounds(f, y).min()


def move_occupations(problem: Problem, f: Array, y: Array, sigma: Array) -> Array:
    """Return f + σy. An occupation that reaches a bound lands on it exactly."""
    arrived = sigma >= _steps_to_bounds(f, y) * (1 - PRODUCT_ULPS * eps(f))
    return restore_count(problem, jnp.where(arrived, y > 0, f + sigma * y))


def _steps_to_bounds(f: Array, y: Array) -> Array:
    return jnp.where(y == 0, jnp.inf, jnp.where(y > 0, 1 - f, f) / abs(y))
