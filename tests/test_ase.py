import json
from types import SimpleNamespace

import ase.io
import jax
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.calculator import SCFError, kpts2ndarray
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.eos import EquationOfState
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.ase.keywords import with_mesh
from edft_jax.systems.crystal.properties.reference_level import reference_level
from tests.models import count_compilations
from tests.systems.crystal.cases import CASES, SMALL, SMALL_IN_EV, atoms_of, pair


@pytest.fixture
def atoms():
    atoms = pair()
    atoms.calc = EnsembleDFT(**SMALL_IN_EV)
    return atoms


def free_energy(atoms):
    return atoms.get_potential_energy(force_consistent=True)


def test_energies_and_levels_are_in_electronvolts(atoms):
    result, calc = edft.minimize(edft.crystal(pair(), **SMALL)), atoms.calc
    assert free_energy(atoms) / units.Hartree == pytest.approx(float(result.free_energy), abs=1e-10)
    extrapolated = result.free_energy + 0.02 * result.entropy / 2
    assert atoms.get_potential_energy() / units.Hartree == pytest.approx(
        float(extrapolated), abs=1e-7
    )
    assert calc.get_fermi_level() / units.Hartree == pytest.approx(
        float(result.fermi_level), abs=1e-6
    )
    x = (calc.get_eigenvalues() - calc.get_fermi_level()) / SMALL_IN_EV["temperature"]
    np.testing.assert_allclose(calc.get_occupation_numbers(), 2 / (1 + np.exp(x)), atol=1e-4)
    assert (calc.get_number_of_bands(), atoms.get_magnetic_moment()) == (8, 0)


def test_moving_atoms_reuses_the_orbitals_and_compiles_nothing(atoms):
    force, start, fresh = atoms.get_forces()[1, 0], free_energy(atoms), atoms.calc.result
    with count_compilations() as seen:
        atoms.positions[1, 0] += 1e-3
        force = (force + atoms.get_forces()[1, 0]) / 2
        assert not seen
        jax.jit(lambda x: x + 1)(0.0)
        assert seen
    assert (start - free_energy(atoms)) / 1e-3 == pytest.approx(force, abs=1e-4)
    assert atoms.calc.result.evaluations < fresh.evaluations


def test_a_long_move_starts_afresh(atoms):
    free_energy(atoms)
    atoms.positions = atoms.positions[::-1].copy()  # The old orbitals would fit as they are.
    fresh = EnsembleDFT(**SMALL_IN_EV)
    assert free_energy(atoms) == fresh.get_property("free_energy", atoms)
    assert atoms.calc.result.evaluations == fresh.result.evaluations


def test_stress_is_the_slope_of_the_free_energy(atoms):
    stress, volume, cell = atoms.get_stress(), atoms.get_volume(), atoms.cell.array.copy()
    strain, ends = np.array([[1, 0.2, 0.4], [0.2, -2, 0.7], [0.4, 0.7, 3]]), []
    for step in (1e-5, -1e-5):
        atoms.set_cell(cell @ (np.eye(3) + step * strain), scale_atoms=True)
        ends.append(free_energy(atoms))
    expected = volume * stress @ [1, -2, 3, 1.4, 0.8, 0.4]
    assert (ends[0] - ends[1]) / 2e-5 == pytest.approx(expected, abs=2e-3)


def test_an_optimiser_relaxes_and_writes_its_trajectory(atoms, tmp_path):
    start = free_energy(atoms)
    atoms.calc.set(method=edft.LBFGS())
    assert json.dumps(EnsembleDFT(cutoff=100, devices=jax.devices()).todict())
    with BFGS(atoms, trajectory=str(tmp_path / "relax.traj"), logfile=None) as optimiser:
        assert optimiser.run(fmax=0.01, steps=40)
    assert free_energy(ase.io.read(tmp_path / "relax.traj")) == free_energy(atoms) < start - 1e-3


def test_dynamics_conserve_free_plus_kinetic_energy(atoms):
    atoms.set_velocities([[0.03, -0.02, 0.04], [-0.03, 0.02, -0.04]])
    dynamics, kinetic, total = VelocityVerlet(atoms, 1 * units.fs), [], []
    for _ in dynamics.irun(40):
        kinetic.append(atoms.get_kinetic_energy())
        total.append(free_energy(atoms) + kinetic[-1])
    assert np.ptp(total) < 0.01 * np.ptp(kinetic)


def test_an_unconverged_solve_raises_and_can_go_on(atoms):
    atoms.calc.set(max_steps=1)
    for _ in range(2):
        with pytest.raises(SCFError, match="not converged"):
            atoms.get_forces()
    assert not (last := atoms.calc.result).converged
    atoms.calc.set(max_steps=100)
    assert len(atoms.calc.get_bz_k_points()) == len(atoms.calc.get_bz_to_ibz_map()) > 0
    assert atoms.calc.result is last
    assert np.isfinite(atoms.get_forces()).all()


def test_a_refused_geometry_leaves_no_stale_answer(atoms):
    free_energy(atoms)
    atoms.positions[1] = 0.01
    for _ in range(2):
        with pytest.raises(ValueError, match="overlap"):
            free_energy(atoms)


def test_changing_a_keyword_solves_again_and_a_wrong_one_is_refused(atoms):
    warm = free_energy(atoms)
    atoms.calc.set(temperature=0.1)
    assert free_energy(atoms) > warm
    assert float(atoms.calc.problem.temperature) == pytest.approx(0.1 / units.Hartree)
    with pytest.raises(TypeError, match="no keyword ecut"):
        atoms.calc.set(ecut=300)


