"""The contract between systems and methods: a free energy, its constraints and a start."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from edft_jax.geometry.stiefel import squared
from edft_jax.problem.curvature.preconditioner import FixedPreconditioner, Preconditioner
from edft_jax.problem.energy import Energy, SystemEnergy, Traits
from edft_jax.problem.occupations.entropy import Entropy, find_entropy, interior
from edft_jax.problem.padding import crop
from edft_jax.problem.reservoir import Reservoir
from edft_jax.problem.start import NUDGE, REUSED_SHARE, Nudge, Recipe, Start, State, make_nudge
from edft_jax.programs.program import program
from edft_jax.sharding.boundary import is_sharded, run_on_cores, run_on_mesh_of
from edft_jax.support import checks, cores
from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import is_staging, is_traced, pytree, replace, static

# From this many numbers in X, single precision saves a few solves its time of compiling.
LARGE_ORBITALS = 2**18
# And from this many in all, a program that runs once a solve is worth XLA's optimisations.
LARGE_PROGRAM = 2**20


@pytree
class Problem:
    """Minimise A(X, f) = energy(X, f) − T Σ weight · s(f), with X†X = 1 and 0 ≤ f ≤ 1.

    These are the paper's eq. (1) and eq. (2).

    Args:
        energy: A pure JAX function of X, `(blocks..., m, n)`, and f, `(blocks..., n)`, that
            returns a real scalar. It applies the blocks' weights itself.
        orbitals: The start, real or complex. Independent columns are enough.
        electrons: Σ weight · f. One number, or one for each index of the first block axis.
        temperature: k_B T, in the energy's units.
        entropy: "fermi-dirac", "gaussian", "regularised" or a concave function s(f); or the
            smearings "cold" and "methfessel-paxton", whose occupations leave [0, 1].
        occupations: The start; by default the paper's, which leaves no orbital empty.
        weights: One positive number a block, spin degeneracy included; by default 1.
        preconditioner: A linear, positive function that maps an array shaped like X to
            roughly (H − level)⁻¹ times it. Its scale does not matter.
        tolerance: The residual at which `minimize` stops unless told otherwise.
        reservoir: What `crystal` makes of a `fermi_level`. The count is then only the start's.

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
    reservoir: Reservoir | None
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
        reservoir: Reservoir | None = None,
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
        entropy = find_entropy(entropy)
        if isinstance(energy, SystemEnergy) and getattr(entropy, "goes_negative", False):
            energy = energy.with_negative_occupations()
        vars(self).update(
            energy=_as_pytree("energy", energy),
            electrons=electrons,
            temperature=checks.temperature(temperature, real),
            entropy=_as_pytree("entropy", entropy),
            weights=weights,
            preconditioner=preconditioner,
            tolerance=None if tolerance is None else checks.tolerance(tolerance, real),
            reservoir=reservoir,
            start=X if isinstance(X, Recipe) else Start(X, f, nudge=make_nudge(NUDGE)),
            shape=X.shape,
            dtype=np.dtype(X.dtype),
        )

    def __repr__(self) -> str:
        shape = self.shape
        return f"Problem({shape=}, electrons={self.electrons}, temperature={self.temperature})"

    @property
    def traits(self) -> Traits:
        """What the solver may assume of the energy."""
        return self.energy.traits if isinstance(self.energy, SystemEnergy) else Traits()

    @property
    def work(self) -> int:
        """Above 1 if the energy has a far cheaper model; see `SystemEnergy.work`."""
        return self.energy.work if isinstance(self.energy, SystemEnergy) else 1

    @property
    def orbitals(self) -> Array:
        """The start's orbitals."""
        return with_start(self).start.orbitals

    @property
    def occupations(self) -> Array | None:
        """The start's occupations, unless the method is to choose them."""
        return with_start(self).start.occupations

    def free_energy(self, X: ArrayLike, f: ArrayLike) -> Array:
        """Return energy − temperature × entropy, less the work of any reservoir."""
        X, f = jnp.asarray(X), jnp.asarray(f, self.weights.dtype)
        own = form_for(self, X)
        return with_reservoir(own, own.energy(X, f) - own.temperature * total_entropy(own, f), f)

    def density(self, X: ArrayLike, f: ArrayLike) -> Array:
        """Return the system's electron density; for a plain energy, Σ weight · f |X|² by row."""
        X, f = (a if isinstance(a, Array) else np.asarray(a) for a in (X, f))
        own = form_for(self, X).energy
        energy = own if isinstance(own, SystemEnergy) else None
        if not is_sharded(f):
            return _density(energy, self.weights, State(X, f))
        return run_on_mesh_of(f, _density_program, energy, self.weights, State(X, f))

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with some of the constructor's arguments changed."""
        if {"electrons", "weights"} & changes.keys():
            changes.setdefault("occupations", None)
        keeps_basis = isinstance(self.energy, SystemEnergy) and "energy" not in changes
        if keeps_basis and "orbitals" in changes:
            X = checks.orbitals("orbitals", changes["orbitals"])
            if (other := form_for(self, X)) is not self:
                return replace(other, start=Start(X)).replace(**changes)
            if X.shape[:-1] != self.shape[:-1]:
                raise ValueError(f"orbitals must have shape {self.shape[:-1]} + (n,)")
        kept = {name: vars(self)[name] for name in _KEPT}
        reused = make_nudge(NUDGE, REUSED_SHARE)  # New orbitals may be another problem's minimum.
        if {"orbitals", "occupations"} <= changes.keys():
            return with_nudge(Problem(**kept | changes), reused)
        # A recipe stays deferred if nothing changes that it needs or finds.
        is_deferred = not {"energy", "orbitals", "weights", "preconditioner"} & changes.keys()
        if isinstance(self.start, Recipe) and is_deferred and changes.get("occupations") is None:
            return Problem(orbitals=self.start, **kept | changes)
        old = with_start(self)
        kept |= {"orbitals": old.start.orbitals, "occupations": old.start.occupations}
        given: Any = changes.get("orbitals", changes.get("occupations"))
        if _has_other_count(self, given):
            kept |= {"orbitals": kept["orbitals"][..., : np.shape(given)[-1]], "occupations": None}
        new = Problem(**kept | changes)
        if "orbitals" in changes:
            return with_nudge(new, reused)
        nudge = new.start.nudge if "energy" in changes else old.start.nudge
        return replace(new, start=replace(new.start, levels=old.start.levels, nudge=nudge))


