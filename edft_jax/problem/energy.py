"""What the solver may ask of an energy, and what it may assume."""

from abc import ABC, abstractmethod
from collections.abc import Callable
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

    def model(self) -> Self:
        """Return a far cheaper energy that responds alike, or else this one."""
        return self

    @property
    def work(self) -> int:
        """The cost of an evaluation over that of the `model`, roughly."""
        return 1

    @property
    def has_default_count(self) -> bool:
        """Whether the user left the orbital count open. Any count will do then, if it is enough."""
        return False

    @property
    def table_bytes(self) -> float:
        """What a solve holds besides copies of X; see `footprint.py`."""
        return 0

    def problem_for(self, problem: Any, blocks: tuple[int, ...]) -> Any:
        """Return the form of the `Problem` that has these blocks, such as a polarised one."""
        return problem

    def with_negative_occupations(self) -> Self:
        """Return the energy in a form that holds for f < 0 too."""
        return self

    def padded(self, problem: Any, spare_orbitals: bool) -> Any:
        """Return the `Problem` with a shape that others like it share; see `padding.py`."""
        return problem

    def rehearse(self, X: Any, f: Any) -> None:  # noqa: B027
        """In a `rehearsal`, call the programs that users run on a result, such as the forces."""

    def require_whole_hessian(self) -> None:  # noqa: B027
        """Raise if the Hessian is right only for moves that keep the symmetry."""

    def require_differentiable(self, varying: Any) -> None:  # noqa: B027
        """Raise if a derivative would be wrong. `varying` is this pytree, true where it moves."""
