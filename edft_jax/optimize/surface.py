"""Step lengths from one trial point: the paper's quadratic surface, and its line search."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.jit
def surface_minimum(slopes: Array, trial_steps: Array, trial_slopes: Array) -> Array:
    """Return the (τ, σ) that minimises p = c₁τ² + c₂σ² + c₃τ + c₄σ + c₅.

    Each argument is a pair, for the orbitals and the occupations. The five equations match A and
    both slopes at the origin, and both slopes at the trial point; A itself only fixes c₅. Along
    an axis without positive curvature the step is infinite, and the caller limits it.

    >>> surface_minimum(jnp.array([-4.0, -1.0]), jnp.ones(2), jnp.array([-2.0, 1.0])).tolist()
    [2.0, 0.5]
    """
    rise = trial_slopes - slopes
    return jnp.where(rise > 0, -slopes * trial_steps / rise, jnp.inf)


@jax.jit
def line_minimum(
    value: Array, slope: Array, trial_step: Array, trial_value: Array, trial_slope: Array
) -> Array:
    """Return the minimum of the parabola through p(0), p′(0) and p(trial_step).

    Where rounding hides the curvature in the values, p′(trial_step) takes the place of the last.
    """
    excess = trial_value - value - slope * trial_step
    visible = abs(excess) > jnp.finfo(excess.dtype).eps ** 0.5 * abs(value)
    implied_slope = slope + 2 * excess / trial_step
    return surface_minimum(slope, trial_step, jnp.where(visible, implied_slope, trial_slope))
