"""What every method that follows the plain gradient needs besides its own rule.

The gradient cannot see an empty orbital, or a rotation among full ones. So between the rule's
steps these are relaxed, and only when they stand in the way of convergence.
"""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.entropy import PAPER_DELTA, slope_and_curvature
from edft_jax.optimize import spectators
from edft_jax.optimize.method import Method, Move
from edft_jax.point import NEARLY_EMPTY, Point
from edft_jax.problem import Problem
from edft_jax.pytree import pytree, select

# With an entropy that has tails, orbitals that hold less than this are relaxed like empty ones.
TAIL = 2e-2


@pytree
class _State:
    rule: Any
    relaxation: spectators.Relaxation
    relaxed: Array  # The trial point is the outcome of a relaxation.
    trusted: Array  # None has raised A, as one may if A depends on more than X diag(f) X†.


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
        yes = jnp.array(True)
        return _State(self.begin(problem, X, f), spectators.idle(X), yes, yes)

    def step(self, problem: Problem, state: _State, current: Point, trial: Point) -> Move:
        no, yes = jnp.array(False), jnp.array(True)
        probing = state.relaxation.probes > 0
        no_worse = trial.free_energy - current.free_energy <= rounding_noise(problem, trial)
        rule, accepted, failed = lax.cond(
            probing | state.relaxed,
            lambda: (state.rule, state.relaxed & no_worse, no),
            lambda: self.tell(problem, state.rule, current, trial),
        )
        point = select(accepted, trial, current)
        trusted = state.trusted & (accepted | ~state.relaxed)
        limit = jnp.where(trusted & has_tails(problem), TAIL, NEARLY_EMPTY)
        light = spectators.weightless(point, limit)
        rotation, mixed = spectators.unmix_full(problem, point)

        def ask() -> tuple[Any, ...]:
            return *self.ask(problem, rule, point), state.relaxation, no

        def unmix() -> tuple[Any, ...]:
            return rule, point.orbitals @ rotation, point.occupations, no, state.relaxation, yes

        def relax() -> tuple[Any, ...]:
            relaxation, X, done = spectators.relax(problem, state.relaxation, point, trial, light)
            return rule, X, point.occupations, no, relaxation, done

        stepped = accepted & ~state.relaxed
        relaxing = probing | stepped & spectators.holding_back(problem, point, light)
        task = jnp.where(relaxing, 2, stepped & trusted & mixed)
        rule, X, f, restarted, relaxation, relaxed = lax.switch(task, [ask, unmix, relax])
        return Move(_State(rule, relaxation, relaxed, trusted), X, f, accepted, restarted, failed)


def has_tails(problem: Problem) -> Array:
    """Tell whether the entropy is stiffer at the bounds than the paper's, as Fermi-Dirac's is.

    Occupations then come in every order of magnitude, which the paper's methods never met.
    """
    curvature = slope_and_curvature(problem.entropy, jnp.arange(2, dtype=problem.weights.dtype))[1]
    return abs(curvature).max() > 4 / PAPER_DELTA


def rounding_noise(problem: Problem, point: Point) -> Array:
    """Return a generous bound on the rounding error of the free energy, whose terms may cancel."""
    bands = jnp.sum(problem.weights[..., None] * point.occupations * abs(point.levels))
    size = abs(point.energy) + abs(problem.temperature * point.entropy) + bands
    return jnp.finfo(size.dtype).eps ** (2 / 3) * size
