"""From levels to occupations, for any concave entropy, and back to the Fermi level."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit

from edft_jax.geometry.occupations import (
    count,
    restore_count,
    shared_axes,
    wanted_count,
    weighted_mean,
)
from edft_jax.problem.occupations.entropy import interior, slope, slope_and_curvature
from edft_jax.problem.occupations.pinned import Pinned
from edft_jax.problem.problem import Problem
from edft_jax.sharding.kernels import replicate
from edft_jax.support.rounding import FACTORISATION_ULPS, FEW_ULPS, TINY, eps

# Both searches fall back on bisection, which exhausts a double well within this.
MAX_ITERATIONS = 200
# Newton's method can cycle across the kinks of f(μ), so after this many steps it alternates with
# bisection.
PLAIN_NEWTON_STEPS = 8
# Newton's method doubles the digits, so a relative step below eps to this power is the last.
LAST_NEWTON_STEP = 0.6
# In units of eps: with less fractional charge than this, μ is taken to lie in a gap.
GAPPED_ULPS = 1e4
# Each pass limits the orbitals' shares in μ by the μ of the pass before.
FERMI_PASSES = 3


def depth_below_mu(problem: Problem, f: Array, width: Array) -> Array:
    """Return w (f − ½) − T s′(f): how far below μ a level must lie to be filled to f."""
    return width * (f - 0.5) - problem.temperature * slope(problem.entropy, f)


def susceptibility(problem: Problem, f: Array, width: Array) -> Array:
    """Return df/dμ, which is zero for a full or empty orbital."""
    if isinstance(problem.entropy, Pinned):
        return jnp.zeros_like(f)
    _, curvature = slope_and_curvature(problem.entropy, f)
    return jnp.where((f > 0) & (f < 1), 1 / (width - problem.temperature * curvature), 0)


def fill(
    problem: Problem, e: Array, width: Array, guess: Array, mu: Array | float = 0
) -> tuple[Array, Array]:
    """Return the feasible f that minimises Σ e f − T s(f) + (w/2)(f − ½)², and its multiplier μ.

    The width w makes the answer unique and continuous in e, even at T = 0. The search starts
    from the occupations `guess` and from `mu`.
    """
    if isinstance(problem.entropy, Pinned):
        f = problem.entropy.like(e)
        return f, implied_fermi_level(problem, e, f, width)
    f, mu = search_fermi_level(problem, e, width, guess, mu, lambda f: (f, jnp.ones_like(f)))
    return restore_count(problem, f), mu


def search_fermi_level(
    problem: Problem,
    e: Array,
    width: Array,
    guess: Array,
    mu: Array | float,
    counted: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """Find f and a μ at which the count rises. `counted(f)` gives its terms, and their slopes."""
    # Each device searches by itself, or all would wait for each other hundreds of times.
    e, guess = replicate((e, guess))
    axes = shared_axes(problem)
    wanted = wanted_count(problem)
    limits = depth_below_mu(problem, jnp.arange(2, dtype=e.dtype), width)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return ~carry[-1].all() & (carry[0] < MAX_ITERATIONS)

    def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        iteration, f, mu, low, high, _ = carry
        f = _occupy(problem, mu - e, width, limits, f)
        held, held_by_f = counted(f)
        excess = count(problem, held) - wanted
        low, high = jnp.where(excess < 0, mu, low), jnp.where(excess > 0, mu, high)
        better = mu - excess / count(problem, held_by_f * susceptibility(problem, f, width))
        is_newtons_turn = (iteration < PLAIN_NEWTON_STEPS) | (iteration % 2 == 1)
        trusted = (better > low) & (better < high) & is_newtons_turn
        resolution = 2 * eps(e) * abs(mu)
        done = ~(abs(excess) > FEW_ULPS * eps(e) * wanted) | (abs(better - mu) <= resolution)
        done |= high - low <= resolution
        mu = jnp.where(done, mu, jnp.where(trusted, better, (low + high) / 2))
        return replicate((iteration + 1, f, mu, low, high, done))

    low = e.min(axes, keepdims=True) + limits[0]
    high = e.max(axes, keepdims=True) + limits[1]
    mu = jnp.clip(mu, low, high)
    start: tuple[Array, ...] = (jnp.int32(0), guess, mu, low, high, jnp.zeros(mu.shape, bool))
    _, f, mu, *_ = lax.while_loop(unfinished, newton, start)
    return f, mu


def filled_to(problem: Problem, depth: Array, width: Array, guess: Array) -> Array:
    """Return the occupations of levels that lie this far below μ, whatever their count."""
    limits = depth_below_mu(problem, jnp.arange(2, dtype=depth.dtype), width)
    return _occupy(problem, *replicate((depth, width, limits, guess)))


def implied_fermi_level(problem: Problem, e: Array, f: Array, width: Array) -> Array:
    """Return the μ at which `fill` gives about f: exact to first order, or the middle of a gap."""
    axes = shared_axes(problem)
    implied, chi = e + depth_below_mu(problem, f, width), susceptibility(problem, f, width)
    low, high = implied.min(axes, keepdims=True), implied.max(axes, keepdims=True)
    if isinstance(problem.entropy, Pinned):  # The highest level that holds any charge.
        return jnp.where(f > 0, implied, low).max(axes, keepdims=True)
    floor = jnp.where(f > 0.5, implied, low).max(axes, keepdims=True)
    ceiling = jnp.where(f > 0.5, high, implied).min(axes, keepdims=True)
    room = f * (1 - f)

    def average(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        mu = weighted_mean(problem, implied, lax.stop_gradient(carry[1]))
        # An occupation can change by no more than its distance to 0 or 1, whatever df/dμ says.
        spare = jnp.where(mu > implied, 1 - f, f)
        return mu, chi * spare / (spare + chi * abs(mu - implied) + TINY)

    mu, _ = lax.fori_loop(0, FERMI_PASSES, average, (low, chi * room))
    fractional = count(problem, room) > GAPPED_ULPS * eps(f)
    return jnp.where(fractional, mu, (floor + ceiling) / 2)


def fermi_level(problem: Problem, f: Array, levels: Array, multiplier: Array) -> Array:
    """At T = 0 any μ in a gap keeps the count; the convention is the top filled level."""
    if problem.reservoir is not None:
        return jnp.asarray(problem.reservoir.fermi_level, f.dtype)
    axes = shared_axes(problem)
    rounding = FACTORISATION_ULPS * eps(f)
    top = jnp.where(f > 0.5, levels, levels.min(axes, keepdims=True)).max(axes, keepdims=True)
    gapped = (problem.temperature == 0) & (count(problem, f * (1 - f)) < rounding)
    return jnp.where(gapped, top, multiplier).reshape(problem.electrons.shape)


def occupation_residuals(
    problem: Problem, levels: Array, f: Array, mu: Array, width: Array
) -> Array:
    """Return how far each occupation is from stationary, as an energy.

    That is the least, over moves δ of f, of max(w·δ, |∂A/∂f − μ| left after the move). So a
    level in an entropy's steep tail counts by the charge at stake, not by its slope.
    """
    if isinstance(problem.entropy, Pinned):
        return jnp.zeros_like(f)

    def driving_force(f: Array) -> Array:
        return mu - levels + problem.temperature * slope(problem.entropy, f)

    direction = jnp.sign(driving_force(f))
    digits = np.finfo(f.dtype).precision
    moves = np.append(0, np.logspace(-digits, 0, digits + 1)).astype(f.dtype)
    moves = moves.reshape(-1, *(1,) * f.ndim)
    room = jnp.where(direction > 0, 1 - f, f)
    left = jnp.maximum(
        width * moves, direction * driving_force(jnp.clip(f + direction * moves, 0, 1))
    )
    return jnp.minimum(left.min(0), width * room)


def _occupy(problem: Problem, depth: Array, width: Array, limits: Array, guess: Array) -> Array:
    """Solve depth_below_mu(f) = depth for each orbital, within [0, 1]."""
    T, ulp = problem.temperature, eps(depth)
    settled = (depth <= limits[0]) | (depth >= limits[1]) | (T == 0)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return ~carry[-1] & (carry[0] < MAX_ITERATIONS)

    def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        iteration, f, low, high, _ = carry
        first, second = slope_and_curvature(problem.entropy, f)
        change = (depth - width * (f - 0.5) + T * first) / (width - T * second)
        low, high = jnp.where(change > 0, f, low), jnp.where(change < 0, f, high)
        # Near a bound the cost is logarithmic, so long steps are taken in logit(f).
        relative = change / (f * (1 - f))
        better = jnp.where(abs(relative) < 1, f + change, jax.nn.sigmoid(logit(f) + relative))
        done = settled | ~(abs(change) > ulp) & (abs(relative) < 1) | (high - low <= 2 * ulp)
        done |= abs(relative) < ulp**LAST_NEWTON_STEP
        trusted = done | (better > low) & (better < high)
        f = jnp.where(trusted, better, jax.nn.sigmoid((logit(low) + logit(high)) / 2))
        return replicate((iteration + 1, interior(f), low, high, done.all()))

    low, high = interior(jnp.zeros_like(depth)), interior(jnp.ones_like(depth))
    start: tuple[Array, ...] = (jnp.int32(0), interior(guess), low, high, jnp.all(settled))
    f = lax.while_loop(unfinished, newton, start)[1]
    f = jnp.where(T == 0, 0.5 + depth / width, f)
    return jnp.where(depth <= limits[0], 0, jnp.where(depth >= limits[1], 1, f))
