"""Bands, densities of states and atoms' moments. `tests/cli/test_pw.py` compares with pw.x."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from ase.build import bulk
from ase.spectrum.band_structure import calculate_band_structure
from ase.units import Hartree

import edft_jax as edft
from edft_jax import plot
from edft_jax.ase import EnsembleDFT
from edft_jax.plot.spectrum import draw_dos
from edft_jax.systems.crystal.properties import bands as solver
from edft_jax.systems.crystal.properties.dos import broadened
from edft_jax.systems.crystal.properties.nearest import integrals_by_atom
from tests.models import hubbard, near
from tests.systems.crystal.cases import SMALL, SMALL_IN_EV, pair


@pytest.fixture(scope="module")
def solved():
    problem = edft.crystal(pair(), **SMALL)
    return problem, edft.minimize(problem)


def test_levels_are_periodic_in_k_and_those_of_the_solve_at_its_own_point(solved):
    k = np.array([0.5, 0.1, -0.3])
    levels = edft.bands(*solved, [(0, 0, 0), (1, 0, -2), k, -k, k + 1])
    full = solved[1].occupations[0] > 0.01
    assert levels[0, full] == near(solved[1].levels[0, full], abs=1e-5)
    np.testing.assert_allclose(levels, levels[[0, 0, 2, 2, 2]], atol=1e-7)
    assert abs(levels[0] - levels[2]).max() > 0.01


def test_levels_that_have_not_converged_draw_a_warning(solved, monkeypatch):
    monkeypatch.setattr(solver, "RESIDUAL", 1e-30)
    with pytest.warns(edft.ConvergenceWarning, match="largest residual"):
        edft.bands(*solved, [(0, 0, 0)])


def test_the_density_of_states_counts_the_electrons(solved):
    problem, result = solved
    energies, (states,), *_ = edft.GroundState(*solved).density_of_states(width=0.002)
    f = 1 / (1 + np.exp((energies - result.fermi_level) / SMALL["temperature"]))
    assert np.trapezoid(states * f, energies) == near(6, abs=0.02)
    x, y = plot.dos(problem, result, width=0.002).lines[0].get_data()
    assert np.trapezoid(y, x) == near(np.trapezoid(states, energies))
    plt.close("all")


def shaded_areas(ax):
    outlines = [shading.get_paths()[0].vertices.T for shading in ax.collections]
    return [abs(np.trapezoid(y, x)) for x, y in outlines]


def test_a_finer_mesh_is_filled_to_its_own_fermi_level(solved):
    found = edft.GroundState(*solved).density_of_states((3, 3, 2), width=0.02)
    (mu,), (states,) = found.fermi_level, found.states
    assert abs(mu - solved[1].fermi_level) > 0.01
    assert found.reference_level == mu
    assert found.at_fermi_level == near([np.interp(mu, found.energies, states)])
    assert shaded_areas(draw_dos(plt.gca(), found)) == near([6], abs=0.01)
    plt.close("all")


def test_too_few_levels_leave_the_states_at_the_fermi_level_unknown(solved):
    found = edft.GroundState(*solved).density_of_states(count=2)
    assert np.isnan(found.at_fermi_level).all()
    assert found.reference_level == found.fermi_level[0] == solved[1].fermi_level


@pytest.mark.slow
def test_with_a_fixed_moment_each_spin_is_filled_to_its_own_count():
    problem = edft.crystal(pair(), **SMALL, magnetization=1.4)
    ax = plot.dos(problem, edft.minimize(problem), (3, 3, 2), width=0.02)
    assert shaded_areas(ax) == near([3.7, 2.3], abs=0.01)
    plt.close("all")


@pytest.mark.slow
def test_a_warm_semiconductor_has_the_gap_of_the_finer_mesh():
    problem = edft.crystal(bulk("Si"), 5.0, xc="lda", kpts=(3, 3, 3), temperature=0.005)
    result = edft.minimize(problem)
    found = edft.GroundState(problem, result).density_of_states((4, 4, 4))
    gamma, X = edft.bands(problem, result, [(0, 0, 0), (0.5, 0, 0.5)])
    assert found.reference_level == near((gamma[3] + X[4]) / 2, abs=1e-5)
    assert found.at_fermi_level == [0]


@pytest.mark.parametrize(
    ("spins", "electrons", "gaps"),
    [
        pytest.param(1, 2, [True], id="insulator"),
        pytest.param(1, 1.98, [False], id="doped"),
        pytest.param(2, 2, [True, True], id="insulator with spin"),
        pytest.param(2, 1.98, [False, False], id="doped with spin"),
        pytest.param(2, 2.5, [False, True], id="half-metal"),
        pytest.param(2, (1.5, 0), [False, True], id="one spin empty"),
    ],
)
def test_only_whole_bands_leave_no_states_at_the_fermi_level(spins, electrons, gaps):
    bottoms = np.array([[0, 0.1, 0.5], [0, 0.2, 0.5]])[:spins, None]
    levels = bottoms + np.linspace(0, 0.05, 4)[:, None]
    found = broadened(levels, np.full(4, 0.25), electrons, 0.01, 2 / len(levels))
    assert (found.at_fermi_level == 0).tolist() == gaps
    assert np.isfinite(found.fermi_level).all()


def test_ase_and_the_plot_give_the_same_bands_and_keep_the_ground_state(solved):
    atoms = pair()
    atoms.calc = EnsembleDFT(**SMALL_IN_EV)
    corners = {"G": (0, 0, 0), "A": (0.5, 0.1, -0.3), "B": (0.5, 0, 0)}
    path = atoms.cell.bandpath("GA,BG", npoints=5, special_points=corners)
    energy, result = atoms.get_potential_energy(), atoms.calc.result
    structure = calculate_band_structure(atoms, path).subtract_reference()
    assert (atoms.get_potential_energy(), atoms.calc.result) == (energy, result)
    ax = plot.bands(*solved, path)
    lowest = ax.lines[0].get_ydata()
    assert lowest[np.isfinite(lowest)] == near(structure.energies[0, :, 0], abs=1e-5 * Hartree)
    assert np.isnan(lowest).sum() == 1
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Γ", "A|B", "Γ"]
    assert not atoms.get_magnetic_moments().any()
    atoms.set_cell(1.01 * atoms.cell, scale_atoms=True)
    with pytest.warns(UserWarning, match="of the last solve"):
        atoms.calc.band_structure(atoms.cell.bandpath("GA,BG", npoints=5, special_points=corners))
    plt.close("all")


def test_bad_requests_are_refused(solved):
    for arguments, cause in [
        ([(0, 0, 0)], "kpoints has shape"),
        ([[(0, 0, np.nan)]], "NaN"),
        ([[(0, 0, 0)], 0], "count=0"),
        ([[(0, 0, 0)], 10**4], "plane waves"),
        ([(pair() * (1, 2, 1)).cell.bandpath(npoints=2)], "another shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            edft.bands(*solved, *arguments)
    other = edft.crystal(pair(), **SMALL, cell=1.001 * solved[0].energy.cell)
    with pytest.raises(ValueError, match="not of this problem"):
        edft.bands(other, solved[1], [(0, 0, 0)])
    with pytest.raises(TypeError, match="only a crystal"):
        edft.bands(hubbard(), solved[1], [(0, 0, 0)])


def test_each_atom_gets_the_charge_nearest_to_it_across_the_boundary():
    cell, positions = np.diag([8.0, 9, 16]), np.array([[0, 0, 0], [4, 4.5, 7.0]])
    points = np.moveaxis(np.indices((16, 18, 32)) / 2, 0, -1)[..., None, :] - positions
    squares = np.sum(
        ((points + cell.diagonal() / 2) % cell.diagonal() - cell.diagonal() / 2) ** 2, -1
    )
    field = np.exp(-squares) @ [3, -1] / np.pi**1.5
    assert integrals_by_atom(field, cell, cell, positions) == near([3, -1], abs=1e-4)


def test_a_supercell_gives_its_atoms_the_same_shares():
    cell, positions = 5 * np.eye(3), np.array([[0, 0, 0], [2.0, 2.5, 3.0]])
    field = np.random.default_rng(0).uniform(size=(6, 6, 6))
    alone = integrals_by_atom(field, cell, cell, positions)
    twice, atoms = cell * [[2], [1], [1]], np.concatenate([positions, positions + cell[0]])
    repeated = integrals_by_atom(np.tile(field, (2, 1, 1)), twice, twice, atoms)
    assert repeated == near(np.tile(alone, 2), abs=1e-6)
