"""A solved crystal's results, under ASE's names and in its units."""

from collections.abc import Collection
from typing import Any, cast

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from edft_jax.result import Result
from edft_jax.status import Status
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.properties.bands import RESIDUAL
from edft_jax.systems.crystal.properties.reference_level import has_only_full_bands, reference_level
from edft_jax.systems.crystal.properties.state import GroundState


def outputs(state: GroundState) -> dict[str, Any]:
    """Return those that take no time."""
    spin, held = cast(CrystalEnergy, state.problem.energy).spin, state.problem.reservoir
    return {
        "free_energy": state.free_energy * Hartree,
        "energy": state.zero_width_energy * Hartree,
        "magmom": state.magnetization,
        "fermi_level": fermi_level(state.result)
        if held is None
        else float(held.fermi_level) * Hartree,
        "occupations": spin.by_channel(np.asarray(state.result.occupations)) * spin.degeneracy,
        "ibz_kpoints": state.kpoints,
        "kpoint_weights": state.kpoint_weights,
    }


def derived(state: GroundState, wanted: Collection[str]) -> dict[str, Any]:
    """Return the others, if they are wanted."""
    found = {}
    if "magmoms" in wanted:
        found["magmoms"] = state.magnetic_moments
    if "forces" in wanted or "stress" in wanted:
        found["forces"] = state.forces * (Hartree / Bohr)
        found["stress"] = full_3x3_to_voigt_6_stress(state.stress) * (Hartree / Bohr**3)
    if "dipole" in wanted:
        if (dipole := state.dipole) is None:
            raise PropertyNotImplementedError("a cell with no vacuum has no dipole moment")
        found["dipole"] = dipole * Bohr
    return found


def fermi_level(result: Result, elsewhere: np.ndarray | None = None) -> float:
    """ASE counts a level at the Fermi level as empty, and would find no gap above full bands."""
    return (reference_level(result, elsewhere) + RESIDUAL * has_only_full_bands(result)) * Hartree


def log_line(atoms: Atoms, state: GroundState) -> str:
    """Say what was solved, and how that ended."""
    energy, result = cast(CrystalEnergy, state.problem.energy), state.result
    *_, kpoints, bands = result.occupations.shape
    moment = " ".join(f"{own:z.3f}" for own in np.ravel(state.magnetization))
    mesh = f"k-mesh {' x '.join(map(str, energy.kpts))}" if all(energy.kpts) else "listed k-points"
    return (
        f"{atoms.get_chemical_formula()}: {energy.xc or 'own functional'}, "
        f"{mesh} ({kpoints} irreducible), {bands} bands, charge {state.charge:zg}, "
        f"moment {moment}; free energy {state.free_energy * Hartree:.6f} eV "
        f"after {result.steps} steps: {Status(int(result.status)).message}"
    )
