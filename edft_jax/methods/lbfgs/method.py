"""`LBFGS`: each step asks the search how far to go, and the descent which way."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.stiefel import diagonal_matrix, squared_lengths
from edft_jax.methods.lbfgs.coordinates import (
    Iterate,
    Step,
    Vector,
    first_eigenvalues,
    iterate_at,
    retract,
    tangent_dtype,
)
from edft_jax.methods.lbfgs.descent import DescentState, QuasiNewtonDescent
from edft_jax.methods.lbfgs.free_count import Uptake
from edft_jax.methods.lbfgs.merit import merit_change
from edft_jax.methods.lbfgs.search import BacktrackingArmijo
from edft_jax.methods.lbfgs.stiff_modes import is_far, no_screening
from edft_jax.methods.method import Method, Move
from edft_jax.methods.nudge import nudge_angle, random_rotations
from edft_jax.problem.occupations.filling import fill
from edft_jax.problem.point import Point, free_energy_rounding
from edft_jax.problem.problem import Problem, holding
from edft_jax.problem.start import Nudge
from edft_jax.sharding.axes import ByBand, Matrices
from edft_jax.support import checks
from edft_jax.support.pytree import pytree, replace, select

# Vectors besides the memory: g, Kg and the step.
WORKING_VECTORS = 3


@pytree
class _State:
    iterate: Iterate  # The last accepted.
    # From there to the trial point. Until the first step it holds the nudge's noise instead, which
    # saves a copy of X.
    step: Step
    e: ByBand  # With U, the trial point's η.
    U: Matrices
    descent: DescentState
    rejections: Array
    nudge: Nudge | None
    is_jump: Array  # Whether the step is mostly the nudge, or opens or closes a smearing's gap.


@dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """The default method, for energies that depend on X diag(f) X† alone.

    Args:
        history: How many steps to remember. Each costs two copies of X, or one for a crystal or a
            grid. Once their X exceeds 4 MiB, `minimize`'s own choice is 4.
    """

    history: int = 8
    allows_spare_orbitals = allows_smearing = allows_rough_points = True

    def __post_init__(self) -> None:
        checks.whole_number("history", self.history)

    def step(self, problem: Problem, state: _State, current: Point, trial: Point) -> Move:
        search, descent = BacktrackingArmijo(), QuasiNewtonDescent(self.history)
        is_first = jnp.isinf(current.free_energy)
        # The start follows no step, and a jump may well go uphill: both are accepted, and neither
        # is remembered, or the next step would undo the jump.
        is_exempt = is_first | state.is_jump

        # 1. Express the trial point's gradient in the coordinates (X, η).
        e = _trial_eigenvalues(problem, state, current, trial, is_first)
        trial_iterate = iterate_at(problem, trial, e, state.U, state.iterate, state.step)

        # 2. The search accepts the trial point, or stays at the current one.
        end_slope = state.step.s.dot(trial_iterate.g)
        change = merit_change(problem, state.step, (current, state.iterate), (trial, trial_iterate))
        rounding, must_pass = free_energy_rounding(problem, trial), is_exempt
        if current.is_rough is not None and trial.is_rough is not None:
            # A rough free energy may lie so low that no exact one can beat it.
            must_pass |= current.is_rough & ~trial.is_rough
            rounding += jnp.where(current.is_rough, free_energy_rounding(problem, current), 0)
        verdict = search.judge(
            trial, state.step, change, rounding, end_slope, state.rejections, must_pass
        )
        new, old = (trial_iterate, self.kept(trial)), (state.iterate, current)
        iterate, point = select(verdict.accepted, new, old)

        # 3. The descent learns from an accepted step, and proposes the next. The loop has no
        # branches, so this is computed after a rejection too, and then goes unused.
        learn = verdict.accepted & ~(is_exempt | is_far(problem, state.step.s.eta, trial.width))
        curvature = descent.update(
            problem, state.descent, state.step, state.iterate, trial_iterate, learn
        )
        curvature = descent.calibrate(problem, curvature, trial, trial_iterate, is_first)
        curvature, proposal, restarted = descent.propose(
            problem, curvature, point, iterate, verdict
        )
        proposal, is_noise = _nudged(problem, state, point, iterate, proposal, is_first)

        # 4. The search takes that proposal or backtracks, and the step leads to the next trial.
        # Retracting projects the step and caps its length, so it returns the one really taken.
        step = search.next_step(verdict, state.step, proposal)
        problem = holding(problem, point.filling.true)
        filling = point.filling.reconsidered(problem, point.levels, point.residual)
        step, X, filling, e, U = retract(problem, point, iterate, step, filling)
        is_jump = is_noise | ~filling.has_rule_of(point.filling)

        state = _State(iterate, step, e, U, curvature, verdict.rejections, state.nudge, is_jump)
        return Move(state, X, filling, verdict.accepted, restarted, verdict.failed, is_jump)

    def init(self, problem: Problem, X: Array, f: Array) -> _State:
        U = diagonal_matrix(jnp.ones_like(f, X.dtype))
        e, zero = jnp.zeros_like(f), jnp.zeros((), f.dtype)
        is_free = problem.reservoir is not None
        null = Vector(jnp.zeros_like(X, tangent_dtype(problem)), 0 * U, zero if is_free else None)
        curvature = no_screening(problem, X, f), Uptake(e, zero) if is_free else None
        return _State(
            iterate=Iterate(e, U, 0 * U.real, 0 * U, null, null, *curvature),
            step=Step(_noise(problem, X, null), zero, zero),
            e=e,
            U=U,
            descent=QuasiNewtonDescent(self.history).init(null),
            rejections=jnp.int32(0),
            nudge=problem.start.nudge,
            is_jump=jnp.array(False),
        )

    def rounded(self, problem: Problem, point: Point) -> Point:
        return replace(point, R=point.R.astype(tangent_dtype(problem)))

    def kept(self, point: Point) -> Point:
        """The gradient stands in for R, except in the merit of a smearing."""
        return point if point.filling.is_proxy else replace(point, R=None)

    def first_occupations(self, problem: Problem) -> Array:
        f, width = super().first_occupations(problem), problem.preconditioner.width()
        if problem.start.levels is None or width is None:
            return f
        return fill(problem, problem.start.levels, jnp.asarray(width), guess=f)[0]

    def kept_copies(self, problem: Problem) -> float:
        m, n = problem.shape[-2:]
        vector = tangent_dtype(problem).itemsize / problem.dtype.itemsize + n / m
        products = 4 * self.history**2 / math.prod(problem.shape)
        return (2 * self.history + WORKING_VECTORS) * vector + products


def _trial_eigenvalues(
    problem: Problem, state: _State, current: Point, trial: Point, is_first: Array
) -> Array:
    """Return the e of the trial's η. A user's energy has its width estimated anew at each point."""
    # f depends on e + w (f − ½), so this shift keeps f as it is.
    shifted = state.e + (current.width - trial.width) * (trial.occupations - 0.5)
    return jnp.where(is_first, first_eigenvalues(problem, trial), shifted)


def _noise(problem: Problem, X: Array, null: Vector) -> Vector:
    if (nudge := problem.start.nudge) is None:
        return null
    is_wanted = (nudge.angle > 0) | (nudge.relative_angle > 0)
    return lax.cond(
        is_wanted,
        lambda: Vector(*random_rotations(problem, X), null.electrons).rounded_like(null),
        lambda: null,
    )


def _nudged(
    problem: Problem, state: _State, point: Point, at: Iterate, step: Step, is_first: Array
) -> tuple[Step, Array]:
    """Add noise to the first step, where U = 1. Say too whether the noise dominates it."""
    if (nudge := state.nudge) is None:
        return step, jnp.array(False)
    s, noise = step.s, state.step.s
    weights, f = problem.weights[..., None], point.occupations

    def size() -> tuple[Array, Array]:
        squares = f * squared_lengths(s.X) + squared_lengths(at.D * s.eta)
        rotation = jnp.sqrt(jnp.sum(weights * squares) / jnp.sum(weights * f))
        return nudge_angle(problem, nudge, point, rotation)

    angle, dominates = lax.cond(is_first, size, lambda: (jnp.zeros_like(point.width), is_first))
    # δηᵢⱼ rotates orbitals i and j by δηᵢⱼ / (eᵢ − eⱼ).
    gaps = abs(at.e[..., None] - at.e[..., None, :]) + point.width
    noisy = Vector(s.X + angle * noise.X, s.eta + angle * gaps * noise.eta, s.electrons)
    return replace(step, s=select(is_first, noisy.rounded_like(s), s)), dominates
