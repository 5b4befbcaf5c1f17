"""`GroundState`: a solved crystal, and everything that follows from one."""

from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from edft_jax.problem.occupations.smearing import zero_width_energy
from edft_jax.problem.problem import LARGE_PROGRAM, Problem, matched_to
from edft_jax.problem.start import State
from edft_jax.programs.program import program
from edft_jax.result import Result
from edft_jax.support import checks
from edft_jax.support.pytree import is_traced
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.model.spin import Spin, by_spins
from edft_jax.systems.crystal.observables.occupation_matrices import OccupationMatrices
from edft_jax.systems.crystal.properties import dos, fields, isolated, slab
from edft_jax.systems.crystal.properties.bands import band_levels, require_energy
from edft_jax.systems.crystal.properties.empty_levels import converged_levels, converged_states
from edft_jax.systems.crystal.properties.projections import Projections, projections
from edft_jax.systems.crystal.properties.reference_level import reference_level, shown_bands
from edft_jax.systems.crystal.terms.moments import MomentPenalty


class GroundState:
    """The properties of a crystal's minimum, as NumPy arrays in hartree and bohr.

    Each is computed when it is first read. For derivatives, use `problem.energy`'s own methods.

    Args:
        problem: What `crystal` made.
        result: What `minimize` found for it.

    >>> import ase.build, edft_jax as edft
    >>> problem = edft.crystal(ase.build.bulk("Al"), 6.0, kpts=(4, 4, 4), temperature=0.01)
    >>> state = edft.GroundState(problem, edft.minimize(problem))
    >>> state.forces.shape, state.stress.shape
    ((1, 3), (3, 3))
    """

    def __init__(self, problem: Problem, result: Result) -> None:
        if not isinstance(getattr(problem, "energy", None), CrystalEnergy):
            raise TypeError("only a crystal has these properties; pass what edft_jax.crystal made")
        if not isinstance(result, Result):
            raise TypeError(f"result is a {type(result).__name__}; pass what minimize returned")
        if is_traced((problem, result)):
            raise TypeError(
                "bands and a GroundState cannot be traced; problem.energy's methods can"
            )
        # With the spins and the bands of the result, if the solve has added any.
        self.problem, self.result = matched_to(problem, "result", result), result
        self._energy = cast(CrystalEnergy, self.problem.energy)
        self._state = result.orbitals, result.occupations
        self.masses = getattr(self._energy.layout.model, "masses", None)  # For `phonons`.

    @property
    def free_energy(self) -> float:
        """A = E − TS, or with `fermi_level` A + μ × charge. Forces and stress belong to it."""
        return float(self.result.free_energy)

    @property
    def zero_width_energy(self) -> float:
        """The energy extrapolated to no smearing."""
        energy, reservoir = float(self.result.energy), self.problem.reservoir
        energy -= 0 if reservoir is None else float(reservoir.work(self.problem.electrons))
        return zero_width_energy(self.problem.entropy, energy, self.free_energy)

    @cached_property
    def terms(self) -> dict[str, float]:
        """The parts of E, by name."""
        has_them = "_derivatives" in vars(self)  # The forces' program finds them on the way.
        found = self._derivatives[0] if has_them else self._energy.terms(*self._state)
        if self.result.converged:
            require_energy(self.result, sum(map(float, found.values())))
        return {name: float(value) for name, value in found.items()}

    @property
    def forces(self) -> np.ndarray:
        """One row for each atom. They sum to zero, unless an electrode pulls on them."""
        return np.array(self._derivatives[1])

    @property
    def stress(self) -> np.ndarray:
        """`(3, 3)`. The pressure is minus the mean of its diagonal."""
        return np.array(self._derivatives[2])

    @property
    def charge(self) -> float:
        """The cell's."""
        ions = np.sum(self._energy.part("ewald").charges)
        return round(float(ions - np.sum(self.problem.electrons)), 12)

    @property
    def magnetization(self) -> Any:
        """The spin-up minus the spin-down electrons; for spinors, a vector."""
        if self._energy.spin.has_spinors:
            return self.magnetic_moments.sum(0)
        return float(self._energy.magnetization(np.asarray(self.result.occupations)))

    @property
    def magnetic_moments(self) -> np.ndarray:
        """The magnetization of the space nearest to each atom."""
        return np.array(self._moments)

    @property
    def held_moments(self) -> np.ndarray:
        """The moments as `constrained_moments` measures them, within a sphere around each atom."""
        return np.array(self._held[0])

    @property
    def torques(self) -> np.ndarray:
        """The crystal's on each of those: minus the energy's slope as the moment turns."""
        return np.array(self._held[1])

    @property
    def dipole(self) -> np.ndarray | None:
        """The dipole moment's part across the vacuum, or None for a cell that has none."""
        return isolated.dipole_moment(self._energy, *self._state)

    @property
    def makov_payne(self) -> float:
        """What to add to the energy of a molecule in a periodic, cubic lattice, for its images."""
        return isolated.makov_payne(self._energy, *self._state)

    @cached_property
    def hubbard_occupations(self) -> dict[int, np.ndarray]:
        """By the index of each atom that has a U, its shell's matrices, `(2, 2l + 1, 2l + 1)`.

        There is one for each spin, between real harmonics in the order m = −l, …, l. Spinors
        have one for each pair of spins, `(2, 2, 2l + 1, 2l + 1)`.
        """
        if (measured := self._energy.part(OccupationMatrices.name)) is None:
            return {}
        found = jax.device_get(self._energy.run(_occupation_matrices, *self._state))
        if self._energy.spin.has_spinors:
            found = [by_spins(N).swapaxes(1, 2) for N in found]
        by_atom = {
            atom: np.resize(n[:, place], (2, *n.shape[2:]))
            for shell, n in zip(measured.shells, found, strict=True)
            for place, atom in enumerate(shell.atoms.tolist())
        }
        return dict(sorted(by_atom.items()))

    @property
    def kpoints(self) -> np.ndarray:
        """The irreducible ones, in the reciprocal vectors of the atoms' cell."""
        return self._energy.layout.kpoints.irreducible()

    @property
    def kpoint_weights(self) -> np.ndarray:
        """They sum to 1."""
        return self._energy.layout.kpoints.shares()

    def levels(self, count: int | None = None) -> np.ndarray:
        """Return this many at each of those points, to 1 meV; by default, the result's own."""
        if count is None:
            return np.asarray(self.result.levels)
        count, known = checks.whole_number("count", count), self.result.solver_levels
        _ = self.terms  # These refuse a result of another problem.
        return converged_levels(self._energy, *self._state, known, count)

    def bands(self, kpoints: Any, count: int | None = None) -> np.ndarray:
        """Return the lowest levels at any k-points, as `edft_jax.bands` does."""
        return band_levels(self._energy, self.result, kpoints, count)

    def density_of_states(
        self, kpts: Any = None, count: int | None = None, width: float = dos.WIDTH
    ) -> dos.DensityOfStates:
        """Return it on a Γ-centred mesh or the solve's own, with Gaussians of this deviation."""
        return dos.density_of_states(self.problem, self.result, kpts, count, width)

    def density(self) -> np.ndarray:
        """Return valence electrons per bohr³ over the atoms' cell, `(1 or 2 spins, grid...)`.

        A non-collinear magnet has four: the electrons, and the magnetization along x, y and z.
        """
        return fields.densities(self._energy, *self._state)

    def potential(self) -> np.ndarray:
        """Return an electron's electrostatic energy on that grid, on the scale of the levels."""
        return fields.electrostatic_potential(self._energy, *self._state)

    def planar_potential(self, axis: int | None = None) -> slab.PlanarAverage:
        """Return `heights`, and `values` of its mean over each plane; by default, across a slab."""
        return slab.planar_average(self._energy, self.potential(), axis)

    def work_functions(self) -> np.ndarray:
        """Return the vacuum level less the Fermi level, for a slab's lower and its upper face."""
        if self.problem.reservoir is not None:
            raise ValueError("a held Fermi level gives no work function; solve the neutral slab")
        slab.require_flat_vacuum(self._energy, *self._state, self.charge)
        return slab.vacuum_levels(self._energy, self.potential()) - reference_level(self.result)

    def projections(self, kpts: Any = None, count: int | None = None) -> Projections:
        """Return each band's weights on the atoms' orbitals.

        Args:
            kpts: The size of a Γ-centred mesh, a `BandPath`, or rows of points; by default the
                solve's own, which give Löwdin's charges too.
            count: Bands for each spin; by default the result's, and more if those are all full.
        """
        _ = self.terms  # These refuse a result of another problem.
        count = checks.whole_number("count", shown_bands(self.result, count))
        return projections(self._energy, self.result, kpts, count)

    def orbital(self, band: int, kpoint: int = 0, spin: int = 0) -> np.ndarray:
        """Return one pseudo-orbital on that grid, with its Bloch phase."""
        shape = self._energy.spin.by_channel(np.asarray(self.result.occupations)).shape
        for name, index, count in zip(
            ("spin", "kpoint", "band"), (spin, kpoint, band), shape, strict=True
        ):
            if not -count <= index < count:
                raise IndexError(f"{name}={index}, but the result has {count}, counted from 0")
        return fields.orbital_on_grid(self._energy, self._psi[spin, kpoint, :, band], kpoint)

    @cached_property
    def _moments(self) -> Array:
        return self._energy.magnetic_moments(*self._state)

    @cached_property
    def _held(self) -> tuple[Array, Array]:
        if self._energy.spin is not Spin.NONCOLLINEAR or not self._energy.part(MomentPenalty.name):
            raise ValueError("this needs non-collinear moments that constrained_moments holds")
        return self._energy.run(_moments_and_torques, *self._state)

    @cached_property
    def _psi(self) -> np.ndarray:
        X = converged_states(self._energy, self.result, self.result.orbitals.shape[-1])[1]
        psi = fields.pseudo_orbitals(self._energy, X, self.result.occupations)
        return self._energy.spin.by_channel(psi)

    @cached_property
    def _derivatives(self) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
        found = jax.device_get(self._energy.terms_forces_and_stress(*self._state))
        if self.result.converged:
            require_energy(self.result, sum(found[0].values()))
        return found


def bands(problem: Problem, result: Result, kpoints: Any, count: int | None = None) -> np.ndarray:
    """Return a crystal's lowest levels at its converged density, each to within 1 meV.

    Args:
        problem: What `crystal` made.
        result: Its minimum.
        kpoints: `(k, 3)`, in the reciprocal vectors of the atoms' cell; or an ASE `BandPath`.
        count: Levels for each k-point and spin; by default, as many as the result has.

    Returns:
        `(k, count)`, or `(2, k, count)` with spin: in hartree, on the scale of `result.levels`.
    """
    return GroundState(problem, result).bands(kpoints, count)


@program(large=LARGE_PROGRAM)
def _occupation_matrices(energy: CrystalEnergy, state: State) -> list[Array]:
    observed = energy.tabulated().observe(state.orbitals, state.occupations)
    return observed.expectations[OccupationMatrices.name]


@program(large=LARGE_PROGRAM)
def _moments_and_torques(energy: CrystalEnergy, state: State) -> tuple[Array, Array]:
    energy, name = energy.tabulated(), MomentPenalty.name
    assert energy.tables is not None
    seen = energy.as_seen(energy.observe(state.orbitals, state.occupations))
    return energy.part(name).moments_and_torques(energy.tables[name], seen)
