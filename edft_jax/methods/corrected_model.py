"""The default for an energy that has a far cheaper model, as a hybrid functional has in a GGA.

Each step minimises the model plus an operator that makes its Hamiltonian exact on the last
orbitals. That is Lin's adaptively compressed exchange (J. Chem. Theory Comput. 12, 2242), but only
the difference from the GGA's exchange is held fixed. The rest follows the orbitals, so fewer steps
are needed. Anderson's extrapolation of that operator saves some more.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.stiefel import overlap, scaled_columns
from edft_jax.methods.lbfgs.method import LBFGS
from edft_jax.methods.method import Method, Move
from edft_jax.methods.nudge import is_resumed
from edft_jax.problem.correction import Correction
from edft_jax.problem.curvature.preconditioner import Preconditioner
from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.occupations.state import feasible_start
from edft_jax.problem.point import Point, blank_point
from edft_jax.problem.problem import Problem, holding
from edft_jax.problem.start import Nudge, Start
from edft_jax.sharding.axes import Orbitals
from edft_jax.support.pytree import pytree, replace
from edft_jax.support.rounding import TINY, half_precision

# The model is minimised to this share of the present residual, or for this many evaluations.
MODEL_ACCURACY, MODEL_EVALUATIONS = 0.04, 80
# The operators that are extrapolated from, once the residual is below this, in hartree. Further out
# that could lead to a saddle.
HISTORY, NEAR = 4, 0.03
# It gives up if the residual takes more steps than this to halve. The fixed operator makes any turn
# of the orbitals stiff, so a nearly free one creeps, as in an open p shell.
PATIENCE = 6


@pytree
class _Corrected(SystemEnergy):
    cheap: Any
    correction: Correction
    weights: Array

    def __call__(self, X: Array, f: Array) -> Array:
        return self.cheap(X, f) + jnp.sum(self.weights[..., None] * f * self.correction.levels(X))

    def density(self, X: Array, f: Array) -> Array:
        return self.cheap.density(X, f)

    def precondition(self, K: Preconditioner, R: Array, X: Array, levels: Array) -> Array:
        return self.cheap.precondition(K, R, X, levels)


@dataclass(frozen=True, kw_only=True)
class _KeepingResiduals(LBFGS):
    def kept(self, point: Point) -> Point:
        return point


@pytree
class _State:
    correction: Correction
    modelled: Point  # The corrected model at the trial point.
    # For each of the last points, newest first: the operator that would have made the model exact,
    # and f times by how much it missed. Both are applied to the correction's X.
    operators: Orbitals
    misses: Orbitals
    known: Array
    nudge: Nudge | None
    residual: Array  # When it last halved, and the steps since.
    idle: Array


@dataclass(frozen=True)
class CorrectedModel(Method):
    """For a `SystemEnergy` that has a `model`."""

    # `solve.loop.last_point`, which drives the inner method as the loop drives this one.
    minimise: Callable[[Problem, Method, Array, Any], Point]
    history: int = LBFGS.history
    allows_spare_orbitals = allows_smearing = allows_rough_points = True
    work = 64

    def init(self, problem: Problem, X: Array, f: Array) -> _State:
        none = jnp.zeros((HISTORY, *X.shape), X.dtype)
        modelled = blank_point(problem, X, feasible_start(problem, f))
        modelled = self.rounded(problem, modelled)
        correction, far = Correction(X, 0 * X, 0 * f[..., :1]), jnp.asarray(jnp.inf, f.dtype)
        zero = jnp.int32(0)
        return _State(correction, modelled, none, none, zero, problem.start.nudge, far, zero)

    def step(self, problem: Problem, state: _State, current: Point, trial: Point) -> Move:
        is_first, problem = jnp.isinf(current.free_energy), holding(problem, trial.filling.true)
        energy: Any = problem.energy

        def solve(stage: Array, state: _State) -> _State:
            """Stage 0 only evaluates the model, which at the start has not been done."""
            state = lax.cond(
                stage > 0, _corrected, lambda _, own, *__: own, problem, state, current, trial
            )
            nudge = state.nudge and replace(
                state.nudge,
                resumed_energy=jnp.asarray(jnp.nan),
                **{
                    name: is_nudged * getattr(state.nudge, name)
                    for name in ("angle", "relative_angle")
                },
            )
            start = Start(trial.orbitals, trial.occupations, nudge=nudge)
            corrected = _Corrected(energy.model(), state.correction, problem.weights)
            cheap, inner = (
                replace(problem, energy=corrected, start=start),
                _KeepingResiduals(history=self.history),
            )
            evaluations = jnp.where(stage > 0, MODEL_EVALUATIONS, 1)
            found = self.minimise(cheap, inner, MODEL_ACCURACY * trial.residual, evaluations)
            return replace(state, modelled=found)

        is_nudged = is_first
        if state.nudge is not None:
            is_nudged &= ~is_resumed(problem, state.nudge, trial)
        state = lax.fori_loop(1 - is_first.astype(int), 2, solve, state)
        has_halved = trial.residual < state.residual / 2
        idle = jnp.where(has_halved, 0, state.idle + 1)
        residual = jnp.where(has_halved, trial.residual, state.residual)
        state = replace(state, residual=residual, idle=idle)
        failed = (idle > PATIENCE) | ~jnp.isfinite(trial.free_energy + state.modelled.free_energy)
        found, no = state.modelled, jnp.array(False)
        return Move(state, found.orbitals, found.filling, ~no, no, failed)

    def rounded(self, problem: Problem, point: Point) -> Point:
        return LBFGS().rounded(problem, point)

    def kept(self, point: Point) -> Point:
        return replace(point, R=None)

    def kept_copies(self, problem: Problem) -> float:
        return 2 * HISTORY + 8 + LBFGS(history=self.history).kept_copies(problem)


def _corrected(problem: Problem, state: _State, current: Point, trial: Point) -> _State:
    """Return the state with the next correction."""
    X, old, modelled = trial.orbitals, state.correction, state.modelled
    miss = trial.R - modelled.R + X @ (trial.h - modelled.h)
    carried = jax.vmap(lambda own: Correction.on(old.X, own, old.level)(X))(state.operators[:-1])
    operators = jnp.concatenate([(old(X) + miss)[None], carried])
    weighted = scaled_columns(miss, jnp.sqrt(problem.weights)[..., None] * trial.occupations)
    misses = jnp.concatenate([weighted[None], state.misses[:-1] @ overlap(old.X, X)])
    # The first miss is the whole difference, and says nothing of how it changes.
    is_near = (trial.residual < NEAR) & jnp.isfinite(current.free_energy)
    known = jnp.where(is_near, jnp.minimum(state.known + 1, HISTORY), 0)
    correction = Correction.on(
        X, jnp.tensordot(_anderson(misses, known).astype(X.dtype), operators, 1)
    )
    return replace(state, correction=correction, operators=operators, misses=misses, known=known)


def _anderson(misses: Array, known: Array) -> Array:
    """Return the shares, which sum to 1, that make the least miss from the first so many."""
    axes = tuple(range(1, misses.ndim))
    products = jnp.tensordot(misses.conj(), misses, (axes, axes)).real
    scales = jnp.where(
        jnp.arange(HISTORY) < jnp.maximum(known, 1), lax.rsqrt(products.diagonal() + TINY), 0
    )
    ridge = half_precision(products) ** 0.5 * jnp.eye(HISTORY)
    shares = scales * jnp.linalg.solve(products * jnp.outer(scales, scales) + ridge, scales)
    return shares / shares.sum()
