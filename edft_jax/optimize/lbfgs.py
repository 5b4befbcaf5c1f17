"""The default method: preconditioned L-BFGS on the orbitals and a Hermitian matrix η.

With η = U diag(e) U†, the free energy is evaluated at (XU, f(e)), after Freysoldt, Boeck and
Neugebauer, Phys. Rev. B 79, 241103. X stays unrotated between steps, so the memory needs no
transport. Vectors are pairs (orbital part, η part). See docs/methods.md.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax import checks
from edft_jax.geometry.occupations import fill, filling_cost
from edft_jax.geometry.spectral import centred, divided_differences
from edft_jax.geometry.stiefel import (
    complement,
    dagger,
    diagonal_matrix,
    eigh,
    hermitian_part,
    inner,
    inverse_root,
    overlap,
    pair_inner,
    squared_lengths,
    with_diagonal,
)
from edft_jax.optimize.method import Method, Move
from edft_jax.optimize.nudge import nudge_angle, random_turns
from edft_jax.optimize.secants import Secants, Vector, forget, newton_step, no_secants, remember
from edft_jax.point import Point
from edft_jax.problem import Problem
from edft_jax.pytree import pytree, replace, select
from edft_jax.start import Nudge

# Empty orbitals weigh this much in the search, so that it turns to them once the rest is done.
EMPTY_WEIGHT = {"float64": 1e-12, "float32": 1e-5}
# Entries of η that move f by less than this for each width simply follow the Hamiltonian.
INERT = 1e-8
# At T = 0, a start's occupation this near a bound counts as on it. Otherwise the slope would
# promise a gain that ends at the bound, and the first step would be rejected again and again.
NEARLY_WHOLE = 1e-3
# Powell's damping: a pair claims at least this share of the curvature that its step assumed.
LEAST_CURVATURE = 0.2
# A system's own preconditioner is already about right, so its fitted scale stays below this.
LARGEST_SCALE = 1.5
# Vectors besides the memory: g and Kg at two sites, their changes, and two steps.
SITE_COPIES = 8
REJECTIONS_TO_RESTART = 3
REJECTIONS_TO_FAIL = 25


@pytree
class _Site:
    """A point in the method's coordinates, with the derivatives there."""

    e: Array
    U: Array
    D: Array  # The divided differences of f(e).
    r: Array  # The change that would make η self-consistent.
    g: Vector  # The gradient.
    Kg: Vector


@pytree
class _Step:
    """A step from the current site: `length` times the quasi-Newton one."""

    s: Vector
    slope: Array
    length: Array

    def scaled(self, factor: Array) -> "_Step":
        return jax.tree.map(lambda leaf: factor * leaf, self)


@pytree
class _State:
    site: _Site
    step: _Step  # Before the first, it holds the nudge's noise.
    e: Array  # With U, where the step leads.
    U: Array
    memory: Secants
    gamma: Array
    rejections: Array
    nudge: Nudge
    is_noise: Array  # Whether the step is mostly the nudge.


@dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """The default method, for energies that depend on X diag(f) X† alone.

    Args:
        history: How many steps to remember. Each costs two copies of X.
    """

    history: int = 8
    allows_spare_orbitals = True

    def __post_init__(self) -> None:
        checks.whole_number("history", self.history)

    def numbers(self, shape: tuple[int, ...]) -> int:
        *blocks, m, n = shape
        vectors = 2 * self.history + SITE_COPIES
        return (
            super().numbers(shape) + vectors * math.prod(blocks) * (m + n) * n + 4 * self.history**2
        )

    def first_occupations(self, problem: Problem) -> Array:
        f, width = super().first_occupations(problem), problem.preconditioner.width()
        if problem.start.levels is None or width is None:
            return f
        return fill(problem, problem.start.levels, jnp.asarray(width), guess=f)[0]

    def init(self, problem: Problem, X: Array, f: Array) -> _State:
        U = diagonal_matrix(jnp.ones_like(f, X.dtype))
        e, zero, vector = jnp.zeros_like(f), jnp.zeros((), f.dtype), (jnp.zeros_like(X), 0 * U)
        site = _Site(e, U, 0 * U.real, 0 * U, vector, vector)
        step, memory = _Step(random_turns(problem, X), zero, zero), no_secants(vector, self.history)
        gamma, nudge = jnp.ones(2, f.dtype), problem.start.nudge
        return _State(site, step, e, U, memory, gamma, jnp.int32(0), nudge, jnp.array(False))

    def step(self, problem: Problem, state: _State, current: Point, trial: Point) -> Move:
        first = jnp.isinf(current.free_energy)
        f, w = trial.occupations, trial.width
        # f depends on e + w (f − ½), so this shift absorbs any change of the width.
        e = jnp.where(
            first, _levels_behind(problem, trial), state.e + (current.width - w) * (f - 0.5)
        )
        site = _survey(problem, trial, e, state.U)
        accepted, shrink = _judge(
            problem, current, trial, state.step, pair_inner(state.step.s, site.g)
        )
        # A nudge off a start that is all but stationary may well go uphill.
        accepted |= first | state.is_noise & jnp.isfinite(trial.free_energy)

        # Remembering a step that was all noise would make the next step undo it.
        memory, times_g, gamma = _learn(problem, state, site, accepted & ~first & ~state.is_noise)
        if problem.preconditioner.width() is None:
            gamma = gamma.at[0].set(jnp.where(first, _first_scale(trial, site), gamma[0]))
        site, point = select(accepted, (site, trial), (state.site, current))
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        # Past a bound of f, a direction that mixes the two parts may climb however short it is.
        afresh = rejections == REJECTIONS_TO_RESTART
        memory = forget(memory, afresh)
        (dX, d_eta), slope, uphill = newton_step(memory, site.g, site.Kg, times_g, gamma)
        d_eta = _follow_where_inert(problem, site, point, d_eta)

        (dX, d_eta), is_noise = _nudged(problem, state, site, point, (dX, d_eta), first)

        length = jnp.where(afresh & (slope < state.step.slope), state.step.slope / slope, 1)
        onward = _Step((dX, d_eta), slope, jnp.ones_like(slope)).scaled(length)
        step = select(accepted | afresh, onward, state.step.scaled(shrink))
        step, X, f, e, U = _retract(problem, point, site, step)
        restarted = (accepted & uphill) | afresh
        memory = forget(memory, restarted)
        state = _State(site, step, e, U, memory, gamma, rejections, state.nudge, is_noise)
        return Move(state, X, f, accepted, restarted, rejections >= REJECTIONS_TO_FAIL, is_noise)


def _levels_behind(problem: Problem, point: Point) -> Array:
    """Return an e that gives the point's occupations; at a bound, as near its level as allowed."""
    f = point.occupations
    e = point.fermi_level - filling_cost(problem, f, point.width)
    shifted = point.levels - point.width * (f - 0.5)
    margin = jnp.where(problem.temperature == 0, NEARLY_WHOLE, 0)
    e = jnp.where(f <= margin, jnp.maximum(e, shifted), e)
    return jnp.where(f >= 1 - margin, jnp.minimum(e, shifted), e)


def _survey(problem: Problem, point: Point, e: Array, U: Array) -> _Site:
    """The gradient is (2 R diag f, −D ∘ r), and the preconditioned gradient (K R, −r)."""
    X, f, K = point.orbitals, point.occupations, problem.preconditioner
    weights, D = problem.weights[..., None], divided_differences(problem, e, f, point.width)
    r = with_diagonal(hermitian_part(point.h), point.levels - point.width * (f - 0.5) - e)
    g_X = point.R @ ((2 * weights * (f + EMPTY_WEIGHT[f.dtype.name]))[..., None] * dagger(U))
    Kg_X = K.orbitals(point.R, X, point.levels) @ dagger(U)
    Kg_eta = -_unrotate(U, K.screen(centred(problem, D, r), X, weights[..., None] * D))
    return _Site(e, U, D, _unrotate(U, r), (g_X, _eta_gradient(problem, U, D, r)), (Kg_X, Kg_eta))


def _eta_gradient(problem: Problem, U: Array, D: Array, r: Array) -> Array:
    return -_unrotate(U, problem.weights[..., None, None] * D * centred(problem, D, r))


def _judge(
    problem: Problem, current: Point, trial: Point, step: _Step, end_slope: Array
) -> tuple[Array, Array]:
    """Return whether to accept the trial, and by what factor to shorten the step if not."""
    weights, eps = problem.weights[..., None], jnp.finfo(end_slope.dtype).eps
    change = trial.free_energy - current.free_energy
    change += EMPTY_WEIGHT[change.dtype.name] * jnp.sum(weights * (trial.levels - current.levels))
    size = (
        abs(trial.energy) + jnp.sum(weights * trial.occupations * abs(trial.levels)) + trial.width
    )
    rounding = eps**0.8 * size
    sufficient = change < 1e-4 * step.slope - rounding
    # Where rounding hides the change, the slopes at the step's two ends still show it.
    not_overshot = (change <= rounding) & (end_slope <= eps**2 * size - 0.9 * step.slope)
    parabola = jnp.clip(step.slope / (2 * (step.slope - change)), 0.1, 0.5)
    shrink = jnp.where(change > rounding, parabola, 0.5)
    return jnp.isfinite(change) & (sufficient | not_overshot), shrink


