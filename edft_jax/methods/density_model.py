"""The default where every orbital is carried, as in a molecule: minimise a model, then check it.

The energy is nearly quadratic in the density matrix P = X diag(f) X†, and its gradient is H. So
the pairs (P, H) seen so far, rejected ones included, give a model that stays true however the
orbitals turn (the idea of Høst et al.'s augmented Roothaan-Hall method). `LBFGS` minimises it
with the exact constraints and entropy, so that the many short steps along curved valleys are taken
where evaluations are cheap. A cubic term keeps the step where the model holds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.stiefel import dagger, hermitian_part
from edft_jax.methods.lbfgs.method import LBFGS
from edft_jax.methods.method import Method, Move
from edft_jax.methods.nudge import nudge_angle, white_noise
from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.point import Point
from edft_jax.problem.problem import Problem
from edft_jax.problem.start import Nudge, Start
from edft_jax.support.pytree import pytree, replace, select
from edft_jax.support.rounding import energy_rounding, eps, half_precision

# The history is as long as this many numbers allow, within these limits.
HISTORY_NUMBERS, SHORTEST_HISTORY, LONGEST_HISTORY = 2**23, 8, 24
# In units of the width: the curvature assumed in new directions, and the cubic coefficient.
PRIOR_CURVATURE = 0.25
FIRST_CUBIC, LEAST_CUBIC = 0.5, 0.015
# The model is minimised to this share of the present residual, or for this many evaluations.
MODEL_ACCURACY, MODEL_EVALUATIONS = 0.03, 60
# Each rejection at least doubles the cubic term, so by now the step is all but zero.
REJECTIONS_TO_FAIL = 20
# The trust-region rule. If a step gains more than the first share of what the model predicted, the
# cubic term is divided by `EASING`; if less than the second, it is raised within `RAISING`.
GOOD_RATIO, POOR_RATIO = 0.7, 0.1
EASING, RAISING = 3, (2, 10)
# In units of eps |H|: the rounding of a change of A by the trapezoid rule.
TRAPEZOID_ULPS = 30
# A secant of unit length is wrong by this share, and a shorter one by less in proportion.
SECANT_ERROR = 0.01


@pytree
class _Model(SystemEnergy):
    """E − E₀ = H·d + ½ d·K d + (cubic/3) |d|³, with d = P − P₀ and K = prior + rowsᵀ core rows."""

    P: Array
    H: Array
    rows: Array
    core: Array
    prior: Array
    cubic: Array
    weights: Array

    def __call__(self, X: Array, f: Array) -> Array:
        d = self.density(X, f) - self.P
        along = self.rows @ d
        quadratic = self.prior * d @ d + along @ self.core @ along
        return self.H @ d + quadratic / 2 + self.cubic / 3 * _cubed_length(d)

    def density(self, X: Array, f: Array) -> Array:
        return _density(self.weights, X, f)


@pytree
class _State:
    seen: Array  # Rows (P, H), newest first.
    known: Array
    cubic: Array  # Over the width.
    predicted: Array  # The change of A that the model gave for the point asked for.
    rejections: Array
    nudge: Nudge
    is_noise: Array  # Whether the step is mostly the nudge.


@dataclass(frozen=True)
class DensityModel(Method):
    """For square X, and an energy that depends on X diag(f) X† alone."""

    # `solve.loop.last_point`, which drives the inner method as the loop drives this one.
    minimise: Callable[[Problem, Method, Array, int], Point]
    work = 4  # Each step is a whole solve of the model.

    def init(self, problem: Problem, X: Array, f: Array) -> _State:
        size = _density(problem.weights, X, f).size
        k = min(max(HISTORY_NUMBERS // size, SHORTEST_HISTORY), LONGEST_HISTORY)
        seen, zero = jnp.zeros((k, 2, size), f.dtype), jnp.zeros((), f.dtype)
        known, cubic, nudge = jnp.zeros(k, bool), zero + FIRST_CUBIC, problem.start.nudge
        return _State(seen, known, cubic, zero, jnp.int32(0), nudge, jnp.array(False))

    def step(self, problem: Problem, state: _State, current: Point, trial: Point) -> Move:
        first, finite = jnp.isinf(current.free_energy), jnp.isfinite(trial.free_energy)
        old, new = _pair(problem, current), _pair(problem, trial)
        change, rounding = _change(problem, current, trial, old, new)
        accepted = finite & (first | state.is_noise | (change <= rounding))
        cubic = _adapt(state, change, trial.width * _cubed_length(new[0] - old[0]) / 3)
        is_uninformative = first | state.is_noise | (-state.predicted <= rounding) & accepted
        cubic = jnp.where(is_uninformative, state.cubic, cubic)

        point, here = select(accepted, (trial, new), (current, old))
        seen = jnp.concatenate([new[None], state.seen[:-1]])
        known = jnp.concatenate([finite[None], state.known[:-1]])
        prior = PRIOR_CURVATURE * point.width
        rows, core = _curvature((seen - here) * known[:, None, None], prior)
        # The nudge is a random field, which turns orbitals by about its size over the width.
        angle, is_noise = nudge_angle(problem, state.nudge, point, point.residual / point.width)
        size, shape = jnp.where(first, angle * point.width, 0), point.h.shape
        H = here[1] + size / shape[-1] ** 0.5 * white_noise(shape, size.dtype).ravel()
        model = _Model(here[0], H, rows, core, prior, cubic * point.width, problem.weights)
        start = Start(point.orbitals, point.occupations, nudge=None)
        cheap = replace(problem, energy=model, start=start)
        tolerance = MODEL_ACCURACY * jnp.maximum(point.residual, size)
        best = self.minimise(cheap, LBFGS(), tolerance, MODEL_EVALUATIONS)

        predicted = best.energy - problem.temperature * (best.entropy - point.entropy)
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        state = _State(seen, known, cubic, predicted, rejections, state.nudge, first & is_noise)
        X, failed = best.orbitals, rejections >= REJECTIONS_TO_FAIL
        return Move(state, X, best.filling, accepted, jnp.array(False), failed, state.is_noise)


def _change(
    problem: Problem, current: Point, trial: Point, old: Array, new: Array
) -> tuple[Array, Array]:
    """Return the change of A, and its rounding. A tiny one comes from the trapezoid rule."""
    size = jnp.linalg.norm(old[1])
    change = trial.free_energy - current.free_energy
    by_slopes = (old[1] + new[1]) @ (new[0] - old[0]) / 2
    by_slopes -= problem.temperature * (trial.entropy - current.entropy)
    visible = abs(change) > energy_rounding(abs(current.energy) + size)
    return jnp.where(visible, change, by_slopes), TRAPEZOID_ULPS * eps(size) * size


def _adapt(state: _State, change: Array, unit_cost: Array) -> Array:
    """Ease the cubic term after a well predicted step, and raise it after a poor one."""
    ratio = change / (state.predicted - state.cubic * unit_cost)
    needed = jnp.nan_to_num((change - state.predicted) / unit_cost)
    raised = jnp.clip(needed, RAISING[0] * state.cubic, RAISING[1] * state.cubic)
    eased = jnp.maximum(state.cubic / EASING, LEAST_CUBIC)
    return jnp.where(ratio > GOOD_RATIO, eased, jnp.where(ratio > POOR_RATIO, state.cubic, raised))


def _curvature(secants: Array, prior: Array) -> tuple[Array, Array]:
    """Return the rows and core of a symmetric K that fits the secants, the newest exactly."""
    Q, KQ = _orthonormalised(secants)
    products = KQ @ Q.T
    inside = jnp.triu(products) + jnp.triu(products, 1).T
    # As in BFGS, a coupling to unexplored directions implies some curvature along them.
    values, vectors = jnp.linalg.eigh(inside)
    outside = (vectors / (abs(values) + prior)) @ vectors.T
    one = jnp.eye(len(Q), dtype=Q.dtype)
    core = jnp.block([[inside - prior * one, one], [one, outside]])
    return jnp.concatenate([Q, KQ - products @ Q]), core


def _orthonormalised(secants: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on the changes of P, and alike on those of H. Dependent rows become zero."""
    noise = math.sqrt(half_precision(secants))

    def add(i: Array, done: Array) -> Array:
        pair, length = secants[i], jnp.linalg.norm(secants[i, 0])
        for _ in range(2):
            pair -= jnp.tensordot(done[:, 0] @ pair[0], done, 1)
        left = jnp.linalg.norm(pair[0])
        # A secant is wrong in proportion to its length squared, which must not swamp what is new.
        useful = left > length * (noise + SECANT_ERROR * jnp.minimum(length, 1))
        return done.at[i].set(jnp.where(useful, pair / left, 0))

    done = lax.fori_loop(0, len(secants), add, jnp.zeros_like(secants))
    return done[:, 0], done[:, 1]


def _pair(problem: Problem, point: Point) -> Array:
    X = point.orbitals
    H = _vector(problem.weights, X @ hermitian_part(point.h) @ dagger(X))
    return jnp.stack([_density(problem.weights, X, point.occupations), H])


def _density(weights: Array, X: Array, f: Array) -> Array:
    return _vector(weights, (X * f[..., None, :]) @ dagger(X))


def _vector(weights: Array, A: Array) -> Array:
    """Flatten Hermitian blocks to real numbers, whose dot product is Σ weight · tr(AB)."""
    return jnp.ravel(jnp.sqrt(weights)[..., None, None] * (A.real + A.imag))


def _cubed_length(d: Array) -> Array:
    return (d @ d) ** 1.5
