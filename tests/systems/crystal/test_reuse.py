"""The calculator starts each geometry from the last ones, and the answers do not depend on that."""

import ase
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.systems.crystal.start.extrapolation import coefficients
from tests.models import count_compilations

slow = pytest.mark.slow
METAL = {"cutoff": 100, "kpts": (3, 3, 3), "xc": "lda", "temperature": 0.3}


def against_fresh(atoms, settings):
    """Check the calculator's answer, and return its start's error over a fresh start's."""
    fresh = EnsembleDFT(**settings)
    expected = fresh.get_property("free_energy", atoms)
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(atoms.get_forces(), fresh.get_forces(atoms), atol=2e-4)
    assert atoms.calc.result.orbitals.shape == fresh.result.orbitals.shape
    ours, theirs = (np.ptp(calc.result.history.free_energy) for calc in (atoms.calc, fresh))
    return ours / theirs


def test_a_smooth_path_gets_polynomial_weights_and_a_repeated_geometry_its_own():
    path = np.arange(-3, 0)[:, None, None] * np.array([[0.05, 0.02, 0]])
    np.testing.assert_allclose(coefficients(path), [1, -3, 3], atol=0.03)
    np.testing.assert_allclose(coefficients(path - path[0]), [1, 0, 0], atol=1e-3)


def test_an_equation_of_state_compiles_once_and_starts_from_the_last_cell():
    atoms, settings = bulk("Al", a=4.0), METAL | {"fft_grid": (12, 12, 12)}
    atoms.calc = EnsembleDFT(**settings)
    atoms.get_stress()
    with count_compilations() as compiled:
        for a in 4.04, 4.08, 4.12, 4.16:
            atoms.set_cell(bulk("Al", a=a).cell, scale_atoms=True)
            assert against_fresh(atoms, settings) < 0.5
    assert not compiled


@slow
def test_a_cell_relaxation_compiles_once_for_its_grid():
    atoms = bulk("Mg", "hcp", a=3.25, c=4.9)
    settings = METAL | {"cutoff": 150, "pseudopotential": "gth-pade-q2", "fft_grid": (16, 16, 24)}
    atoms.calc = EnsembleDFT(**settings)
    atoms.get_stress()
    with count_compilations() as compiled:
        BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=0.01, steps=8)
    assert not compiled
    assert abs(atoms.cell.lengths() - [3.25, 3.25, 4.9]).max() > 0.02
    assert against_fresh(atoms, settings) < 0.5


@slow
@pytest.mark.parametrize("skew", [0, 3])
def test_orbitals_unfold_through_screw_axes_and_time_reversal(skew):
    atoms = bulk("Mg", "hcp", a=3.2, c=5.2)
    atoms.set_cell([[1, 0, 0], [skew, 1, 0], [0, 0, 1]] @ atoms.cell.array)
    settings = METAL | {"pseudopotential": "gth-pade-q2", "fft_grid": None}
    atoms.calc = EnsembleDFT(**settings)
    atoms.get_forces()
    before = len(atoms.calc.get_ibz_k_points())
    atoms.positions[0] += [1e-3, 2e-3, 3e-3]
    assert against_fresh(atoms, settings) < 1e-3
    assert len(atoms.calc.get_ibz_k_points()) > before


@slow
def test_a_moment_that_collapsed_in_one_cell_returns_in_the_next():
    settings = METAL | {
        "cutoff": 100,
        "fft_grid": (14, 14, 14),
        "temperature": 0.6,
        "kpts": (4, 4, 4),
        "bands": 3,
    }
    calc, moments = EnsembleDFT(**settings), []
    for a in np.arange(2.0, 3.6, 0.3):
        atoms = ase.Atoms("H", cell=[a] * 3, magmoms=[0.8], pbc=True, calculator=calc)
        against_fresh(atoms, settings)
        moments.append(atoms.get_magnetic_moment())
    assert abs(moments[0]) < 1e-3
    assert moments[-1] > 0.5


