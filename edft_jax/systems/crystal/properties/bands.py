"""The levels of the converged Hamiltonian at any k-points."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from edft_jax.problem.start import State
from edft_jax.programs.program import program
from edft_jax.result import Result
from edft_jax.status import ConvergenceWarning
from edft_jax.support import checks
from edft_jax.support.rounding import PRODUCT_ULPS, SINGLE_EPS
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.hamiltonian import hamiltonian_at
from edft_jax.systems.crystal.model.deformation import MOST_STRETCH
from edft_jax.systems.crystal.observables.observable import Observables
from edft_jax.systems.crystal.properties.eigenstates import eigenstates
from edft_jax.systems.crystal.properties.hybrid_states import HybridPotentials, hybrid_potentials
from edft_jax.systems.crystal.terms.term import total

# In hartree, just under 1 meV. A level's error is below its residual, and is about its square.
RESIDUAL = 3e-5
# In hartree. A result with another energy than the problem gives it is of another problem.
SAME_ENERGY = 1e-7


def band_levels(
    energy: CrystalEnergy, result: Result, kpoints: Any, count: int | None
) -> np.ndarray:
    """Do what `edft_jax.bands` does, for the energy that the result belongs to."""
    points = listed_points(energy, kpoints)
    count = result.occupations.shape[-1] if count is None else checks.whole_number("count", count)
    if not result.converged:
        message = "the result has not converged, so these are not the ground state's levels"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    potentials = potentials_of(energy, result)
    levels = eigenstates(energy, potentials, points, count, RESIDUAL, lambda _, own: own.levels)
    return np.stack(levels, 1).reshape(*energy.spin.axes, len(points), count)


def listed_points(energy: CrystalEnergy, kpoints: Any) -> np.ndarray:
    """Return the rows of an array or a `BandPath`."""
    points = checks.real_array("kpoints", getattr(kpoints, "kpts", kpoints))
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise ValueError(f"kpoints has shape {points.shape}; pass rows of three, or a BandPath")
    if hasattr(kpoints, "kpts"):
        _require_same_lattice(kpoints.cell.array, energy)
    return points


def potentials_of(energy: CrystalEnergy, result: Result) -> Observables | HybridPotentials:
    """Return those of the result's `Hamiltonian`."""
    E, potentials = jax.device_get(energy.run(_potentials, result.orbitals, result.occupations))
    require_energy(result, E)
    return potentials


def require_energy(result: Result, E: float) -> None:
    """Refuse a result to which this problem gives another energy than its own."""
    # An interrupted solve may have been in single precision.
    slack = SAME_ENERGY if result.converged else PRODUCT_ULPS * SINGLE_EPS * (1 + abs(E))
    if not abs(E - float(result.energy)) < slack:
        raise ValueError(
            f"result is not of this problem, in which its energy would be {E:.7f} and not "
            f"{float(result.energy):.7f}; pass minimize(problem, start=result)"
        )


def _require_same_lattice(cell: np.ndarray, energy: CrystalEnergy) -> None:
    """A path's points are scaled by its own cell, which lacks any axis that is not periodic."""
    axes = cell.any(1)

    def fits(solved: np.ndarray) -> bool:
        own = np.linalg.solve(energy.layout.kpoints.change, solved)
        stretches = np.linalg.svdvals(np.linalg.pinv(own[axes]) @ cell[axes])[: axes.sum()]
        return stretches.max() <= MOST_STRETCH * stretches.min()

    if axes.any() and not (fits(energy.layout.cell) or fits(energy.cell)):
        raise ValueError("the path is for a cell of another shape; take atoms.cell.bandpath(...)")


@program()
def _potentials(
    energy: CrystalEnergy, state: State
) -> tuple[Array, Observables | HybridPotentials]:
    energy, X, f = energy.tabulated(), state.orbitals, state.occupations
    if energy.exchange is not None:
        return energy(X, f), hybrid_potentials(energy, X, f)
    observed = energy.observe(X, f)
    return total(energy.energies(observed)), hamiltonian_at(energy, observed).potentials