def test_reset_forgets_the_orbitals_and_a_solvers_keyword_does_not(atoms):
    free_energy(atoms)
    steps = atoms.calc.result.steps
    atoms.calc.set(max_steps=100)
    free_energy(atoms)
    assert atoms.calc.result.steps == 0
    atoms.calc.reset()
    free_energy(atoms)
    assert atoms.calc.result.steps == steps


def test_a_keyword_that_was_changed_in_place_counts_as_changed():
    kpts = [1, 1, 1]
    calc = EnsembleDFT(cutoff=100, kpts=kpts)
    kpts[0] = 2
    assert calc.set(kpts=kpts) == {"kpts": [2, 1, 1]}


@pytest.mark.parametrize(
    "kpts",
    [
        {"size": (2, 3, 1)},
        {"size": (2, 3, 1), "gamma": True},
        {"size": (2, 3, 1), "gamma": False},
        {"density": 2},
    ],
)
def test_a_dict_gives_ases_own_mesh(kpts):
    keywords = with_mesh(pair(), {"kpts": kpts})
    mesh = (np.indices(keywords["kpts"]).reshape(3, -1).T + keywords["kshift"]) / keywords["kpts"]
    ours, theirs = (
        sorted((k.round(9) % 1).round(6).tolist()) for k in (mesh, kpts2ndarray(kpts, pair()))
    )
    assert ours == theirs


@pytest.mark.slow
def test_silicon_has_a_gap_at_zero_temperature():
    silicon = bulk("Si")
    silicon.calc = EnsembleDFT(cutoff=150, kpts={"size": (4, 4, 4), "gamma": True}, xc="lda")
    silicon.get_potential_energy()
    assert 0.5 < bandgap(silicon.calc)[0] < 0.8


@pytest.mark.slow
def test_a_magnets_moment_and_density_of_states():
    case = CASES["fe_bcc"]
    iron = atoms_of(case)
    iron.calc = EnsembleDFT(
        cutoff=case["cutoff"] * units.Hartree,
        temperature=case["temperature"] * units.Hartree,
        pseudopotential="gth-pbe-q8",
        **{name: case[name] for name in ("kpts", "bands", "fft_grid")},
    )
    moment = case["reference"]["magnetization"]
    assert iron.get_magnetic_moment() == pytest.approx(moment, abs=1e-4)
    for width in (0.4, 0.0):  # Gaussians, then tetrahedra.
        dos = DOS(iron.calc, width=width, window=(-12, 0), npts=300)
        up, down = (np.trapezoid(dos.get_dos(spin), dos.get_energies()) for spin in (0, 1))
        assert (up + down, up - down) == pytest.approx((8, moment), abs=0.3)


@pytest.mark.slow
def test_breaking_the_symmetry_sets_up_anew():
    silicon, forces = bulk("Si"), []
    settings = {"cutoff": 100, "kpts": (2, 2, 2), "xc": "lda", "bands": 4}
    silicon.calc = EnsembleDFT(**settings)
    assert abs(silicon.get_forces()).max() < 1e-10
    with pytest.raises(ValueError, match="Too few bands"):  # Rather than a gap of zero.
        bandgap(silicon.calc)
    silicon.positions[0, 0] += 0.05
    for calc in (silicon.calc, EnsembleDFT(symmetry=False, **settings)):
        forces.append(calc.get_forces(silicon))
    assert forces[0][0, 0] < -0.1
    np.testing.assert_allclose(*forces, atol=1e-4)


@pytest.mark.slow
def test_the_equation_of_state_of_aluminium():
    calc = EnsembleDFT(cutoff=250, kpts=(8, 8, 8), temperature=0.2, fft_grid=(20, 20, 20))
    cells = [bulk("Al", a=a) for a in np.linspace(3.9, 4.2, 5)]
    energies = [calc.get_potential_energy(atoms) for atoms in cells]
    volume, _, modulus = EquationOfState([atoms.get_volume() for atoms in cells], energies).fit()
    # Experiment has 4.05 Å and 76 GPa.
    assert (4 * volume) ** (1 / 3) == pytest.approx(4.05, abs=0.03)
    assert modulus / units.GPa == pytest.approx(76, abs=8)


@pytest.mark.parametrize(
    "bad",
    [
        {"kpts": [2, [2, 2]]},
        {"kpts": 4},
        {"kpts": {"path": "GX"}},
        {"xc": "m06"},
        {"smearing": "warm"},
        {"bands": 0},
        {"tolerance": "tight"},
        {"devices": [0, [1, 2]]},
    ],
)
def test_a_bad_value_leaves_the_calculator_as_it_was(bad):
    calculator = EnsembleDFT(cutoff=100, kpts=(2, 2, 2))
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        calculator.set(cutoff=200, **bad)
    assert calculator.todict() == {"cutoff": 100, "kpts": [2, 2, 2]}
    assert calculator.set(kpts=(3, 3, 3)) == {"kpts": (3, 3, 3)}


def test_jax_numbers_are_stored_as_numbers():
    calculator = EnsembleDFT(cutoff=jax.numpy.array(100.0), kshift=jax.numpy.full(3, 0.5))
    stored = calculator.todict()
    assert (stored["cutoff"], stored["kshift"].tolist()) == (100, [0.5] * 3)


@pytest.mark.parametrize(("tail", "expected"), [(1e-4, 0.5), (0.2, 2.0)])
def test_with_a_fixed_moment_the_fermi_level_lies_in_a_gap_that_the_spins_share(tail, expected):
    levels, f = np.array([[[0.0, 4]], [[-3, 1]]]), np.array([[[1 - tail, tail]]] * 2)
    result = SimpleNamespace(fermi_level=np.array([2.0, -1]), solver_levels=levels, occupations=f)
    assert reference_level(result) == expected
