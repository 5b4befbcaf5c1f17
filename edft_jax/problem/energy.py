"""What the solver may ask of an energy, and what it may assume."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

from jax import Array

from edft_jax.problem.curvature.preconditioner import Preconditioner

Energy = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Traits:
    """What an energy states of itself. A plain function gets these defaults."""

    # E is known to depend on X diag(f) X† alone. Otherwise that is probed where it matters.
    density_matrix_only: bool = False
    # The density model needs a square X. Without one, the default is L-BFGS.
    default_method: Literal["lbfgs", "density-model"] = "lbfgs"
    # Given X in single precision, it works in that, sooner and to nearly all of its digits.
    takes_single_precision: bool = False
    # On one device its kernels keep to one core, so `minimize` spreads it over a device for each.
    needs_a_device_per_core: bool = False
    # Its `converged_levels` improves on those of a solve.
    converges_levels: bool = False


class SystemEnergy(ABC):
    """The energy of a built-in system: a `@pytree` of arrays, in a basis of its own."""

    traits: ClassVar = Traits(density_matrix_only=True)

    @abstractmethod
    def __call__(self, X: Array, f: Array) -> Array:
        """Return the energy."""

    @abstractmethod
    def density(self, X: Array, f: Array) -> Array:
        """Return the electron density, in the form natural to the system."""

    def precondition(self, K: Preconditioner, R: Array, X: Array, levels: Array) -> Array:
        """Apply `K.orbitals`, with anything that this energy's tables add to it."""
        return K.orbitals(R, X, levels)

    def tabulated(self) -> Self:
        """Return the energy with the tables that it would otherwise compute at each call."""
        return self

    @property
    def has_default_count(self) -> bool:
        """Whether the user left the orbital count open. Any count will do then, if it is enough."""
        return False

    def with_more_orbitals(self, X: Any, count: int) -> Any:
        """Return X with trial orbitals after it, up to this count or as many as the basis has."""
        return X

    def problem_for(self, problem: Any, blocks: tuple[int, ...]) -> Any:
        """Return the form of the `Problem` that has these blocks, such as a polarised one."""
        return problem

    def carried_over(self, other: Any, X: Any, f: Any) -> tuple[Any, Any] | None:
        """Return a state of another form's energy in this one's basis, if that can hold it."""
        return None

    def may_polarise(self, problem: Any, result: Any) -> Any:
        """Tell whether the user left the spin open, and moments may lower this solution."""
        return False

    def polarised_trials(self, problem: Any, result: Any) -> Iterator[Any]:
        """Yield a `Problem` with spin for each order that such a solution may turn to."""
        yield from ()

    def stays_unpolarised(self, problem: Any, result: Any) -> None:  # noqa: B027
        """Take note that none of those was lower."""

    def converged_levels(self, X: Any, f: Any, levels: Any) -> Any:
        """Return a minimum's levels, with the empty ones as exact as the rest."""
        return levels

    def doubts(self, X: Any, f: Any) -> Iterator[Warning]:
        """Yield any reason not to take a minimum as it is."""
        yield from ()

    def with_negative_occupations(self) -> Self:
        """Return the energy in a form that holds for f < 0 too."""
        return self

    def padded(self, problem: Any, spare_orbitals: bool) -> Any:
        """Return the `Problem` with a shape that others like it share; see `padding.py`."""
        return problem

    @property
    def family(self) -> Hashable | None:
        """What energies have in common if padding can give them one shape."""
        return None

    def make_room_for(self, others: Sequence[Self]) -> None:  # noqa: B027
        """See that this and others of its family will be padded alike."""

    def rehearse(self, X: Any, f: Any) -> None:  # noqa: B027
        """In a `rehearsal`, call the programs that users run on a result, such as the forces."""

    def require_differentiable(self, varying: Any) -> None:  # noqa: B027
        """Raise if a derivative would be wrong. `varying` is this pytree, true where it moves."""
