"""Keep the electron count, also where it is the sum of a smearing's true occupations.

For a concave entropy, each function here is just `fill` or `restore_count`. See `smearing.py`.
"""

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.occupations import count, restore_count, wanted_count
from edft_jax.problem.filling import fill
from edft_jax.problem.point import Point
from edft_jax.problem.problem import Problem
from edft_jax.problem.smearing import Smearing, scaled_levels
from edft_jax.support.checks import COUNT_TOLERANCE
from edft_jax.support.pytree import replace

# Levels hold a whole count if their weights sum to it within this share.
WHOLE_COUNT = 1e-9
# A gap may be wrong by this many times the residual.
LEVEL_ERROR = 3
# In widths: where spare orbitals lie, out of any shift's reach.
SPARE_LEVEL = 1e3


def feasible_start(problem: Problem, f: Array) -> tuple[Array, Array | None]:
    """Bring a start's occupations to the electron count. Return `gapless` too."""
    restored = restore_count(problem, f)
    if not isinstance(problem.entropy, Smearing):
        return restored, None
    T, wanted = problem.temperature, wanted_count(problem)
    x = jnp.where(problem.preconditioner.active_bands(f.shape[-1]), scaled_levels(f), SPARE_LEVEL)
    has_count = abs(count(problem, f) - wanted) <= COUNT_TOLERANCE * wanted
    gapless = (T > 0) & ~(has_count & _has_gap(problem, x, problem.entropy.closed_gap))
    shifted, _ = fill(problem, T * x, jnp.zeros_like(T), f, 0, gapless)
    return jnp.where(gapless, shifted, restored), gapless


def next_gapless(problem: Problem, point: Point) -> Array | None:
    """Decide anew from a point's levels, if they leave no doubt."""
    if point.gapless is None or not isinstance(smearing := problem.entropy, Smearing):
        return None
    T, doubt = problem.temperature, LEVEL_ERROR * point.residual
    least = jnp.where(point.gapless, smearing.open_gap * T + doubt, smearing.closed_gap * T - doubt)
    return (T > 0) & ~_has_gap(problem, point.levels, least)


def refill(problem: Problem, e: Array, point: Point, gapless: Array | None) -> tuple[Array, Array]:
    """Return the occupations for a new e near a point, and the e that gives them."""
    w, f, mu = point.width, point.occupations, point.fermi_level
    if gapless is None:
        return fill(problem, e, w, f, mu)[0], e
    # The width damps the response near μ but not where the occupations overshoot, which could turn
    # the count's slope round. So keep the proxy's own sum first, and then move μ with no width.
    kept = jnp.where(gapless, count(problem, f), wanted_count(problem))
    f, mu = fill(replace(problem, electrons=kept.reshape(problem.electrons.shape)), e, w, f, mu)
    shifted, _ = fill(problem, e + w * (f - 0.5), 0 * w, f, mu, gapless)
    shifted = jnp.where(gapless, shifted, f)
    return shifted, e - w * (shifted - f)


def _has_gap(problem: Problem, x: Array, least: Array | float) -> Array:
    """Tell for each electron count whether it fills the lowest levels, up to a gap this wide."""
    return whole_gap(problem.weights, wanted_count(problem), x) > least


def whole_gap(weights: Array, wanted: Array, x: Array) -> Array:
    """Return the gap above the levels that each count fills, or 0 if it fills one in part."""
    weights = jnp.broadcast_to(weights[..., None], x.shape)
    x, weights = lax.sort_key_val(x.reshape(wanted.size, -1), weights.reshape(wanted.size, -1))
    below = jnp.pad(jnp.cumsum(weights, 1), ((0, 0), (1, 0)))
    is_whole = abs(below - wanted.reshape(-1, 1)) <= WHOLE_COUNT * wanted.reshape(-1, 1)
    gaps = jnp.diff(x, prepend=-jnp.inf, append=jnp.inf)
    return jnp.max(gaps, 1, where=is_whole, initial=0).reshape(wanted.shape)
