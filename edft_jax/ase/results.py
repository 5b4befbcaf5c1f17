"""A solved crystal's results, under ASE's names and in its units."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from edft_jax.problem.occupations.smearing import zero_width_energy
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.status import Status
from edft_jax.systems.crystal.faces import dipole_moment
from edft_jax.systems.crystal.spectrum.bands import RESIDUAL, solved_crystal
from edft_jax.systems.crystal.spectrum.states import has_only_full_bands, reference_level


def outputs(problem: Problem, result: Result) -> dict[str, Any]:
    """Return those that take no time."""
    energy = solved_crystal(problem, result)
    E, A = float(result.energy), float(result.free_energy)
    model, f = energy.model, np.asarray(result.occupations)
    return {
        "free_energy": A * Hartree,
        "energy": zero_width_energy(problem.entropy, E, A) * Hartree,
        "magmom": float(energy.magnetization(f)),
        "fermi_level": fermi_level(result),
        "occupations": f.reshape(model.spins, -1, f.shape[-1]) * (2 / model.spins),
        "ibz_kpoints": model.mesh.irreducible(np.eye(3)),
        "kpoint_weights": model.mesh.shares(),
    }


def derived(problem: Problem, result: Result, wanted: Collection[str]) -> dict[str, Any]:
    """Return the others, if they are wanted."""
    energy = solved_crystal(problem, result)
    found, state = {}, (result.orbitals, result.occupations)
    if "magmoms" in wanted:
        found["magmoms"] = np.array(energy.magnetic_moments(*state))
    if "forces" in wanted or "stress" in wanted:
        forces, stress = jax.device_get(energy.forces_and_stress(*state))
        found["forces"] = forces * (Hartree / Bohr)
        found["stress"] = full_3x3_to_voigt_6_stress(stress) * (Hartree / Bohr**3)
    if "dipole" in wanted:
        if (dipole := dipole_moment(energy, *state)) is None:
            raise PropertyNotImplementedError("a cell with no vacuum has no dipole moment")
        found["dipole"] = dipole * Bohr
    return found


def fermi_level(result: Result, elsewhere: np.ndarray | None = None) -> float:
    """ASE counts a level at the Fermi level as empty, and would find no gap above full bands."""
    return (reference_level(result, elsewhere) + RESIDUAL * has_only_full_bands(result)) * Hartree


def log_line(atoms: Atoms, problem: Problem, result: Result) -> str:
    """Say what was solved, and how that ended."""
    energy, f = solved_crystal(problem, result), np.asarray(result.occupations)
    return (
        f"{atoms.get_chemical_formula()}: {energy.xc or 'own functional'}, "
        f"k-mesh {' x '.join(map(str, energy.kpts))} ({f.shape[-2]} irreducible), "
        f"{f.shape[-1]} bands, charge {energy.net_charge(problem.electrons):zg}, "
        f"moment {float(energy.magnetization(f)):z.3f}; "
        f"free energy {float(result.free_energy) * Hartree:.6f} eV after {result.steps} steps: "
        f"{Status(int(result.status)).message}"
    )
