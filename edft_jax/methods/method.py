"""What a method is: a rule that looks at one evaluation and asks for the next.

The loop alone evaluates the free energy, at one call site, so that every method compiles
quickly and is counted and judged alike.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from jax import Array
from jax.tree_util import register_static

from edft_jax.geometry.occupations import paper_start
from edft_jax.problem.footprint import DEFAULT_COPIES
from edft_jax.problem.occupations.state import Occupations
from edft_jax.problem.point import Point
from edft_jax.problem.problem import Problem
from edft_jax.support.pytree import pytree


@pytree
class Move:
    """A method's verdict on a trial point, and the point that it wants to see next."""

    state: Any
    orbitals: Array
    filling: Occupations
    accepted: Array  # The trial point becomes the current one, which counts as a step.
    restarted: Array  # The method threw its history away.
    failed: Array  # The method cannot lower the free energy any further.
    # The loop must not stop here, however small the residual.
    forbids_convergence: Array | bool = False


class Method(ABC):
    """An immutable, hashable value: derive a frozen dataclass."""

    # Whether padding may add empty orbitals, which the method must leave empty and in last place.
    allows_spare_orbitals: ClassVar[bool] = False
    # Whether it can find the stationary points of cold and Methfessel-Paxton smearing.
    allows_smearing: ClassVar[bool] = False
    # Whether its points far from the minimum may be evaluated in single precision.
    allows_rough_points: ClassVar[bool] = False
    # The work of a step, relative to the numbers that the loop carries. It decides how to compile.
    work: ClassVar[int] = 1

    def __init_subclass__(cls) -> None:
        register_static(cls)  # So that a method can be an argument of a jitted function.

    def kept_copies(self, problem: Problem) -> float:
        """Return the size of the method's state, in copies of X."""
        return DEFAULT_COPIES

    def first_occupations(self, problem: Problem) -> Array:
        """Choose the occupations for a start that has none."""
        return paper_start(problem)

    def rounded(self, problem: Problem, point: Point) -> Point:
        """Return a trial point as the method needs it."""
        return point

    def kept(self, point: Point) -> Point:
        """Return what the method still needs of a point once it is accepted."""
        return point

    @abstractmethod
    def init(self, problem: Problem, X: Array, f: Array) -> Any:
        """Return the method's state, a pytree, for a feasible start."""

    @abstractmethod
    def step(self, problem: Problem, state: Any, current: Point, trial: Point) -> Move:
        """Judge `trial`, the point last asked for, against `current`, the last accepted.

        The first trial is the start, and must be accepted; `current` then has an infinite
        free energy. A trial that is not finite has an infinite free energy and zeros
        for its derivatives, and must not be accepted.
        """
