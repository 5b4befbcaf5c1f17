"""Evaluate in single precision while the residual is far above that rounding, and then in double.

The orbitals are kept and moved in double precision throughout. Only an exact evaluation can end a
solve, so the minimum is as accurate as ever.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.methods.method import Method
from edft_jax.problem.occupations.state import Occupations
from edft_jax.problem.point import Point, evaluate
from edft_jax.problem.problem import Problem
from edft_jax.support.pytree import replace
from edft_jax.support.rounding import SINGLE_EPS, single_precision

# In single precision, each electron adds a few ulps of a hartree to the residual, in squares. The
# quasi-Newton memory needs differences that lie well above that.
LEAST_ULPS = 200
# A step seldom lowers the residual by more than this factor.
STEEPEST_FALL = 10
# Hard potentials round worse, so single precision also ends after more evaluations than this with
# no progress. Noise sets new records too, so the free energy or residual must fall by its share.
PATIENCE, PROGRESS = 2, (SINGLE_EPS, 0.25)


def evaluate_in_either(
    problem: Problem, method: Method, X: Array, filling: Occupations, is_rough: Array | None
) -> Point:
    """Return the point as the method needs it. Where `is_rough` is None, it is always exact."""

    def in_precision(dtype: np.dtype) -> Point:
        point = method.rounded(problem, evaluate(problem, X.astype(dtype), filling))
        return replace(point, orbitals=None)  # A branch would copy them.

    exact, rough = (partial(in_precision, kind) for kind in (X.dtype, single_precision(X.dtype)))
    point = exact() if is_rough is None else lax.cond(is_rough, rough, exact)
    return replace(point, orbitals=X, is_rough=is_rough)


def is_far(problem: Problem, residual: Array, target: Array) -> Array:
    """Tell whether the point after one with this residual may be rough."""
    noise = LEAST_ULPS * SINGLE_EPS * jnp.sqrt(problem.electrons.sum())
    return residual > jnp.maximum(noise, STEEPEST_FALL * target)
