"""The contract between systems and methods: a free energy, its constraints and a start."""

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
from edft_jax.padding import crop
from edft_jax.preconditioner import FixedPreconditioner, Preconditioner
from edft_jax.pytree import is_staging, is_traced, pytree, replace, static
from edft_jax.sharding import placement
from edft_jax.start import NUDGE, Recipe, Start, make_nudge

Energy = Callable[[Array, Array], Array]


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

    def tabulated(self) -> "SystemEnergy":
        """Return the energy with those of its tables that are as large as the orbitals."""
        return self

    def padded(self, problem: "Problem", spare_orbitals: bool) -> "Problem":
        """Return the problem with a shape that others like it share; see `edft_jax.padding`."""
        return problem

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
    electrons: Array
    temperature: Array
    entropy: Entropy
    weights: Array
    preconditioner: Preconditioner
    tolerance: float | None = static()
    start: Any  # A `Start` or a `Recipe`; None once a solve has begun.
    shape: tuple[int, ...] = static()  # With the type, that of the orbitals.
    dtype: np.dtype = static()

    def __init__(
        self,
        energy: Energy,
        orbitals: ArrayLike | Recipe,
        electrons: Any,
        temperature: ArrayLike = 0.0,
        *,
        entropy: str | Entropy = "fermi-dirac",
        occupations: Any = None,
        weights: Any = None,
        preconditioner: Callable[[Array], Array] | Preconditioner | None = None,
        tolerance: float | None = None,
    ) -> None:
        X = orbitals if isinstance(orbitals, Recipe) else checks.orbitals("orbitals", orbitals)
        real = np.finfo(X.dtype).dtype
        weights = checks.weights(weights, X.shape[:-2], real)
        electrons = checks.electrons(electrons, weights, X.shape[-1])
        f = checks.occupations(occupations, weights, electrons, X.shape[-1])
        if not isinstance(preconditioner, Preconditioner):
            preconditioner = (
                Preconditioner()
                if preconditioner is None
                else FixedPreconditioner(_as_pytree("preconditioner", preconditioner))
            )
        nudge = make_nudge(0.0 if isinstance(energy, SystemEnergy) else NUDGE)
        vars(self).update(
            energy=_as_pytree("energy", energy),
            electrons=electrons,
            temperature=checks.temperature(temperature, real),
            entropy=_as_pytree("entropy", find_entropy(entropy)),
            weights=weights,
            preconditioner=preconditioner,
            tolerance=None if tolerance is None else checks.tolerance(tolerance, real),
            start=X if isinstance(X, Recipe) else Start(X, f, nudge=nudge),
            shape=X.shape,
            dtype=np.dtype(X.dtype),
        )

    def __repr__(self) -> str:
        shape = self.shape
        return f"Problem({shape=}, electrons={self.electrons}, temperature={self.temperature})"

    @property
    def orbitals(self) -> Array:
        """The start's orbitals."""
        return with_start(self).start.orbitals

    @property
    def occupations(self) -> Array | None:
        """The start's occupations, unless the method is to choose them."""
        return with_start(self).start.occupations

    def free_energy(self, X: ArrayLike, f: ArrayLike) -> Array:
        """Return energy − temperature × entropy."""
        X, f = jnp.asarray(X), jnp.asarray(f, self.weights.dtype)
        return self.energy(X, f) - self.temperature * total_entropy(self, f)

    def density(self, X: ArrayLike, f: ArrayLike) -> Array:
        """Return the system's electron density; for a plain energy, Σ weight · f |X|² by row."""
        if (mesh := placement.mesh_of(self, X, f)) is not None:
            return placement.run_on(mesh, _density, self, X, f)
        return _density(self, X, f)

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with some of the constructor's arguments changed."""
        if {"electrons", "weights"} & changes.keys():
            changes.setdefault("occupations", None)
        if is_system(self) and "orbitals" in changes and "energy" not in changes:
            rows = checks.orbitals("orbitals", changes["orbitals"]).shape[:-1]
            if rows != self.shape[:-1]:
                raise ValueError(f"orbitals must have shape {self.shape[:-1]} + (n,)")
        kept = {name: vars(self)[name] for name in _KEPT}
        if {"orbitals", "occupations"} <= changes.keys():
            return Problem(**kept | changes)
        # A recipe goes on waiting if nothing changes that it needs or finds.
        waits = not {"energy", "orbitals", "weights", "preconditioner"} & changes.keys()
        if isinstance(self.start, Recipe) and waits and changes.get("occupations") is None:
            return Problem(orbitals=self.start, **kept | changes)
        old = with_start(self)
        kept |= {"orbitals": old.start.orbitals, "occupations": old.start.occupations}
        new = Problem(**kept | changes)
        levels = None if "orbitals" in changes else old.start.levels
        return replace(new, start=replace(new.start, levels=levels))


_KEPT = "energy", "electrons", "temperature", "entropy", "weights", "preconditioner", "tolerance"


def ready(problem: Problem) -> Problem:
    """Make the arrays as large as the orbitals that a system has put off, on the mesh in use."""
    if isinstance(problem.energy, SystemEnergy):
        problem = replace(problem, energy=problem.energy.tabulated())
    if not isinstance(problem.start, Recipe):
        return problem
    return replace(problem, start=placement.run(_follow_recipe, problem.shape, problem))


def padded(problem: Problem, spare_orbitals: bool = True) -> Problem:
    """Return the problem in the shape that it is compiled for. A user's `jit` takes it as it is."""
    if not isinstance(problem.energy, SystemEnergy) or is_traced(problem) or is_staging():
        return problem
    return problem.energy.padded(problem, spare_orbitals)


def with_start(problem: Problem) -> Problem:
    """Follow the problem's recipe, if it has one."""
    if not isinstance(problem.start, Recipe):
        return problem
    if (larger := padded(problem)) is problem:
        return ready(problem)
    return replace(problem, start=crop(ready(larger).start, problem.shape))


def with_start_unless_spread(problem: Problem) -> Problem:
    """With several devices, leave the start to `minimize`: it may not fit on one of them."""
    return with_start(problem) if jax.device_count() == 1 else problem


def is_system(problem: Problem) -> bool:
    """Tell a built-in system from a user's energy, of which nothing may be assumed."""
    return isinstance(problem.energy, SystemEnergy)


def is_feasible(problem: Problem) -> Array:
    """Check, in a compiled program, the values that the constructor could not see."""
    N, weights, T = problem.electrons, problem.weights, problem.temperature
    capacity = checks.capacity(N, weights, problem.shape[-1])
    return (T >= 0) & (weights > 0).all() & (N >= 0).all() & (N.sum() > 0) & (capacity >= N).all()


def total_entropy(problem: Problem, f: Array) -> Array:
    """Return S = Σ weight · s(f)."""
    return jnp.sum(problem.weights[..., None] * problem.entropy(interior(f)))


def _density(problem: Problem, X: Any, f: Any) -> Array:
    X, f = jnp.asarray(X), jnp.asarray(f)
    if isinstance(problem.energy, SystemEnergy):
        return problem.energy.density(X, f)
    charge = (problem.weights[..., None] * f)[..., None, :] * (X.conj() * X).real
    return charge.sum(-1).reshape(-1, X.shape[-2]).sum(0)


def _follow_recipe(problem: Problem) -> Start:
    problem = jax.lax.stop_gradient(problem)
    return problem.start.follow(problem)


def _as_pytree(name: str, function: Any) -> Any:
    if not callable(function):
        raise TypeError(f"{name} is a {type(function).__name__}; pass a pure JAX function")
    return Partial(function) if jax.tree_util.all_leaves([function]) else function
