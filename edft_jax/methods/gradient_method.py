"""What every method that follows the plain gradient needs besides its own rule.

The gradient cannot see an empty orbital, or a rotation among full ones. So between the rule's
steps these are refined, and only when they stand in the way of convergence.
"""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.methods import empty_bands
from edft_jax.methods.method import Method, Move
from edft_jax.problem.occupations.entropy import PAPER_DELTA, slope_and_curvature
from edft_jax.problem.occupations.state import Occupations
from edft_jax.problem.point import NEARLY_EMPTY, Point, free_energy_rounding
from edft_jax.problem.problem import Problem
from edft_jax.support.pytree import pytree, select

# With an entropy that has tails, orbitals that hold less than this are refined like empty ones.
TAIL = 2e-2
# About |s″| of the paper's entropy at f = 0 and 1.
PAPER_CURVATURE = 2 / PAPER_DELTA


@pytree
class _State:
    rule: Any
    refinement: empty_bands.Refinement
    refined: Array  # The trial point is the outcome of a refinement.
    may_refine_tails: Array  # No refinement has raised A, as one may if it tells orbitals apart.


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
        # The start is accepted on the same terms as a refined point.
        yes = jnp.array(True)
        return _State(self.begin(problem, X, f), empty_bands.no_refinement(X), yes, yes)

    def step(self, problem: Problem, state: _State, current: Point, trial: Point) -> Move:
        no, yes = jnp.array(False), jnp.array(True)
        probing = state.refinement.probes > 0
        no_worse = trial.free_energy - current.free_energy <= free_energy_rounding(problem, trial)
        rule, accepted, failed = lax.cond(
            probing | state.refined,
            lambda: (state.rule, state.refined & no_worse, no),
            lambda: self.tell(problem, state.rule, current, trial),
        )
        point = select(accepted, trial, current)
        may_refine_tails = state.may_refine_tails & (accepted | ~state.refined)
        limit = jnp.where(may_refine_tails & has_tails(problem), TAIL, NEARLY_EMPTY)
        empty = empty_bands.nearly_empty(point, limit)
        rotation, needs_diagonalising = empty_bands.diagonalise_full(problem, point)

        def ask() -> tuple[Any, ...]:
            return *self.ask(problem, rule, point), state.refinement, no

        def diagonalise() -> tuple[Any, ...]:
            return rule, point.orbitals @ rotation, point.occupations, no, state.refinement, yes

        def refine() -> tuple[Any, ...]:
            refinement, X, done = empty_bands.refine(problem, state.refinement, point, trial, empty)
            return rule, X, point.occupations, no, refinement, done

        stepped = accepted & ~state.refined
        refining = probing | stepped & empty_bands.dominate_residual(problem, point, empty)
        tasks = [ask, diagonalise, refine]
        otherwise = jnp.where(
            stepped & may_refine_tails & needs_diagonalising, tasks.index(diagonalise), 0
        )
        task = jnp.where(refining, tasks.index(refine), otherwise)
        rule, X, f, restarted, refinement, refined = lax.switch(task, tasks)
        state = _State(rule, refinement, refined, may_refine_tails)
        return Move(state, X, Occupations(f), accepted, restarted, failed)


def has_tails(problem: Problem) -> Array:
    """Tell whether the entropy is stiffer at the bounds than the paper's, as Fermi-Dirac's is.

    Occupations then come in every order of magnitude, which the paper's methods never met.
    """
    curvature = slope_and_curvature(problem.entropy, jnp.arange(2, dtype=problem.weights.dtype))[1]
    return abs(curvature).max() > 2 * PAPER_CURVATURE
