"""What a system may tell the solver about its stiff directions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from jax import Array

from edft_jax.support.pytree import pytree

# Enough to be sure on which side of μ an empty level lies, and good to plot.
EMPTY_ACCURACY = 1e-2


class StiffModes(ABC):
    """Hermitian operators Oₐ with charges ρₐ = Σ weight · tr(X diag(f) X† Oₐ).

    Beyond first order, a change of the charges costs about ½ Σ δρₐ². Each function may work in
    single precision.
    """

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def follow_orbitals(self) -> bool:
        """Whether they are so stiff that even the charge that an orbital step moves must count."""

    @abstractmethod
    def matrices(self, X: Array) -> Array:
        """Return X†OₐX, `(modes, blocks..., n, n)`."""

    @abstractmethod
    def apply(self, potentials: Array, X: Array) -> Array:
        """Return Σ potentialₐ Oₐ X."""

    @abstractmethod
    def charges(self, A: Array, B: Array) -> Array:
        """Return Re tr(A†OₐB), summed over blocks."""


@pytree
class Preconditioner:
    """The identity. A system derives a `@pytree` class and overrides what it knows."""

    # Whether gradients and steps are worth rounding to single precision, and fit its range.
    allows_single_precision: ClassVar[bool] = False
    # A floor under the scale that the solver fits. That fit also sees the orbitals' answer to new
    # occupations, and can stall them. Only a map that is about right at any orbitals may set one.
    least_scale: ClassVar[float] = 0

    def width(self) -> Array | float | None:
        """Return w, the solver's level shift: by how much a level rises as it fills, if known."""
        return None

    @property
    def is_calibrated(self) -> bool:
        """Whether this knows the energy's units, as a system's does and a user's does not."""
        return self.width() is not None

    def empty_accuracy(self) -> float:
        """Return the share of its height above μ to which an empty level must be known."""
        return EMPTY_ACCURACY

    def active_rows(self, X: Array) -> Array | bool:
        """Mark the rows of X, `(blocks..., m, 1)`, that are not padding."""
        return True

    def active_bands(self, n: int) -> Array | bool:
        """Mark the orbitals that may move and hold charge: all but the spare ones of padding."""
        return True

    def orbitals(self, R: Array, X: Array, levels: Array) -> Array:
        """Approximate (H − levelᵢ)⁻¹ on column i of R, away from the span of X.

        The map must be linear in R, Hermitian and positive. The solver fits its overall scale.
        """
        return R

    def stiff_modes(self) -> StiffModes | None:
        """Return the changes of density that cost far more than the rest, if there are any."""
        return None


@pytree
class FixedPreconditioner(Preconditioner):
    """A user's function of R alone."""

    function: Callable[[Array], Array]

    def orbitals(self, R: Array, X: Array, levels: Array) -> Array:
        return self.function(R).astype(R.dtype)
