"""The contract between systems and methods: a free energy, its constraints and a start."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from edft_jax import checks
from edft_jax.entropy import Entropy, find_entropy, interior
from edft_jax.preconditioner import FixedPreconditioner, Preconditioner
from edft_jax.pytree import is_traced, pytree, replace, static

Energy = Callable[[Array, Array], Array]

# A user's start is turned by about this angle.
NUDGE = 1e-4


class SystemEnergy(ABC):
    """The energy of a built-in system: a `@pytree` that depends on X diag(f) X† alone.

    Its system breaks the symmetry of its own start.
    """

    @abstractmethod
    def __call__(self, X: Array, f: Array) -> Array:
        """Return the energy."""

    @abstractmethod
    def density(self, X: Array, f: Array) -> Array:
        """Return the electron density, in the form natural to the system."""

    def require_differentiable(self, varying: Any) -> None:  # noqa: B027
        """Raise if a derivative would be wrong. `varying` is this pytree, true where it moves."""


@pytree
class Problem:
    """Minimise A(X, f) = energy(X, f) − T Σ weight · s(f), with X†X = 1 and 0 ≤ f ≤ 1.

    Args:
        energy: A pure JAX function of X, `(blocks..., m, n)`, and f, `(blocks..., n)`, that
            returns a real scalar. It applies the blocks' weights itself.
        orbitals: The start, real or complex. Independent columns are enough.
        electrons: Σ weight · f. One number, or one for each index of the first block axis.
        temperature: k_B T, in the energy's units.
        entropy: "fermi-dirac", "gaussian", "regularised" or a concave function s(f).
        occupations: The start; by default the paper's, which leaves no orbital empty.
        weights: One positive number a block, spin degeneracy included; by default 1.
        preconditioner: A linear, positive function that maps an array shaped like X to
            roughly (H − level)⁻¹ times it. Its scale does not matter.
        tolerance: The residual at which `minimize` stops unless told otherwise.

    >>> import edft_jax as edft, jax.numpy as jnp
    >>> levels, start = jnp.arange(6.0), jnp.tri(6, 3, dtype=float)
    >>> problem = edft.Problem(lambda X, f: levels @ X**2 @ f, start, electrons=2)
    >>> round(float(edft.minimize(problem).free_energy), 8)
    1.0
    """

    energy: Energy
    orbitals: Array
    electrons: Array
    temperature: Array
    entropy: Entropy
    occupations: Array | None
    weights: Array
    preconditioner: Preconditioner
    tolerance: float | None = static()
    # How far the default method shakes the start, which may sit on a saddle by its symmetry.
    nudge: Array = dataclasses.field(init=False)
    # A system's estimate of the start's levels, for methods that can fill them.
    levels: Array | None = dataclasses.field(init=False)

    def __init__(
        self,
        energy: Energy,
        orbitals: ArrayLike,
        electrons: Any,
        temperature: ArrayLike = 0.0,
        *,
        entropy: str | Entropy = "fermi-dirac",
        occupations: Any = None,
        weights: Any = None,
        preconditioner: Callable[[Array], Array] | Preconditioner | None = None,
        tolerance: float | None = None,
    ) -> None:
        X = checks.orbitals("orbitals", orbitals)
        real = np.finfo(X.dtype).dtype
        weights = _checked_weights(weights, X.shape[:-2], real)
        electrons = _checked_electrons(electrons, weights, X.shape[-1])
        if not isinstance(preconditioner, Preconditioner):
            preconditioner = (
                Preconditioner()
                if preconditioner is None
                else FixedPreconditioner(_as_pytree("preconditioner", preconditioner))
            )
        vars(self).update(
            energy=_as_pytree("energy", energy),
            orbitals=X,
            electrons=electrons,
            temperature=checks.temperature(temperature, real),
            entropy=_as_pytree("entropy", find_entropy(entropy)),
            occupations=_checked_occupations(occupations, weights, electrons, X.shape[-1]),
            weights=weights,
            levels=None,
            nudge=np.array(NUDGE, real),
            preconditioner=preconditioner,
            tolerance=None if tolerance is None else checks.tolerance(tolerance, real),
        )

    def __repr__(self) -> str:
        shape = getattr(self.orbitals, "shape", None)
        return f"Problem({shape=}, electrons={self.electrons}, temperature={self.temperature})"

    def free_energy(self, X: ArrayLike, f: ArrayLike) -> Array:
        """Return energy − temperature × entropy."""
        X, f = jnp.asarray(X), jnp.asarray(f, self.weights.dtype)
        return self.energy(X, f) - self.temperature * total_entropy(self, f)

    def density(self, X: ArrayLike, f: ArrayLike) -> Array:
        """Return the system's electron density; for a plain energy, Σ weight · f |X|² by row."""
        X, f = jnp.asarray(X), jnp.asarray(f)
        if isinstance(self.energy, SystemEnergy):
            return self.energy.density(X, f)
        charge = (self.weights[..., None] * f)[..., None, :] * (X.conj() * X).real
        return charge.sum(-1).reshape(-1, X.shape[-2]).sum(0)

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with some of the constructor's arguments changed."""
        if "electrons" in changes or "weights" in changes:
            changes.setdefault("occupations", None)
        if is_system(self) and "orbitals" in changes and "energy" not in changes:
            rows = checks.orbitals("orbitals", changes["orbitals"]).shape[:-1]
            if rows != self.orbitals.shape[:-1]:
                raise ValueError(f"orbitals must have shape {self.orbitals.shape[:-1]} + (n,)")
        changed = dataclasses.replace(self, **changes)
        return changed if "orbitals" in changes else replace(changed, levels=self.levels)


