"""A crystal's energy per cell, the sum of `terms/`. Forces and stress are its derivatives."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.problem.curvature.preconditioner import Preconditioner
from edft_jax.problem.energy import SystemEnergy, Traits
from edft_jax.problem.occupations.entropy import ENTROPIES
from edft_jax.problem.occupations.smearing import Smearing
from edft_jax.problem.padding import pad_start, with_spare_weights
from edft_jax.problem.problem import LARGE_PROGRAM, Problem
from edft_jax.problem.start import Recipe, State
from edft_jax.programs.program import program
from edft_jax.sharding.boundary import is_sharded, run_on_cores, run_on_mesh_of
from edft_jax.sharding.kernels import replicate
from edft_jax.support import shapes
from edft_jax.support.arrays import numpy_for, with_room
from edft_jax.support.pytree import is_staging, is_traced, pytree, replace
from edft_jax.support.rounding import single_precision
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.augmentation import charge
from edft_jax.systems.crystal.basis import PADDING_LEVEL, volume
from edft_jax.systems.crystal.capacity import reserve_for_all
from edft_jax.systems.crystal.empty_levels import converged_levels
from edft_jax.systems.crystal.faces import crowded_faces
from edft_jax.systems.crystal.model import Model
from edft_jax.systems.crystal.more_bands import with_more_bands
from edft_jax.systems.crystal.nearest import integrals_by_atom
from edft_jax.systems.crystal.preconditioner import PlaneWavePreconditioner
from edft_jax.systems.crystal.reuse.transfer import find_transfer
from edft_jax.systems.crystal.sites import averaged
from edft_jax.systems.crystal.stoner import CLEARED_MARGIN, MOST_CLEARED, THRESHOLD
from edft_jax.systems.crystal.terms.term import Density, Geometry, Observables, Term, total
from edft_jax.systems.crystal.transforms.density import band_density

T = TypeVar("T")

# Spare bands lie at `PADDING_LEVEL`. They stay empty only below this temperature.
WARMEST_WITH_SPARE_BANDS = PADDING_LEVEL / 100
# The preconditioner knows nothing of the projectors' own stiffness, so it takes this share of the
# change from ψ to X. After Hasnip and Pickard, Comput. Phys. Commun. 174, 24.
ROOT_SHARE = 0.6
# From this many numbers, sharing a density out among atoms is worth XLA's optimisations.
LARGE_DENSITY = 2**17


@pytree
class CrystalEnergy(SystemEnergy):
    """E(X, f), for X shaped `(k, m, n)`, or `(2, k, m, n)` with spin."""

    traits: ClassVar = Traits(
        density_matrix_only=True,
        takes_single_precision=True,
        needs_a_device_per_core=True,
        converges_levels=True,
    )

    model: Model
    cell: Any
    positions: Any
    tables: tuple[Any, ...] | None = None  # One for each term, once tabulated.
    augmentation: charge.Table | None = None

    def __call__(self, X: Array, f: Array) -> Array:
        return total(_energies(self.for_blocks(X.shape[:-2]), X, f))

    def at(self, cell: Any, positions: Any) -> "CrystalEnergy":
        """Return the energy for another geometry, in bohr, which must have the model's symmetry."""
        return CrystalEnergy(self.model, cell, positions)

    def for_blocks(self, blocks: Shape) -> "CrystalEnergy":
        """Return the energy that has these spins and k-points; see `relatives.py`."""
        if blocks == self.model.rows[:-1] or self.model.relatives is None:
            return self
        return self.model.relatives.energy_for(self, blocks)

    @property
    def kpts(self) -> Shape:
        """The size of the k-mesh."""
        return tuple(np.asarray(self.model.mesh.sizes).tolist())

    @property
    def xc(self) -> str | None:
        """The functional's name, unless it is a user's own."""
        return self.model.term("xc").functional.name

    def net_charge(self, electrons: Any) -> float:
        """Return the cell's charge, if it has these electrons."""
        return round(float(np.sum(self.model.term("ewald").charges) - np.sum(electrons)), 12)

    def terms(self, X: Array, f: Array) -> dict[str, Array]:
        """Return the energy of each term, by its name. They sum to the energy."""
        return self.run(_terms, X, f)

    def forces_and_stress(self, X: Array, f: Array) -> tuple[Array, Array]:
        """Return −∂E/∂R and (1/Ω) ∂E/∂strain. At a minimum they are the free energy's too.

        The small net force, with which the grid pins the atoms, is taken out.
        """
        return self.terms_forces_and_stress(X, f)[1:]

    def terms_forces_and_stress(self, X: Array, f: Array) -> tuple[dict[str, Array], Array, Array]:
        """Return all three from one program."""
        return self.run(_terms_forces_and_stress, X, f)

    def density(self, X: Array, f: Array) -> Array:
        """Return electrons per bohr³ on the grid over `cell`; with spin, `(2, grid...)`."""
        return self.run(_density, X, f)

    def magnetization(self, f: Any) -> Array:
        """Return the spin-up minus the spin-down electrons."""
        f = numpy_for(f).asarray(f)
        if f.ndim < 3:
            return 0 * f.sum()
        energy = self.for_blocks(f.shape[:-1])
        return (energy.model.weights[:, None] * (f[0] - f[1])).sum()

    def magnetic_moments(self, X: Array, f: Array) -> Array:
        """Return the magnetization of the space nearest to each atom. They sum to the cell's."""
        if X.ndim == 3:
            return jax.device_put(np.zeros(len(self.positions)))
        geometry = self.cell, self.model.term("ewald").reduction, self.positions
        return run_on_mesh_of(f, _magnetic_moments, self.density(X, f), *geometry)

    def observe(self, X: Array, f: Array) -> Observables:
        """Return the density and each term's expectation value. The energy must be tabulated."""
        return self.completed(self.observe_bands(X, f))

    def observe_bands(self, X: Array, f: Array) -> Observables:
        """Return what these bands add, before symmetry and augmentation."""
        psi, observed = self._electrons(X, f)
        return observed._replace(expectations=self.expectations(psi, f))

    def completed(self, observed: Observables) -> Observables:
        """Add the augmentation charge, and the k-points that symmetry left out. This is linear."""
        model, (density, expectations, occupancies) = self.model, observed
        if model.augmented is not None:
            assert self.augmentation is not None
            occupancies = replicate(list(map(averaged, self.augmentation.groups, occupancies)))
            added = model.augmented.charge(self.augmentation, occupancies, model.basis.grid)
            density += replicate(added)
        if model.symmetry is not None:
            density = model.symmetry.scalar_field(density)
        return Observables(density, expectations, occupancies)

    def expectations(self, X: Array, f: Array) -> tuple[Any, ...]:
        occupations = self.model.weights[:, None] * f
        return tuple(term.expectation(table, X, occupations) for term, table in self._with_tables())

    def _electrons(self, X: Array, f: Array) -> tuple[Array, Observables]:
        """Return ψ, and its density and occupancies. Only augmented atoms need their tables."""
        model = self.model
        if jnp.iscomplexobj(X) and model.basis.real:
            raise TypeError("with the Γ point alone the orbitals are real; pass a real X")
        self._require_rows(X)
        # Orbitals in single precision stay so: the solver rounds them far from the minimum.
        dtype, single = model.basis.dtype, single_precision(model.basis.dtype)
        X = X if X.dtype == single else X.astype(dtype)
        psi, occupations, occupancies = X, model.weights[:, None] * f, []
        if model.augmented is not None:
            assert self.augmentation is not None
            psi, projections = self.augmentation.overlap.orbitals(X)
            occupancies = replicate(
                model.augmented.occupancies(projections, occupations, model.spins)
            )
        return psi, Observables(self._smooth_density(psi, occupations), (), occupancies)

    def _smooth_density(self, psi: Array, occupations: Array) -> Array:
        model = self.model
        psi = psi.reshape(model.spins, *psi.shape[-3:])
        occupations = occupations.reshape(model.spins, -1, psi.shape[-1])
        density = band_density(psi, occupations, model.basis, model.signed)
        return replicate(density) / volume(self.cell)

    def energies(self, observed: Observables) -> dict[str, Array]:
        """Return each term's energy, by its name. The energy must be tabulated."""
        voxel_volume = volume(self.cell) / math.prod(self.model.basis.grid)
        density = Density(replicate(observed.density), voxel_volume, observed.occupancies)
        pairs = zip(self._with_tables(), observed.expectations, strict=True)
        found = {term.name: term.energy(table, density, own) for (term, table), own in pairs}
        shapes.assert_shape(list(found.values()), ())
        return found

    def tabulated(self) -> "CrystalEnergy":
        if self.tables is not None:
            return self
        tables, augmentation = _tables(self)
        return replace(self, tables=tables, augmentation=augmentation)

    def precondition(self, K: Preconditioner, R: Array, X: Array, levels: Array) -> Array:
        """K suits ψ rather than X, so S^(1/2) goes on both sides. See `ROOT_SHARE`."""
        if self.augmentation is None:
            return K.orbitals(R, X, levels)
        root = functools.partial(self.augmentation.overlap.root, share=ROOT_SHARE)
        return root(K.orbitals(root(R), X, levels))

    @property
    def has_default_count(self) -> bool:
        return self.model.has_default_bands

    def with_more_orbitals(self, X: Any, count: int) -> np.ndarray:
        basis, cell, X = jax.device_get((self.model.basis, self.cell, X))
        return with_more_bands(basis, cell, X, count)

    def problem_for(self, problem: Problem, blocks: Shape) -> Problem:
        if blocks == self.model.rows[:-1] or self.model.relatives is None:
            return problem
        return self.model.relatives.problem_for(problem, blocks)

    def carried_over(self, other: Any, X: Any, f: Any) -> tuple[Any, Any] | None:
        if other.model.spins != self.model.spins:
            return None
        if (transfer := find_transfer(other, self, np.eye(3))) is None:
            return None
        return transfer.orbitals(X), transfer.by_band(np.asarray(f))

    def may_polarise(self, problem: Problem, result: Any) -> Any:
        if (stoner := self.model.stoner) is None:
            return False
        cleared = 0 if self.model.relatives is None else self.model.relatives.cleared
        return stoner.products(self, problem.temperature, result).largest() > max(
            THRESHOLD, cleared
        )

    def polarised_trials(self, problem: Problem, result: Any) -> Iterator[Problem]:
        stoner, relatives = self.model.stoner, self.model.relatives
        if stoner is None or relatives is None:  # JAX has rebuilt the problem.
            return
        for order in stoner.products(self, problem.temperature, result).orders():
            yield relatives.polarised(problem, order * stoner.trial_moments)

    def stays_unpolarised(self, problem: Problem, result: Any) -> None:
        assert self.model.stoner is not None
        assert self.model.relatives is not None
        product = self.model.stoner.products(self, problem.temperature, result).largest()
        self.model.relatives.cleared = min(CLEARED_MARGIN * product, MOST_CLEARED)

    def converged_levels(self, X: Any, f: Any, levels: Any, count: int | None = None) -> Any:
        """Return that many levels, or as many as X has."""
        own = self.for_blocks(X.shape[:-2])
        return converged_levels(own, X, f, levels, count or X.shape[-1])

    def doubts(self, X: Any, f: Any) -> Iterator[Warning]:
        if any(term.name == "images" for term in self.model.terms):
            yield from crowded_faces(self, X, f)

    def with_negative_occupations(self) -> "CrystalEnergy":
        return self if self.model.signed else replace(self, model=replace(self.model, signed=True))

    def padded(self, problem: Problem, spare_orbitals: bool) -> Problem:
        capacity, (*blocks, m, n) = self.model.capacity(), problem.shape
        K, start = problem.preconditioner, problem.start
        if not isinstance(K, PlaneWavePreconditioner) or K.waves is None:
            return problem
        # Spare orbitals must start empty, each on a row of its own, and stay so.
        has_occupations = isinstance(start, Recipe) or start.occupations is not None
        has_builtin_entropy = getattr(problem.entropy, "func", None) in ENTROPIES.values()
        has_builtin_entropy |= isinstance(problem.entropy, Smearing)
        is_cold = has_builtin_entropy and problem.temperature < WARMEST_WITH_SPARE_BANDS
        has_room = n < capacity.bands <= n + capacity.rows - m
        spare = spare_orbitals and has_occupations and is_cold and has_room
        has_one_count = self.model.spins == 2 or not np.ndim(problem.electrons)
        if not (spare_orbitals and has_one_count):
            capacity = capacity._replace(kpoints=blocks[-1])
        shape = (*blocks[:-1], capacity.kpoints, capacity.rows, capacity.bands if spare else n)
        energy = CrystalEnergy(self.model.padded(capacity), self.cell, self.positions)
        kinetic = with_room(K.kinetic, (capacity.kpoints, capacity.rows))
        kinetic = energy.model.basis.with_padding_raised(kinetic)
        waves = K.waves.padded(capacity.waves, capacity.wave_reach, energy.model.basis)
        return replace(
            problem,
            energy=energy,
            weights=with_spare_weights(problem.weights, capacity.kpoints),
            preconditioner=replace(K, kinetic=kinetic, waves=waves, bands=np.float64(n)),
            start=start.padded(shape) if isinstance(start, Recipe) else pad_start(start, shape),
            shape=shape,
        )

    @property
    def family(self) -> Hashable:
        return self.model.family

    def make_room_for(self, others: Sequence["CrystalEnergy"]) -> None:
        reserve_for_all(self.family, [own.model.sizes()[0] for own in (self, *others)])

    def rehearse(self, X: Any, f: Any) -> None:
        arguments = CrystalEnergy(self.model, self.cell, self.positions), State(X, f)
        _terms_forces_and_stress(*arguments)
        if self.model.spins == 2:  # For the atoms' moments.
            _density(*arguments)

    def require_differentiable(self, varying: "CrystalEnergy") -> None:
        """Refuse a derivative that may break the symmetry in use. `varying` holds booleans."""
        if self.model.symmetry is not None and (varying.positions or varying.cell):
            raise ValueError(
                "this crystal relies on a space group, which moving its atoms or cell may break; "
                "pass the traced array as crystal(positions=..., cell=...), or pass symmetry=False"
            )

    def _with_tables(self) -> Iterator[tuple[Term, Any]]:
        assert self.tables is not None
        return zip(self.model.terms, self.tables, strict=True)

    def run(self, program: Callable[["CrystalEnergy", State], T], X: Any, f: Any) -> T:
        """Run a program on the devices that hold a result, or else on the default ones."""
        energy, state = self.for_blocks(X.shape[:-2])._at_capacity(X, f)
        if is_sharded(f):
            return run_on_mesh_of(f, program, energy, state)
        return run_on_cores(state.orbitals.shape, program, energy, state)

    def _at_capacity(self, X: Any, f: Any) -> tuple["CrystalEnergy", State]:
        """Pad the arguments of a program to the sizes that it is compiled for."""
        if is_traced((self, X, f)) or is_staging():
            return self, State(X, f)
        self._require_rows(X)
        capacity, bands = self.model.capacity(), (*X.shape[:-2], X.shape[-1])
        try:
            f = numpy_for(f).broadcast_to(f, bands)
        except ValueError:
            raise TypeError(f"f has shape {np.shape(f)}, but X needs {bands}") from None
        n = max(X.shape[-1], capacity.bands)
        energy = CrystalEnergy(self.model.padded(capacity), self.cell, self.positions)
        X = with_room(X, (capacity.kpoints, capacity.rows, n))
        return energy, State(X, with_room(f, (capacity.kpoints, n)))

    def _require_rows(self, X: Array) -> None:
        if X.shape[:-1] != self.model.rows:
            raise ValueError(
                f"X has shape {X.shape}, but this crystal needs {self.model.rows} + (bands,)"
            )


