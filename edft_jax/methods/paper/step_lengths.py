"""Sections 2.2 and 2.5: step lengths from one trial point, on a surface or on a line."""

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.support import shapes
from edft_jax.support.rounding import half_precision

# The trial step is this many times shorter than the last step.
TRIAL_DIVISOR = 10


def trial_steps(previous: Array, least: Array, longest: Array) -> Array:
    """Return (τ_e, σ_e), eq. (28) and eq. (29), but never more than the previous steps."""
    steps = jnp.clip(least / TRIAL_DIVISOR, previous / TRIAL_DIVISOR, previous)
    return jnp.minimum(steps, longest)


@jax.jit
def surface_minimum(slopes: Array, trial_steps: Array, trial_slopes: Array) -> Array:
    """Return the (τ, σ) that minimises eq. (30), p = c₁τ² + c₂σ² + c₃τ + c₄σ + c₅.

    Each argument is a pair, for the orbitals and the occupations. The system of eq. (31) matches A
    and both slopes at the origin, and both slopes at the trial point; A itself only fixes c₅. Along
    an axis without positive curvature the step is infinite, and the caller limits it.

    >>> surface_minimum(jnp.array([-4.0, -1.0]), jnp.ones(2), jnp.array([-2.0, 1.0])).tolist()
    [2.0, 0.5]
    """
    shapes.assert_equal_shape([slopes, trial_steps, trial_slopes])
    rise = trial_slopes - slopes
    return jnp.where(rise > 0, -slopes * trial_steps / rise, jnp.inf)


@jax.jit
def line_minimum(
    value: Array, slope: Array, trial_step: Array, trial_value: Array, trial_slope: Array
) -> Array:
    """Return the minimum of the parabola of eq. (16), through p(0), p′(0) and p(trial_step).

    Where rounding hides the curvature in the values, p′(trial_step) takes the place of the last.
    """
    excess = trial_value - value - slope * trial_step
    visible = abs(excess) > half_precision(excess) * abs(value)
    implied_slope = slope + 2 * excess / trial_step
    return surface_minimum(slope, trial_step, jnp.where(visible, implied_slope, trial_slope))
