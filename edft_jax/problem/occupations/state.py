"""The occupations of one point: what the solver varies, and what the energy sees of that."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import expit

from edft_jax.geometry.occupations import bisect, count, restore_count, wanted_count
from edft_jax.problem.occupations.entropy import interior, proxy
from edft_jax.problem.occupations.filling import fill, search_fermi_level
from edft_jax.problem.occupations.smearing import STEEPNESS, Smearing, scaled_levels
from edft_jax.problem.problem import Problem, total_entropy
from edft_jax.programs.program import program
from edft_jax.sharding.axes import ByBand
from edft_jax.support.checks import COUNT_TOLERANCE
from edft_jax.support.pytree import pytree, replace

# Levels hold a whole count if their weights sum to it within this share.
WHOLE_COUNT = 1e-9
# A gap may be wrong by this many times the residual.
LEVEL_ERROR = 3
# In widths: beyond the first a proxy is whole to rounding. Spare orbitals lie at the second.
FURTHEST, SPARE_LEVEL = 10.0, 1e3


@pytree
class Occupations:
    """With a concave entropy the solver varies the true occupations themselves."""

    is_proxy: ClassVar[bool] = False

    f: ByBand  # In [0, 1].

    @property
    def true(self) -> Array:
        """What the energy and the electron count see."""
        return self.f

    @property
    def slope(self) -> Array:
        """The derivative of `true` by f."""
        return jax.jvp(lambda f: self.at(f).true, (self.f,), (jnp.ones_like(self.f),))[1]

    def at(self, f: Array) -> Self:
        """Return other occupations, under the same rule."""
        return replace(self, f=f)

    def entropy(self, problem: Problem) -> Array:
        """Return S = Σ weight · s."""
        return total_entropy(problem, self.f)

    def reconsidered(self, problem: Problem, levels: Array, residual: Array) -> Self:
        """Return the occupations under the rule that these levels call for."""
        return self

    def has_rule_of(self, other: Self) -> Array:
        """Where the rule changes, the true occupations jump."""
        return jnp.array(True)

    def refilled(self, problem: Problem, e: Array, width: Array, mu: Array) -> tuple[Self, Array]:
        """Return the occupations for new eigenvalues e of η, and the e that gives them."""
        return self.at(fill(problem, e, width, self.f, mu)[0]), e


@pytree
class SmearedOccupations(Occupations):
    """With cold or Methfessel-Paxton smearing, f is a proxy for the true occupations.

    Across a gap, those sum to the electron count only with μ at a band's edge, or at several μ.
    There the proxy is used as it is, which puts μ in the gap.
    """

    is_proxy: ClassVar = True

    smearing: Smearing
    gapless: Array  # For each electron count: whether the smearing's own occupations are in use.

    @property
    def true(self) -> Array:
        return jnp.where(self._is_smeared, self.smearing.occupation(scaled_levels(self.f)), self.f)

    def entropy(self, problem: Problem) -> Array:
        own = self.smearing.entropy(scaled_levels(self.f))
        s = jnp.where(self._is_smeared, own, proxy(interior(self.f)))
        return jnp.sum(problem.weights[..., None] * s)

    def smeared_only_if(self, condition: Array) -> Self:
        """Return the occupations with the proxy taken as it is, unless the condition holds."""
        return replace(self, gapless=self.gapless & condition)

    def reconsidered(self, problem: Problem, levels: Array, residual: Array) -> Self:
        """The rule changes only once the levels leave no doubt."""
        T, doubt = problem.temperature, LEVEL_ERROR * residual
        opens, closes = self.smearing.open_gap * T + doubt, self.smearing.closed_gap * T - doubt
        gap = whole_gap(problem.weights, wanted_count(problem), levels)
        return replace(self, gapless=(T > 0) & ~(gap > jnp.where(self.gapless, opens, closes)))

    def has_rule_of(self, other: Self) -> Array:
        return jnp.all(self.gapless == other.gapless)

    def refilled(self, problem: Problem, e: Array, width: Array, mu: Array) -> tuple[Self, Array]:
        # The width damps the response near μ but not where the occupations overshoot, which could
        # turn the count's slope round. So keep the proxy's sum first, then move μ with no width.
        kept = jnp.where(self.gapless, count(problem, self.f), wanted_count(problem))
        at_own_sum = replace(problem, electrons=kept.reshape(problem.electrons.shape))
        f, mu = fill(at_own_sum, e, width, self.f, mu)
        shifted = self.at(f).shifted_to_count(problem, e + width * (f - 0.5), mu)
        return shifted, e - width * (shifted.f - f)

    def shifted_to_count(self, problem: Problem, levels: Array, mu: Array | float) -> Self:
        """Where there is no gap, move μ until the true occupations sum to the count."""

        def counted(f: Array) -> tuple[Array, Array]:
            return self.at(f).true, self.at(f).slope

        f, _ = search_fermi_level(problem, levels, 0 * problem.temperature, self.f, mu, counted)
        return self.at(jnp.where(self.gapless, f, self.f))

    @property
    def _is_smeared(self) -> Array:
        return self.gapless & (self.f > 0) & (self.f < 1)


def feasible_start(problem: Problem, f: Array) -> Occupations:
    """Bring a start's occupations to the electron count."""
    restored = restore_count(problem, f)
    if not isinstance(smearing := problem.entropy, Smearing):
        return Occupations(restored)
    T, wanted = problem.temperature, wanted_count(problem)
    x = jnp.where(problem.preconditioner.active_bands(f.shape[-1]), scaled_levels(f), SPARE_LEVEL)
    has_count = abs(count(problem, f) - wanted) <= COUNT_TOLERANCE * wanted
    gapless = (T > 0) & ~(has_count & (whole_gap(problem.weights, wanted, x) > smearing.closed_gap))
    start = SmearedOccupations(jnp.where(gapless, f, restored), smearing, gapless)
    return start.shifted_to_count(problem, T * x, 0)


