"""A crystal's energy per cell, the sum of `terms/`. Forces and stress are its derivatives."""

import functools
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.problem.curvature.preconditioner import Preconditioner
from edft_jax.problem.energy import SystemEnergy, Traits
from edft_jax.problem.problem import LARGE_PROGRAM, Problem
from edft_jax.problem.start import State
from edft_jax.programs.program import program
from edft_jax.sharding.boundary import is_sharded, run_on_cores, run_on_mesh_of
from edft_jax.sharding.kernels import replicate
from edft_jax.support import shapes
from edft_jax.support.arrays import numpy_for, with_room
from edft_jax.support.pytree import is_staging, is_traced, known_value, pytree, replace, static
from edft_jax.support.rounding import single_precision
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.augmentation import charge
from edft_jax.systems.crystal.basis.capacity import Capacity, choose_capacity
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.basis.transforms.density import band_density
from edft_jax.systems.crystal.exact_exchange.energy import NAME as EXACT_EXCHANGE
from edft_jax.systems.crystal.exact_exchange.energy import (
    ExactExchange,
    Fock,
    exchange_energy,
)
from edft_jax.systems.crystal.layout import family, padded_energy, padded_problem
from edft_jax.systems.crystal.model.lattice import volume
from edft_jax.systems.crystal.model.spin import Spin, magnetization
from edft_jax.systems.crystal.observables.observable import (
    Geometry,
    Observable,
    Observables,
    Observed,
)
from edft_jax.systems.crystal.properties.nearest import integrals_by_atom
from edft_jax.systems.crystal.start.relatives import Relatives
from edft_jax.systems.crystal.symmetry.group import Symmetry
from edft_jax.systems.crystal.symmetry.sites import averaged
from edft_jax.systems.crystal.terms.term import Term, total

T = TypeVar("T")

# The preconditioner knows nothing of the projectors' own stiffness, so it takes this share of the
# change from ψ to X. After Hasnip and Pickard, Comput. Phys. Commun. 174, 24.
ROOT_SHARE = 0.6
# From this many numbers, sharing a density out among atoms is worth XLA's optimisations.
LARGE_DENSITY = 2**17
# Exchange between two k-points costs about this many times the rest of the work on one.
EXCHANGE_WORK = 8