def is_system(problem: Problem) -> bool:
    """Tell a built-in system from a user's energy, of which nothing may be assumed."""
    return isinstance(problem.energy, SystemEnergy)


def is_feasible(problem: Problem) -> Array:
    """Check, in a compiled program, the values that the constructor could not see."""
    N, weights, T = problem.electrons, problem.weights, problem.temperature
    capacity = _capacity(N, weights, problem.orbitals.shape[-1])
    return (T >= 0) & (weights > 0).all() & (N >= 0).all() & (N.sum() > 0) & (capacity >= N).all()


def total_entropy(problem: Problem, f: Array) -> Array:
    """Return S = Σ weight · s(f)."""
    return jnp.sum(problem.weights[..., None] * problem.entropy(interior(f)))


def _as_pytree(name: str, function: Any) -> Any:
    if not callable(function):
        raise TypeError(f"{name} is a {type(function).__name__}; pass a pure JAX function")
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def _checked_weights(weights: Any, blocks: tuple[int, ...], dtype: Any) -> Any:
    if weights is None:
        return np.ones(blocks, dtype)
    weights = checks.real_array("weights", weights, dtype)
    if not is_traced(weights) and (weights <= 0).any():
        raise ValueError("weights must be positive; leave out the blocks that have no weight")
    try:
        return weights + np.zeros(np.broadcast_to(np.empty(weights.shape), blocks).shape, dtype)
    except ValueError:
        raise ValueError(
            f"weights has shape {weights.shape}, but orbitals has blocks of shape {blocks}; "
            "pass one weight a block"
        ) from None


def _checked_electrons(electrons: Any, weights: Any, n: int) -> Any:
    electrons = checks.real_array("electrons", electrons, weights.dtype)
    if electrons.shape not in ((), weights.shape[:1]):
        raise ValueError(
            f"electrons has shape {electrons.shape}, but orbitals has blocks of shape "
            f"{weights.shape}; pass one number, or one for each index of the first block axis"
        )
    if is_traced((electrons, weights)):
        return electrons
    if (electrons < 0).any() or electrons.sum() == 0:
        raise ValueError(f"electrons={electrons}: pass a positive number")
    if (electrons > (capacity := _capacity(electrons, weights, n))).any():
        raise ValueError(
            f"electrons={electrons} is more than {n} orbitals hold ({capacity.round(5)}); "
            "use more orbitals or fewer electrons"
        )
    return electrons


def _capacity(electrons: Any, weights: Any, n: int) -> Any:
    rounding = 100 * np.finfo(weights.dtype).eps
    return n * weights.reshape(*electrons.shape, -1).sum(-1) * (1 + rounding)


def _checked_occupations(f: Any, weights: Any, electrons: Any, n: int) -> Any:
    if f is None:
        return None
    f = checks.real_array("occupations", f, weights.dtype)
    if f.shape != (*weights.shape, n):
        raise ValueError(
            f"occupations has shape {f.shape}; pass one an orbital, shape {(*weights.shape, n)}"
        )
    if is_traced((f, weights, electrons)):
        return f
    if f.min() < 0 or f.max() > 1:
        raise ValueError("occupations must lie in [0, 1]; put spin degeneracy in weights")
    count = (weights[..., None] * f).reshape(*electrons.shape, -1).sum(-1)
    if not np.allclose(count, electrons, rtol=1e-5):
        raise ValueError(
            f"occupations sum to {count}, but electrons={electrons}; "
            "make them agree, or leave occupations out"
        )
    return f