_KEPT = (
    "energy",
    "electrons",
    "temperature",
    "entropy",
    "weights",
    "preconditioner",
    "tolerance",
    "reservoir",
)


def form_for(problem: Problem, X: Any) -> Problem:
    """Return the form of a system's problem that has the blocks of X. It may lack a start."""
    if not isinstance(problem.energy, SystemEnergy):
        return problem
    return problem.energy.problem_for(problem, X.shape[:-2])


def matched_to(problem: Problem, name: str, result: Any) -> Problem:
    """Require that a result fits the problem. What was left open gives way to the result."""
    problem = form_for(problem, X := result.orbitals)
    if problem.start is None or _has_other_count(problem, X):
        shape = (*problem.shape[:-1], (X if has_default_count(problem) else problem).shape[-1])
        problem = replace(problem, shape=shape, start=Start(X, result.occupations))
    checks.same_orbitals(name, X, problem)
    return holding(problem, result.occupations)


def holding(problem: Problem, f: Any) -> Problem:
    """If a reservoir frees the count, return the problem with that of these occupations."""
    if problem.reservoir is None:
        return problem
    xp = numpy_for(problem.weights, f)
    return replace(
        problem, electrons=xp.sum(xp.asarray(problem.weights)[..., None] * xp.asarray(f))
    )


def with_reservoir(problem: Problem, free_energy: Array, f: Array) -> Array:
    """Turn a free energy into the grand potential, if the problem has a reservoir."""
    if problem.reservoir is None:
        return free_energy
    return free_energy - problem.reservoir.work(problem.weights[..., None] * f)


def _has_other_count(problem: Problem, array: Any) -> bool:
    is_other = np.shape(array)[-1:] not in ((), problem.shape[-1:])
    return is_other and has_default_count(problem)