def _energies(energy: CrystalEnergy, X: Array, f: Array) -> dict[str, Array]:
    energy = energy.tabulated()
    return energy.energies(energy.observe(X, f))


@program(large=LARGE_PROGRAM)
def _tables(energy: CrystalEnergy) -> tuple[tuple[Any, ...], charge.Table | None]:
    geometry = Geometry(energy.model.basis, energy.cell, energy.positions, energy.model.symmetry)
    augmentation = None
    if energy.model.augmented is not None:
        augmentation = energy.model.augmented.tabulate(geometry)
        geometry = replace(geometry, overlap=augmentation.overlap)
    return tuple(term.tabulate(geometry) for term in energy.model.terms), augmentation


@program()
def _terms(energy: CrystalEnergy, state: State) -> dict[str, Array]:
    return _energies(energy, state.orbitals, state.occupations)


@program(large=LARGE_PROGRAM)
def _density(energy: CrystalEnergy, state: State) -> Array:
    energy = energy if energy.model.augmented is None else energy.tabulated()
    density = energy.completed(energy._electrons(state.orbitals, state.occupations)[1]).density
    return density if energy.model.spins == 2 else density[0]


@program(large=LARGE_DENSITY)
def _magnetic_moments(density: Array, cell: Array, reduction: Array, positions: Array) -> Array:
    return integrals_by_atom(density[0] - density[1], cell, reduction @ cell, positions)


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
    forces, stress = by_positions.mean(0) - by_positions, by_strain / volume(energy.cell)
    if (symmetry := energy.model.symmetry) is None:
        return terms, forces, stress
    return terms, symmetry.vectors(forces), symmetry.tensor(stress)
