"""The descent decides which way to go: −Hg, with H the L-BFGS estimate of the inverse Hessian."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.stiefel import inner
from edft_jax.methods.lbfgs.coordinates import (
    Iterate,
    Step,
    Vector,
    gradient_in_new_metric,
    with_inert_entries_solved,
)
from edft_jax.methods.lbfgs.search import Verdict
from edft_jax.methods.lbfgs.secants import Secants, forget, newton_step, no_secants, remember
from edft_jax.problem.point import Point, level_spread
from edft_jax.problem.problem import Problem
from edft_jax.support.pytree import pytree, replace


@pytree
class DescentState:
    """What the descent has learnt of the curvature."""

    memory: Secants
    gamma: Array  # The scale of the preconditioner, for each part of a `Vector`.
    pairs_dot_g: Array  # The memory's pairs times the gradient that `update` last saw.


@dataclass(frozen=True)
class QuasiNewtonDescent:
    """L-BFGS with Powell's damping, over the problem's preconditioner."""

    history: int
    # Powell's damping: a pair claims at least this share of the curvature that its step assumed.
    least_curvature: float = 0.2
    # If new divided differences change the last step's slope by this factor, the memory is stale.
    stale_ratio: float = 2
    # The factors by which one step may lower and raise γ.
    most_fall: float = 100
    most_rise: float = 4
    # A system's own preconditioner is already about right, so its γ stays below this.
    largest_gamma: float = 1.5

    def init(self, like: Vector) -> DescentState:
        memory = no_secants(like, self.history)
        gamma = jnp.ones(len(like.parts), memory.products.dtype)
        return DescentState(memory, gamma, jnp.zeros_like(memory.products[0]))

    def update(
        self,
        problem: Problem,
        state: DescentState,
        step: Step,
        old: Iterate,
        new: Iterate,
        learn: Array,
    ) -> DescentState:
        """If `learn` holds, remember the step s from `old` to `new`, and its change y of g."""
        # D changes abruptly as levels cross μ, so both ends are measured with the new one.
        g_old = gradient_in_new_metric(problem, old, new)
        slope = step.s.dot(g_old)
        ratio = self.stale_ratio
        is_valid = (slope <= step.slope / ratio) & (slope >= step.slope * ratio)
        memory = forget(state.memory, learn & ~is_valid)

        # Powell's y = θ (g − g_old) + (1 − θ) Bs, where Bs = −length · g_old.
        sBs, sy = -step.length * slope, step.s.dot(new.g) - slope
        is_damped = (sBs > 0) & (sy < self.least_curvature * sBs)
        theta = jnp.where(is_damped, (1 - self.least_curvature) * sBs / (sBs - sy), 1)
        theta_old = theta + (1 - theta) * step.length
        ends = (new.g, new.Kg), (g_old, old.Kg)
        y, Ky = jax.tree.map(lambda a, b: (theta * a - theta_old * b).astype(a.dtype), *ends)
        memory, pairs_dot_g, fitted = remember(memory, step.s, y, Ky, new.g, learn & is_valid)

        gamma = jnp.clip(fitted, state.gamma / self.most_fall, state.gamma * self.most_rise)
        K = problem.preconditioner
        least, most = K.least_scale, self.largest_gamma if K.is_calibrated else jnp.inf
        limits = [(least, most), (0, self.largest_gamma), (least, self.largest_gamma)]
        gamma = jnp.clip(gamma, *jnp.array(limits[: len(gamma)], gamma.dtype).T)
        gamma = jnp.where((fitted > 0) & ~is_damped, gamma, state.gamma)
        return DescentState(memory, gamma, pairs_dot_g)

    def calibrate(
        self, problem: Problem, state: DescentState, point: Point, at: Iterate, is_first: Array
    ) -> DescentState:
        """At the start, scale a user's preconditioner to the inverse spread of the levels."""
        if problem.preconditioner.is_calibrated:
            return state
        gain = inner(at.g.X, at.Kg.X) / inner(at.g.X @ at.U, point.R)
        scale = 1 / (level_spread(point.width) * jnp.where(gain > 0, gain, 1))
        gamma = state.gamma.at[0].set(jnp.where(is_first, scale, state.gamma[0]))
        return replace(state, gamma=gamma)

    def propose(
        self, problem: Problem, state: DescentState, point: Point, at: Iterate, verdict: Verdict
    ) -> tuple[DescentState, Step, Array]:
        """Return the state, the full step from `at`, and whether the memory was cleared for it."""
        memory = forget(state.memory, verdict.restart)
        s, slope, was_uphill = newton_step(memory, at.g, at.Kg, state.pairs_dot_g, state.gamma)
        s = with_inert_entries_solved(problem, at, point.width, s)
        restarted = verdict.restart | verdict.accepted & was_uphill
        state = replace(state, memory=forget(memory, restarted))
        return state, Step(s, slope, jnp.ones_like(slope)), restarted
