"""Hubbard's J and V, and held moments. `tests/standin` compares them with pw.x."""

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree

import edft_jax as edft
from edft_jax.ase import EnsembleDFT


def keywords(unit=1.0):
    shell = {"U": 0.05 * unit, "shell": "3p", "J0": 0.01 * unit, "alpha": 0.003 * unit}
    return {
        "cutoff": 5 * unit,
        "kpts": (2, 2, 2),
        "temperature": 0.02 * unit,
        "hubbard": {"Si": shell},
        "hubbard_v": [(0, 1, 0, 0, 0, 0.03 * unit), (0, 1, -1, 0, 0, 0.03 * unit)],
        "constrained_moments": {"strength": 0.3 * unit, "moments": {"Si": 0.3}},
    }


def silicon():
    atoms = bulk("Si")
    atoms.set_initial_magnetic_moments([0.5, 0.5])
    return atoms


@pytest.mark.slow
def test_symmetry_and_units_change_nothing_and_forces_are_slopes():
    """The two bonds break the crystal's symmetry."""
    problem = edft.crystal(atoms := silicon(), **keywords())
    state = edft.GroundState(problem, edft.minimize(problem))
    assert state.terms["inter-site"] < -1e-3
    assert state.terms["moment penalty"] > 1e-4
    atoms.calc = EnsembleDFT(symmetry=False, **keywords(Hartree))
    energy, forces = atoms.get_potential_energy(force_consistent=True), atoms.get_forces()
    assert energy / Hartree == pytest.approx(state.free_energy, abs=1e-5)
    step, energies = 1e-3 * np.array([[1, 2, 3], [0, -1, 0]]), []
    for sign in 1, -2:
        atoms.positions += sign * step
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert abs(work := np.sum(forces * step)) > 1e-4
    assert (energies[1] - energies[0]) / 2 == pytest.approx(work, rel=0.01)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"hubbard": None}, "give it a U"),
        ({"hubbard_v": [(0, 2, 0, 0, 0, 0.1)]}, "names atom 2"),
        ({"hubbard_v": [(0, 1, 0.1)]}, "three counts of cells"),
        ({"hubbard": {"Si": {"U": 0.1, "shell": "3p", "J": 0.01, "J0": 0.01}}}, "keep one"),
        ({"constrained_moments": {"strength": 1, "moments": {"si": 1}}}, "si"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(ValueError, match=cause):
        edft.crystal(silicon(), **keywords() | change)
