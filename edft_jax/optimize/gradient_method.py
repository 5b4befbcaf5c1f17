"""What every method that follows the plain gradient needs besides its own rule.

The gradient cannot see an empty orbital, so these are relaxed between steps whenever they hold
the residual up.
"""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.optimize import spectators
from edft_jax.optimize.method import Method, Move
from edft_jax.point import Point
from edft_jax.problem import Problem
from edft_jax.pytree import pytree, select


@pytree
class _State:
    rule: Any
    relaxation: spectators.Relaxation
    relaxed: Array  # The trial point is the outcome of a relaxation.


class GradientMethod(Method):
    """A subclass supplies `begin`, `ask` and `tell`."""

    @abstractmethod
    def begin(self, problem: Problem, X: Array, f: Array) -> Any:
        """Return the rule's state at the start."""

    @abstractmethod
    def ask(self, problem: Problem, state: Any, current: Point) -> tuple[Any, Array, Array, Array]:
        """Return the state, the next X and f, and whether the history was thrown away.

        Since the last accepted step, the empty orbitals of `current` may have moved.
        """

    @abstractmethod
    def tell(
        self, problem: Problem, state: Any, current: Point, trial: Point
    ) -> tuple[Any, Array, Array]:
        """Return the state, whether the point asked for is accepted, and whether to give up."""

    def init(self, problem: Problem, X: Array, f: Array) -> _State:
        # The start is accepted on the same terms as a relaxed point.
        return _State(self.begin(problem, X, f), spectators.idle(X), jnp.array(True))

    def step(self, problem: Problem, state: _State, current: Point, trial: Point) -> Move:
        no = jnp.array(False)
        probing = state.relaxation.probes > 0
        no_worse = trial.free_energy - current.free_energy <= rounding_noise(problem, trial)
        rule, accepted, failed = lax.cond(
            probing | state.relaxed,
            lambda: (state.rule, state.relaxed & no_worse, no),
            lambda: self.tell(problem, state.rule, current, trial),
        )
        point = select(accepted, trial, current)

        def relax() -> tuple[Any, ...]:
            relaxation, X, done = spectators.relax(problem, state.relaxation, point, trial)
            return rule, X, point.occupations, no, relaxation, done

        rule, X, f, restarted, relaxation, relaxed = lax.cond(
            probing | accepted & ~state.relaxed & spectators.holding_back(problem, point),
            relax,
            lambda: (*self.ask(problem, rule, point), state.relaxation, no),
        )
        return Move(_State(rule, relaxation, relaxed), X, f, accepted, restarted, failed)


def rounding_noise(problem: Problem, point: Point) -> Array:
    """Return a generous bound on the rounding error of the free energy, whose terms may cancel."""
    bands = jnp.sum(problem.weights[..., None] * point.occupations * abs(point.levels))
    size = abs(point.energy) + abs(problem.temperature * point.entropy) + bands
    return jnp.finfo(size.dtype).eps ** (2 / 3) * size
