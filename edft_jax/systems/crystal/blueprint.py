"""From a crystal whose settings are all known, to its `Problem`."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edft_jax.problem.occupations.pinned import Pinned
from edft_jax.problem.occupations.smearing import TAILS
from edft_jax.problem.problem import Problem
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal import capacity, sizes
from edft_jax.systems.crystal.augmentation.charge import augmented_atoms
from edft_jax.systems.crystal.basis import PRODUCT_CUTOFF, default_grid, make_basis
from edft_jax.systems.crystal.deformation import Deformation
from edft_jax.systems.crystal.discretisation import Discretisation
from edft_jax.systems.crystal.electrons import Counts
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.keywords import checked_bands, known_temperature
from edft_jax.systems.crystal.long_waves.choice import choose_modes
from edft_jax.systems.crystal.long_waves.waves import on_voxels
from edft_jax.systems.crystal.model import Model
from edft_jax.systems.crystal.preconditioner import FULL_SOFTENING, PlaneWavePreconditioner
from edft_jax.systems.crystal.pseudopotentials.interface import Pseudopotential
from edft_jax.systems.crystal.relatives import Relatives
from edft_jax.systems.crystal.start import make_guess
from edft_jax.systems.crystal.stoner import make_stoner
from edft_jax.systems.crystal.terms import build_terms
from edft_jax.systems.crystal.terms.term import Setup

# The residual adds up the bands' errors in squares, so its default grows as √electrons.
TOLERANCE, LEAST_TOLERANCE = 6e-7, 2e-6


@dataclass(frozen=True, eq=False)
class Blueprint:
    """All of a crystal but its `Discretisation`."""

    setup: Setup
    deformation: Deformation
    counts: Counts
    temperature: Any
    smearing: Any
    bands: int | None  # As they were asked for.
    is_spin_open: bool

    def problem(self, chosen: Discretisation, given: Discretisation) -> Problem:
        """Build the problem. `given` is `chosen` before it was adjusted to the symmetry."""
        return self._build(chosen, Relatives(self._relative, chosen, given))

    def require_memory(self, grid: Shape, kpoints: int, is_real: bool, least: bool = False) -> None:
        setup, structure = self.setup, self.setup.structure
        bands, has_u = self._bands_in(structure.cell), bool(setup.hubbard)
        needed = sizes.memory_needed(
            structure, setup.cutoff, grid, kpoints, is_real, bands, setup.potentials, has_u
        )
        sizes.require_memory(needed, len(structure.species), setup.cutoff, bands, least)

    @property
    def _by_atom(self) -> list[Pseudopotential]:
        return [self.setup.potentials[kind] for kind in self.setup.structure.species]

    def _bands_in(self, cell: np.ndarray) -> int:
        if self.bands is not None:
            return checked_bands(self.bands, self.counts, self.temperature)
        if not self.counts.is_known:
            raise ValueError("the default band count needs the charge and the moment; pass bands")
        tail = TAILS[self.smearing] * known_temperature(self.temperature)
        structure = replace(self.setup.structure, cell=cell)
        return sizes.default_bands(structure, self._by_atom, self.counts, tail)

    def _relative(self, chosen: Discretisation, moments: np.ndarray) -> Problem:
        """Build the problem with other initial moments, which do not choose its symmetry."""
        setup = replace(self.setup, structure=replace(self.setup.structure, moments=moments))
        return replace(self, setup=setup, is_spin_open=False)._build(chosen, None)

    def _build(self, chosen: Discretisation, relatives: Relatives | None) -> Problem:
        structure = replace(chosen.structure, moments=self.setup.structure.moments)
        setup, counts, grid = replace(self.setup, structure=structure), self.counts, chosen.grid
        cell, cutoff, spins = structure.cell, setup.cutoff, structure.spins
        bands, (mesh, group) = self._bands_in(cell), chosen.reduced()
        kpoints = mesh.irreducible(mesh.change)
        self.require_memory(grid, len(kpoints), is_real=not kpoints.any())
        band_grid = grid
        if setup.density_cutoff > PRODUCT_CUTOFF * cutoff:
            band_grid = tuple(map(min, grid, default_grid(cell, cutoff)))
        basis = make_basis(cell, cutoff, kpoints, mesh.shares(), grid, band_grid)
        if bands > (fewest := basis.used.sum(1).min()):
            raise ValueError(
                f"cutoff={cutoff:g} hartree gives {fewest} plane waves, too few for {bands} bands; "
                "raise the cutoff, or lower bands or the temperature"
            )
        is_full, has_open_shell = bands <= counts.total / 2, sizes.holes(self._by_atom) > 0

        @functools.cache
        def modes_in(stretch: float) -> np.ndarray:
            if is_full:  # Full bands screen nothing.
                return np.zeros((0, 1, 1, 1), complex)
            larger = replace(
                structure, cell=stretch * cell, positions=stretch * structure.positions
            )
            return choose_modes(larger, group, fewest / bands, has_open_shell)

        waves, augmented = on_voxels(modes_in(1.0), basis), augmented_atoms(setup, grid, group)
        chunks = 0 if augmented is None else len(augmented.stars)
        may_polarise = self.is_spin_open and not is_full
        model = Model(
            build_terms(setup),
            augmented,
            np.float64(cutoff),
            cell,
            basis,
            mesh,
            structure.radii,
            group,
            capacity.needed_and_ample(basis, modes_in, cell, cutoff, spins, self._bands_in, chunks),
            isinstance(self.bands, sizes.AtLeast | None),
            spins,
            structure.members.shape,
            stoner=make_stoner(setup, mesh, self.smearing) if may_polarise else None,
            relatives=relatives,
        )
        is_magnetic_compound = spins == 2 and has_open_shell and len(set(structure.elements)) > 1
        # The first step fills the levels then, and the long waves keep it from moving too much
        # charge. With U, the levels choose the orbital order better than a spherical shell does.
        fills_as_atoms = is_magnetic_compound and len(waves) > 0 and not setup.hubbard
        fills_as_atoms &= not isinstance(self.smearing, Pinned)
        shape, kinetic = (*model.rows, bands), basis.kinetic_energies(basis.wave_vectors(cell))
        softening = np.float64(FULL_SOFTENING if is_full else 1)
        return Problem(
            CrystalEnergy(model, *self.deformation.of(structure)),
            make_guess(structure, setup.potentials, basis, cutoff, shape, counts, fills_as_atoms),
            counts.electrons,
            self.temperature,
            entropy=self.smearing,
            weights=model.weights,
            preconditioner=PlaneWavePreconditioner(kinetic, waves, softening=softening),
            tolerance=default_tolerance(counts.total),
        )


def default_tolerance(electrons: float) -> float:
    return max(TOLERANCE * math.sqrt(electrons), LEAST_TOLERANCE)