def _learn(
    problem: Problem, state: _State, site: _Site, accepted: Array
) -> tuple[Secants, Array, Array]:
    """Remember the step to this site; return the memory, its products with g, and the scales."""
    step, old = state.step, state.site
    # D changes abruptly as levels cross μ, so both ends of the step are measured with the new one.
    g_old = (old.g[0], _eta_gradient(problem, site.U, site.D, _rotate(site.U, old.r)))
    slope = pair_inner(step.s, g_old)
    # If that halves or doubles the slope, the memory describes another landscape.
    comparable = (slope <= step.slope / 2) & (slope >= step.slope * 2)
    memory = forget(state.memory, accepted & ~comparable)

    assumed, found = -step.length * slope, pair_inner(step.s, site.g) - slope
    damped = (assumed > 0) & (found < LEAST_CURVATURE * assumed)
    new = jnp.where(damped, (1 - LEAST_CURVATURE) * assumed / (assumed - found), 1)
    previous = new + (1 - new) * step.length
    y, Ky = _difference(new, site.g, previous, g_old), _difference(new, site.Kg, previous, old.Kg)
    memory, times_g, fitted = remember(memory, step.s, y, Ky, site.g, accepted & comparable)

    gamma = jnp.clip(fitted, state.gamma / 100, state.gamma * 4)
    calibrated = problem.preconditioner.width() is not None
    largest = jnp.array([LARGEST_SCALE if calibrated else jnp.inf, LARGEST_SCALE], gamma.dtype)
    gamma = jnp.where((fitted > 0) & ~damped, jnp.minimum(gamma, largest), state.gamma)
    return memory, times_g, gamma


def _first_scale(point: Point, site: _Site) -> Array:
    """Scale an unknown preconditioner to the inverse of the energies in sight."""
    gain = inner(site.g[0], site.Kg[0]) / inner(site.g[0] @ site.U, point.R)
    return 0.05 / (point.width * jnp.where(gain > 0, gain, 1))


def _follow_where_inert(problem: Problem, site: _Site, point: Point, d_eta: Array) -> Array:
    """The search is blind to entries of η that move no occupation: those take the plain step r."""
    r, D, w = _rotate(site.U, site.r), site.D, point.width
    return _unrotate(site.U, r + (D * w > INERT) * centred(problem, D, _rotate(site.U, d_eta) - r))


def _nudged(
    problem: Problem, state: _State, site: _Site, point: Point, step: Vector, first: Array
) -> tuple[Vector, Array]:
    """Add noise to the first step, where U = 1. Say too whether the noise dominates it."""
    (dX, d_eta), (Z, A) = step, state.step.s
    weights, f = problem.weights[..., None], point.occupations

    def size() -> tuple[Array, Array]:
        turns = f * squared_lengths(dX) + squared_lengths(site.D * d_eta)
        turn = jnp.sqrt(jnp.sum(weights * turns) / jnp.sum(weights * f))
        return nudge_angle(state.nudge, point, turn)

    angle, dominates = lax.cond(first, size, lambda: (jnp.zeros_like(point.width), first))
    # A change of η turns two orbitals by itself over their gap.
    gaps = abs(site.e[..., None] - site.e[..., None, :]) + point.width
    return select(first, (dX + angle * Z, d_eta + angle * gaps * A), step), dominates


def _retract(
    problem: Problem, point: Point, site: _Site, step: _Step
) -> tuple[_Step, Array, Array, Array, Array]:
    """Take the step, turning no orbital by more than 45°; return it with the new X, f, e and U."""
    X = point.orbitals @ dagger(site.U)
    dX = complement(X, step.s[0])
    longest = jnp.sqrt(squared_lengths(dX).max())
    step = replace(step, s=(dX, step.s[1])).scaled(jnp.minimum(1, 1 / longest))
    e, U = eigh(_unrotate(site.U, diagonal_matrix(site.e)) + step.s[1])
    f, _ = fill(problem, e, point.width, point.occupations, point.fermi_level)
    X += step.s[0]
    return step, X @ (inverse_root(overlap(X, X)) @ U), f, e, U


def _rotate(U: Array, A: Array) -> Array:
    return dagger(U) @ A @ U


def _unrotate(U: Array, A: Array) -> Array:
    return U @ A @ dagger(U)


def _difference(p: Array, a: Vector, q: Array, b: Vector) -> Vector:
    return p * a[0] - q * b[0], p * a[1] - q * b[1]