@slow
def test_levels_that_cross_in_a_tight_span_are_found():
    # At Γ, the second band is a wave along the longest axis.
    settings = {"kpts": (1, 1, 1), "cutoff": 100, "xc": "lda", "bands": 2, "fft_grid": (16, 16, 16)}
    calc = EnsembleDFT(pseudopotential="gth-pade-q2", **settings)
    for c in 4.6, 4.2, 3.8, 3.4:
        positions = [[0, 0, 0], [0.5, 0.5, 0.5]]
        atoms = ase.Atoms(
            "Mg2", scaled_positions=positions, cell=[4, 3, c], calculator=calc, pbc=True
        )
        against_fresh(atoms, settings | {"pseudopotential": "gth-pade-q2"})


@slow
@pytest.mark.parametrize("kind", ["metal", "insulator"])
def test_dynamics_extrapolate_and_follow_the_same_path(kind):
    metal = bulk("Al", cubic=True), METAL | {"kpts": (2, 2, 1), "symmetry": False}
    insulator = bulk("Si"), {"cutoff": 100, "kpts": (3, 3, 3), "xc": "lda", "bands": 4}
    atoms, settings = metal if kind == "metal" else insulator
    atoms.rattle(0.08, seed=3)
    atoms.calc, counts = EnsembleDFT(**settings), []
    # One step's count varies from 6 to 11, so a short path would not settle the mean.
    for _ in VelocityVerlet(atoms, 2 * units.fs).irun(30):
        counts.append(int(atoms.calc.result.evaluations))
    assert np.mean(counts[4:]) <= 8
    assert against_fresh(atoms, settings) < 1e-4


@slow
def test_the_old_state_does_not_win_over_a_lower_one():
    settings = {"kpts": (1, 1, 1), "cutoff": 100, "xc": "lda", "bands": 2}
    atom = ase.Atoms("C", cell=[4, 4, 4.128], calculator=EnsembleDFT(**settings), pbc=True)
    atom.get_potential_energy()
    atom.set_cell([4, 4, 3.96288])
    against_fresh(atom, settings)


def hydrogen(length):
    positions = [(2, 2, 1.5), (2, 2, 1.5 + length)]
    return ase.Atoms("H2", positions, cell=[4, 4, 6], pbc=True, magmoms=[1, -1])


@pytest.mark.parametrize("steps", [4, pytest.param(40, marks=slow)])
def test_a_stretched_bond_leaves_the_unpolarised_saddle(steps):
    settings = {"kpts": (1, 1, 1), "cutoff": 120, "xc": "lda", "bands": 3}
    calculator = EnsembleDFT(**settings)
    for length in np.linspace(0.75, 2.7, steps):
        expected = EnsembleDFT(**settings).get_potential_energy(hydrogen(length))
        assert calculator.get_potential_energy(hydrogen(length)) == pytest.approx(
            expected, abs=1e-6
        )


@slow
def test_a_sweep_by_start_finds_the_magnet_again_and_resuming_is_free():
    def iron(temperature):
        atoms = bulk("Fe", a=2.9)
        atoms.set_initial_magnetic_moments([2])
        settings = {"xc": "lda", "pseudopotential": "gth-pade-q8", "bands": 20}
        return edft.crystal(atoms, 20.0, kpts=(4, 4, 4), temperature=temperature, **settings)

    hot, cold = iron(0.08), iron(0.01)
    unpolarised = edft.minimize(hot, tolerance=1e-9)
    assert abs(hot.energy.magnetization(unpolarised.occupations)) < 1e-6
    cooled = edft.minimize(cold, start=unpolarised)
    assert abs(cold.energy.magnetization(cooled.occupations)) > 1
    assert cooled.free_energy == pytest.approx(float(edft.minimize(cold).free_energy), abs=1e-8)
    assert edft.minimize(iron(0.01), start=cooled).evaluations <= 3