@pytree
class CrystalEnergy(SystemEnergy):
    """E(X, f), for X shaped `(k, m, n)`, or `(2, k, m, n)` with collinear spin."""

    traits: ClassVar = Traits(
        density_matrix_only=True, takes_single_precision=True, needs_a_device_per_core=True
    )

    cell: Any
    positions: Any
    parts: tuple[Observable, ...]  # The terms, and what else they read.
    augmented: charge.AugmentedAtoms | None
    basis: Basis
    symmetry: Symmetry | None
    layout: Any  # A `Layout`; None once the energy is padded.
    spin: Spin = static()
    signed: bool = static(default=False)  # Whether occupations may be negative.
    padded_to: Any = static(default=None)  # Its `family` and its flat `Capacity`.
    tables: dict[str, Any] | None = None  # One for each part, once tabulated.
    augmentation: charge.Table | None = None
    offset: Observables | None = None  # Added to the orbitals' own; see `solve/tetrahedra.py`.
    exchange: ExactExchange | None = None

    def __call__(self, X: Array, f: Array) -> Array:
        return total(_energies(self.for_blocks(X.shape[:-2]), X, f))

    def at(self, cell: Any, positions: Any) -> Self:
        """Return the energy for another geometry, in bohr, which must have the symmetry in use."""
        return replace(self, cell=cell, positions=positions, tables=None, augmentation=None)

    def part(self, name: str) -> Any:
        """Return the term or observable of this name, or None."""
        return next((part for part in self.parts if part.name == name), None)

    @property
    def weights(self) -> Any:
        """The electrons in a full band of each k-point."""
        return self.basis.shares * self.spin.degeneracy

    @property
    def rows(self) -> Shape:
        """The shape of X, without its bands."""
        k, m = self.basis.used.shape
        return *self.spin.axes, k, self.spin.components * m

    @property
    def kpts(self) -> Shape:
        """The size of the k-mesh; zeros for listed points."""
        return tuple(np.asarray(self.layout.kpoints.sizes).tolist())

    @property
    def unseen_work(self) -> int:
        """Return how much more a program computes than these arrays suggest; see `Program`."""
        dispersion = self.part("dispersion")
        return max(
            self.work, 1 if dispersion is None or self.tables is not None else dispersion.work
        )

    @property
    def work(self) -> int:
        if self.exchange is None:
            return 1
        pairs, blocks = len(self.exchange.sampling.pairs.counts), self.basis.used.shape[0]
        return EXCHANGE_WORK * -(-pairs // blocks)

    @property
    def fock(self) -> Fock:
        """A hybrid's exact exchange. This needs the tables."""
        return self._table(EXACT_EXCHANGE)

    @property
    def xc(self) -> str | None:
        """The functional's name, unless it is a user's own."""
        return self.part("xc").functional.name

    # The energy itself. These need its tables.

    def observe(self, X: Array, f: Array) -> Observables:
        """Return all that the terms can read."""
        own = self.completed(self.observe_bands(X, f))
        return own if self.offset is None else jax.tree.map(jnp.add, own, self.offset)

    def observe_bands(self, X: Array, f: Array) -> Observables:
        """Return what these bands add to that, before symmetry and augmentation."""
        psi, observed = self._electrons(X, f)
        return observed._replace(expectations=self.expectations(psi, f))

    def completed(self, observed: Observables) -> Observables:
        """Add the augmentation charge, and the k-points that symmetry left out. This is linear."""
        density, expectations, occupancies = observed
        if self.augmented is not None:
            assert self.augmentation is not None
            occupancies = replicate(list(map(averaged, self.augmentation.groups, occupancies)))
            added = self.augmented.charge(self.augmentation, occupancies, self.basis.grid)
            density += replicate(added)
        if self.symmetry is not None:
            density = self.symmetry.fields(density)
        whole = {
            name: self.part(name).symmetrised(self._table(name), own)
            for name, own in expectations.items()
        }
        return Observables(density, whole, occupancies)

    def expectations(self, psi: Array, f: Array) -> dict[str, Any]:
        held = self.weights[:, None] * f
        return {own.name: own.expectation(self._table(own.name), psi, held) for own in self.parts}

    def no_expectations(self) -> dict[str, Any]:
        """Return those of no electrons."""
        X = jax.ShapeDtypeStruct((*self.rows, 1), self.basis.dtype)
        like = jax.eval_shape(lambda X: self.expectations(X, X.real[..., 0, :]), X)
        return jax.tree.map(jnp.zeros_like, like)

    def energies(self, observed: Observables) -> dict[str, Array]:
        """Return each term's energy, by its name."""
        seen, terms = (
            self.as_seen(observed),
            (part for part in self.parts if isinstance(part, Term)),
        )
        found = {term.name: term.energy(self._table(term.name), seen) for term in terms}
        shapes.assert_shape(list(found.values()), ())
        return found

    def as_seen(self, observed: Observables) -> Observed:
        voxel_volume = volume(self.cell) / math.prod(self.basis.grid)
        return Observed(replicate(observed.density), *observed[1:], voxel_volume)

    def _electrons(self, X: Array, f: Array) -> tuple[Array, Observables]:
        """Return ψ, and its density and occupancies. Only augmented atoms need their tables."""
        if jnp.iscomplexobj(X) and self.basis.real:
            raise TypeError("with the Γ point alone the orbitals are real; pass a real X")
        self._require_rows(X)
        # Orbitals in single precision stay so: the solver rounds them far from the minimum.
        X = X if X.dtype == single_precision(self.basis.dtype) else X.astype(self.basis.dtype)
        psi, held, occupancies = X, self.weights[:, None] * f, []
        if self.augmented is not None:
            assert self.augmentation is not None
            psi, projections = self.augmentation.overlap.orbitals(X)
            occupancies = replicate(
                self.augmented.occupancies(self.augmentation, projections, held)
            )
        smooth = band_density(*map(self.spin.by_channel, (psi, held)), self.basis, self.signed)
        return psi, Observables(replicate(smooth) / volume(self.cell), {}, occupancies)

    def _table(self, name: str) -> Any:
        assert self.tables is not None
        return self.tables[name]

    def _require_rows(self, X: Array) -> None:
        if X.shape[:-1] != self.rows:
            raise ValueError(
                f"X has shape {X.shape}, but this crystal needs {self.rows} + (bands,)"
            )

    # What follows from any state. JAX can trace these.

    def terms(self, X: Array, f: Array) -> dict[str, Array]:
        """Return the energy of each term, by its name. They sum to the energy."""
        return self.run(_terms, X, f)

    def forces_and_stress(self, X: Array, f: Array) -> tuple[Array, Array]:
        """Return −∂E/∂R and (1/Ω) ∂E/∂strain. At a minimum they are the free energy's too.

        The small net force, with which the grid pins the atoms, is taken out. An electrode's stays.
        """
        return self.terms_forces_and_stress(X, f)[1:]

    def terms_forces_and_stress(self, X: Array, f: Array) -> tuple[dict[str, Array], Array, Array]:
        """Return all three from one program."""
        return self.run(_terms_forces_and_stress, X, f)

    def forces_from(self, by_positions: Array) -> Array:
        """Turn ∂E/∂R at the k-points in use into those forces. This is linear."""
        forces = by_positions.mean(0) - by_positions
        if (electrodes := self.part("electrodes")) is not None:
            forces += electrodes.pull(self.cell, -by_positions.mean(0))
        return forces if self.symmetry is None else self.symmetry.vectors(forces)

    def density(self, X: Array, f: Array) -> Array:
        """Return electrons per bohr³ on the grid over `cell`; a magnet has `Spin.fields`."""
        return self.run(_density, X, f)

    def magnetization(self, f: Any) -> Array:
        """Return the spin-up minus the spin-down electrons."""
        own, f = self.for_blocks(np.shape(f)[:-1]), numpy_for(f).asarray(f)
        if own.spin is Spin.NONCOLLINEAR:
            raise ValueError(
                "a non-collinear moment needs the orbitals; sum magnetic_moments(X, f)"
            )
        return (own.weights[:, None] * magnetization(own.spin.by_channel(f))).sum()

    def magnetic_moments(self, X: Any, f: Any) -> Array:
        """Return the magnetization of the space nearest to each atom. They sum to the cell's."""
        if not (spin := self.for_blocks(X.shape[:-2]).spin).is_magnetic:
            return jax.device_put(np.zeros((len(self.positions), 3)[: 1 + spin.has_spinors]))
        geometry = self.cell, self.part("ewald").reduction, self.positions
        return run_on_mesh_of(f, _magnetic_moments, self.density(X, f), *geometry)

    def semilocal_levels(self, X: Array, f: Array) -> Array:
        """Return each orbital's level in the `model`, for orbitals without a spin axis."""
        return self.run(_model_slopes, X, f)[: len(f), : f.shape[1]] / self.weights[:, None]

    def run(self, function: Callable[[Self, State], T], X: Any, f: Any) -> T:
        """Run a program at its compiled sizes, on the devices that hold the state."""
        energy, state = self.for_blocks(X.shape[:-2]), State(X, f)
        if not (is_traced((energy, state)) or is_staging() or energy.layout is None):
            energy, state = energy._with_padded_state(X, f)
        if is_sharded(f):
            return run_on_mesh_of(f, function, energy, state)
        return run_on_cores(state.orbitals.shape, function, energy, state, work=energy.work)

    def _with_padded_state(self, X: Any, f: Any) -> tuple[Self, State]:
        self._require_rows(X)
        capacity, bands = self.capacity(), (*X.shape[:-2], X.shape[-1])
        try:
            f = numpy_for(f).broadcast_to(f, bands)
        except ValueError:
            raise TypeError(f"f has shape {np.shape(f)}, but X needs {bands}") from None
        k, n = capacity.kpoints, max(X.shape[-1], capacity.bands)
        state = State(
            with_room(X, (k, self.spin.components * capacity.rows, n)), with_room(f, (k, n))
        )
        return padded_energy(self, capacity), state

    def capacity(self) -> Capacity:
        """Return the sizes for this crystal's programs. Every solve begins with `_tables`."""
        own, solves = family(self), Counter[Capacity]()
        for (other,), uses in _tables.compiled_for():
            if other.padded_to and other.padded_to[0] == own:
                solves[Capacity.from_flat(other.padded_to[1])] += uses
        needed, ample = self.layout.sizes()
        if self.exchange is not None:  # Spare bands would cost far more than compiling again.
            ample, solves = ample._replace(bands=needed.bands), Counter()
        return choose_capacity(needed, ample, self.spin, solves)

    def for_blocks(self, blocks: Shape) -> Self:
        """Return the energy that has these spins and k-points; see `start/relatives.py`."""
        relatives = self._relatives_with(blocks)
        return self if relatives is None else relatives.energy_for(self, blocks)

    def _relatives_with(self, blocks: Shape) -> Relatives | None:
        return None if blocks == self.rows[:-1] or self.layout is None else self.layout.relatives

    # What the solver asks of any system.

    def tabulated(self) -> Self:
        if self.tables is not None:
            return self
        tables, augmentation = _tables(self)
        return replace(self, tables=tables, augmentation=augmentation)

    def model(self) -> Self:
        if self.exchange is None:
            return self
        return replace(self, parts=tuple(part.for_model() for part in self.parts), exchange=None)

    def precondition(self, K: Preconditioner, R: Array, X: Array, levels: Array) -> Array:
        """K suits ψ rather than X, so S^(1/2) goes on both sides. See `ROOT_SHARE`."""
        if self.augmentation is None:
            return K.orbitals(R, X, levels)
        root = functools.partial(self.augmentation.overlap.root, share=ROOT_SHARE)
        return root(K.orbitals(root(R), X, levels))

    @property
    def has_default_count(self) -> bool:
        return self.layout is not None and self.layout.adds_bands

    @property
    def table_bytes(self) -> float:
        return (self.layout and known_value(self.layout.table_bytes)) or 0

    def problem_for(self, problem: Problem, blocks: Shape) -> Problem:
        relatives = self._relatives_with(blocks)
        return problem if relatives is None else relatives.problem_for(problem, blocks)

    def with_negative_occupations(self) -> Self:
        return self if self.signed else replace(self.at(self.cell, self.positions), signed=True)

    def padded(self, problem: Problem, spare_orbitals: bool) -> Problem:
        if self.layout is None:
            return problem
        return padded_problem(problem, self.capacity(), spare_orbitals)

    def rehearse(self, X: Any, f: Any) -> None:
        arguments = self.at(self.cell, self.positions), State(X, f)
        _terms_forces_and_stress(*arguments)
        if self.spin.is_magnetic:  # For the atoms' moments.
            _density(*arguments)

    def require_differentiable(self, varying: Self) -> None:
        """Refuse a derivative that may break the symmetry in use. `varying` holds booleans."""
        if self.symmetry is not None and (varying.positions or varying.cell):
            raise ValueError(
                "this crystal relies on a space group, which moving its atoms or cell may break; "
                "pass the traced array as crystal(positions=..., cell=...), or pass symmetry=False"
            )

    def require_whole_hessian(self) -> None:
        """Exchange takes the k-points that are left out to follow the others in any move."""
        if self.exchange is not None and len(self.layout.kpoints.points) > len(self.weights):
            raise ValueError(
                "a hybrid's stability needs every k-point solved: take Γ alone, or symmetry=False "
                "on a Γ-centred mesh with at most two points along each axis"
            )


def _energies(energy: CrystalEnergy, X: Array, f: Array) -> dict[str, Array]:
    energy = energy.tabulated()
    terms = energy.energies(energy.observe(X, f))
    if energy.exchange is not None:
        X = X if X.dtype == single_precision(energy.basis.dtype) else X.astype(energy.basis.dtype)
        state = map(energy.spin.by_channel, (X, jnp.broadcast_to(f, (*X.shape[:-2], X.shape[-1]))))
        terms[EXACT_EXCHANGE] = exchange_energy(
            energy.fock, *state, lax.stop_gradient(energy.weights)
        )
    return terms


@program(large=LARGE_PROGRAM)
def _tables(energy: CrystalEnergy) -> tuple[dict[str, Any], charge.Table | None]:
    geometry = Geometry(
        energy.basis, energy.cell, energy.positions, energy.symmetry, signed=energy.signed
    )
    augmentation = None
    if energy.augmented is not None:
        augmentation = energy.augmented.tabulate(geometry)
        geometry = replace(geometry, overlap=augmentation.overlap)
    tables = {part.name: part.tabulate(geometry) for part in energy.parts}
    if energy.exchange is not None:
        tables[EXACT_EXCHANGE] = energy.exchange.tabulate(geometry)
    return tables, augmentation


@program()
def _terms(energy: CrystalEnergy, state: State) -> dict[str, Array]:
    return _energies(energy, state.orbitals, state.occupations)


@program()
def _model_slopes(energy: CrystalEnergy, state: State) -> Array:
    return replicate(jax.grad(energy.model(), 1)(state.orbitals, state.occupations))


@program(large=LARGE_PROGRAM)
def _density(energy: CrystalEnergy, state: State) -> Array:
    energy = energy if energy.augmented is None else energy.tabulated()
    density = energy.completed(energy._electrons(state.orbitals, state.occupations)[1]).density
    return density if energy.spin.is_magnetic else density[0]


@program(large=LARGE_DENSITY)
def _magnetic_moments(density: Array, cell: Array, reduction: Array, positions: Array) -> Array:
    return integrals_by_atom(magnetization(density), cell, reduction @ cell, positions)


@program(large=LARGE_PROGRAM)
def _terms_forces_and_stress(
    energy: CrystalEnergy, state: State
) -> tuple[dict[str, Array], Array, Array]:
    def deformed(positions: Array, strain: Array) -> tuple[Array, dict[str, Array]]:
        stretch = jnp.eye(3) + (strain + strain.T) / 2
        moved = energy.at(energy.cell @ stretch, positions @ stretch)
        terms = _energies(moved, state.orbitals, state.occupations)
        return total(terms), terms

    gradient = jax.grad(deformed, (0, 1), has_aux=True)
    (by_positions, by_strain), terms = gradient(energy.positions, jnp.zeros((3, 3)))
    stress = by_strain / volume(energy.cell)
    stress = stress if energy.symmetry is None else energy.symmetry.tensor(stress)
    return terms, energy.forces_from(by_positions), stress