def has_default_count(problem: Problem) -> bool:
    return isinstance(problem.energy, SystemEnergy) and problem.energy.has_default_count


def tabulated(problem: Problem) -> Problem:
    """Make the tables that a system has deferred."""
    if not isinstance(problem.energy, SystemEnergy):
        return problem
    return replace(problem, energy=problem.energy.tabulated())


def prepared(problem: Problem) -> Problem:
    """Make the tables and the start that a system has deferred, on the mesh in use."""
    problem = tabulated(problem)
    if not isinstance(problem.start, Recipe):
        return problem
    return replace(problem, start=_computed_start(problem))


def padded(problem: Problem, spare_orbitals: bool = True) -> Problem:
    """Return the problem in the shape that it is compiled for. A user's `jit` takes it as it is."""
    if not isinstance(problem.energy, SystemEnergy) or is_traced(problem) or is_staging():
        return problem
    return problem.energy.padded(problem, spare_orbitals)


def with_start(problem: Problem) -> Problem:
    """Compute the start, if the problem has only a recipe for it."""
    if not isinstance(problem.start, Recipe):
        return problem
    if (larger := padded(problem)) is problem:
        return prepared(problem)
    start = run_on_cores(
        larger.shape, lambda larger: prepared(larger).start, larger, work=larger.work
    )
    return replace(problem, start=crop(start, problem.shape))


def with_start_unless_sharded(problem: Problem) -> Problem:
    """If the solve may be spread, leave the start to `minimize`: it may not fit on one device."""
    may_spread = problem.traits.needs_a_device_per_core or not cores.are_the_devices()
    return problem if may_spread and jax.device_count() > 1 else with_start(problem)


def begins_in_single_precision(problem: Problem) -> bool:
    """Tell whether points far from the minimum are worth a second, quicker copy of the code."""
    size = problem.work * math.prod(problem.shape)
    return problem.traits.takes_single_precision and size >= LARGE_ORBITALS


def with_nudge(problem: Problem, nudge: Nudge) -> Problem:
    """Say how much noise the start needs."""
    return replace(problem, start=replace(problem.start, nudge=nudge))


def preconditioned(problem: Problem, R: Array, X: Array, levels: Array) -> Array:
    """Approximate (H − levelᵢ)⁻¹ on column i of R, for a problem that is `tabulated`."""
    if isinstance(problem.energy, SystemEnergy):
        return problem.energy.precondition(problem.preconditioner, R, X, levels)
    return problem.preconditioner.orbitals(R, X, levels)


def is_feasible(problem: Problem) -> Array:
    """Check, in a compiled program, the values that the constructor could not see."""
    N, weights, T = problem.electrons, problem.weights, problem.temperature
    capacity = checks.capacity(N, weights, problem.shape[-1])
    return (T >= 0) & (weights > 0).all() & (N >= 0).all() & (N.sum() > 0) & (capacity >= N).all()


def total_entropy(problem: Problem, f: Array) -> Array:
    """Return S = Σ weight · s(f)."""
    return jnp.sum(problem.weights[..., None] * problem.entropy(interior(f)))


def _density(energy: SystemEnergy | None, weights: Array, state: State) -> Array:
    X, f = jnp.asarray(state.orbitals), jnp.asarray(state.occupations)
    if energy is not None:
        return energy.density(X, f)
    charge = (weights[..., None] * f)[..., None, :] * squared(X)
    return charge.sum(-1).reshape(-1, X.shape[-2]).sum(0)


@program()
def _density_program(energy: SystemEnergy | None, weights: Array, state: State) -> Array:
    return _density(energy, weights, state)


@program(large=LARGE_PROGRAM)
def _computed_start(problem: Problem) -> Start:
    problem = jax.lax.stop_gradient(problem)
    return problem.start.compute_start(problem)


def _as_pytree(name: str, function: Any) -> Any:
    if not callable(function):
        raise TypeError(f"{name} is a {type(function).__name__}; pass a pure JAX function")
    return Partial(function) if jax.tree_util.all_leaves([function]) else function