def as_solved(
    entropy: Any, temperature: Array, true: Array, levels: Array, fermi_level: Array
) -> Occupations:
    """Recover what the solver varied from a result's arrays. The levels tell which branch holds."""
    if not isinstance(entropy, Smearing):
        return Occupations(true)
    shared = tuple(range(fermi_level.ndim, levels.ndim))
    x = (levels - jnp.expand_dims(fermi_level, shared)) / jnp.where(temperature > 0, temperature, 1)
    x = x.clip(-FURTHEST, FURTHEST)

    def misfit(expected: Array) -> Array:
        return abs(expected - true).sum(shared, keepdims=True)

    gapless = (misfit(entropy.occupation(x)) < misfit(expit(-STEEPNESS * x))) & (temperature > 0)
    ends = jnp.array([-FURTHEST, *entropy.turning_points, FURTHEST], x.dtype)
    branch = jnp.sum(x[..., None] > ends[1:-1], -1)
    # The occupation rises on the first branch, and each turning point reverses that.
    sign = 1 - 2 * (branch % 2)
    x = bisect(lambda x: sign * (entropy.occupation(x) - true), ends[branch], ends[branch + 1])
    f = jnp.where(gapless & (true != 0) & (true != 1), expit(-STEEPNESS * x), true.clip(0, 1))
    return SmearedOccupations(f, entropy, gapless)


def whole_gap(weights: Array, wanted: Array, x: Array) -> Array:
    """Return the gap above the levels that each count fills, or 0 if it fills one in part."""
    weights = jnp.broadcast_to(weights[..., None], x.shape)
    x, weights = lax.sort_key_val(x.reshape(wanted.size, -1), weights.reshape(wanted.size, -1))
    below = jnp.pad(jnp.cumsum(weights, 1), ((0, 0), (1, 0)))
    is_whole = abs(below - wanted.reshape(-1, 1)) <= WHOLE_COUNT * wanted.reshape(-1, 1)
    gaps = jnp.diff(x, prepend=-jnp.inf, append=jnp.inf)
    return jnp.max(gaps, 1, where=is_whole, initial=0).reshape(wanted.shape)


def solver_occupations(problem: Problem, result: Any) -> Any:
    """Return a result's occupations as the solver varies them."""
    if not isinstance(problem.entropy, Smearing):
        return result.occupations
    arrays = problem.temperature, result.occupations, result.solver_levels, result.fermi_level
    return _proxy_occupations(problem.entropy, *jax.device_get(arrays))


@program()
def _proxy_occupations(smearing: Smearing, *arrays: Array) -> Array:
    return as_solved(smearing, *arrays).f
