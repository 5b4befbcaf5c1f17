"""The search decides how far to go: it accepts a trial point, or backtracks along the same step."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from edft_jax.methods.lbfgs.coordinates import Step
from edft_jax.problem.point import Point
from edft_jax.support.pytree import pytree, select
from edft_jax.support.rounding import eps


@pytree
class Verdict:
    """What the search makes of a trial point."""

    accepted: Array
    shrink: Array  # The factor that shortens a rejected step.
    rejections: Array  # In a row, this one included.
    restart: Array  # Backtracking has not helped, so the direction is to be given up.
    failed: Array


@dataclass(frozen=True)
class BacktrackingArmijo:
    """Accept a step if it meets the Armijo condition, ΔA ≤ c₁ · slope.

    Where rounding hides ΔA, the approximate Wolfe condition of Hager and Zhang stands in for it:
    the slope at the far end must be below c₂ |slope|.
    """

    c1: float = 1e-4
    c2: float = 0.9
    # A rejected step goes to the minimum of a parabola, within these shares of its length.
    shortest: float = 0.1
    longest: float = 0.5
    # At a bound of f the slope jumps, so backtracking along one direction may never succeed.
    rejections_to_restart: int = 3
    # By now the step has shrunk by a factor of at least 2²⁰, and only rounding is left.
    rejections_to_fail: int = 25

    def judge(
        self,
        trial: Point,
        step: Step,
        change: Array,
        rounding: Array,
        end_slope: Array,
        rejections: Array,
        exempt: Array,
    ) -> Verdict:
        """Judge a step by its change of the merit. One that is `exempt` need only be finite."""
        armijo = change < self.c1 * step.slope - rounding
        # The last term lets a step of zero length pass.
        wolfe = (change <= rounding) & (end_slope <= -self.c2 * step.slope + eps(change) * rounding)
        accepted = jnp.isfinite(change) & (armijo | wolfe)
        accepted |= exempt & jnp.isfinite(trial.free_energy)

        parabola = jnp.clip(step.slope / (2 * (step.slope - change)), self.shortest, self.longest)
        shrink = jnp.where(change > rounding, parabola, self.longest)
        rejections = jnp.where(accepted, 0, rejections + 1)
        restart = rejections == self.rejections_to_restart
        return Verdict(accepted, shrink, rejections, restart, rejections >= self.rejections_to_fail)

    def next_step(self, verdict: Verdict, last: Step, proposal: Step) -> Step:
        """Take the descent's proposal after an acceptance or a restart; else shorten the last."""
        # After a restart, expect no more gain than the step that has just failed.
        is_steeper = verdict.restart & (proposal.slope < last.slope)
        onward = proposal.scaled(jnp.where(is_steeper, last.slope / proposal.slope, 1))
        return select(verdict.accepted | verdict.restart, onward, last.scaled(verdict.shrink))
