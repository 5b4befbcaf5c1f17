import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal as from_space_group
from ase.units import Bohr

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.structure import from_atoms
from edft_jax.systems.crystal.symmetrise import symmetrised
from edft_jax.systems.crystal.symmetry import find_operations

MAGNESIUM = bulk("Mg", "hcp", a=3.2, c=5.2)
SELENIUM = from_space_group(
    ["Se"], [(0.2254, 0, 1 / 3)], spacegroup=152, cellpar=[4.37, 4.37, 4.96, 90, 90, 120]
)
RUTILE = from_space_group(
    ["Ti", "O"],
    [(0, 0, 0), (0.305, 0.305, 0)],
    spacegroup=136,
    cellpar=[4.59, 4.59, 2.96, 90, 90, 90],
)


def typed(atoms, decimals):
    scaled, cell = atoms.get_scaled_positions().round(decimals), atoms.cell.round(decimals)
    return Atoms(atoms.symbols, scaled_positions=scaled, cell=cell, pbc=True)


def set_up(atoms, cutoff, **keywords):
    return assemble(atoms, cutoff, **edft.crystal.__kwdefaults__ | keywords)


@pytest.mark.parametrize("atoms", [MAGNESIUM, SELENIUM, RUTILE, bulk("Si") * (2, 2, 2)])
def test_noise_within_the_tolerance_is_averaged_away(atoms):
    noisy, rng = atoms.copy(), np.random.default_rng(0)
    noisy.set_cell(noisy.cell + rng.uniform(-5e-5, 5e-5, (3, 3)), scale_atoms=True)
    noisy.positions += rng.uniform(-5e-5, 5e-5, noisy.positions.shape)
    given = from_atoms(noisy)
    exact = symmetrised(given, 2e-3)
    assert len(find_operations(exact, 1e-9)[0]) == len(find_operations(from_atoms(atoms), 1e-5)[0])
    assert abs(exact.positions - given.positions).max() < 1e-3
    assert symmetrised(exact, 2e-3) is exact


@pytest.mark.parametrize("decimals", [4, 5])
def test_typed_coordinates_get_their_k_points_back(decimals):
    keywords = {"kpts": (8, 8, 8), "xc": "lda", "temperature": 0.01}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fewest = set_up(MAGNESIUM, 5.0, **keywords).weights.shape
        assert (
            set_up(typed(MAGNESIUM, decimals), 5.0, **keywords, symmetry=1e-3).weights.shape
            == fewest
        )
    with pytest.warns(UserWarning, match=f"symmetry=0.001.*leave {fewest[0]} k-points"):
        assert set_up(typed(MAGNESIUM, decimals), 5.0, **keywords).weights.shape > fewest


def test_a_screw_axis_gets_a_grid_that_fits_unless_one_is_given():
    with pytest.warns(UserWarning, match="symmetry=0.001"):
        default = set_up(SELENIUM, 20.0, kpts=(8, 8, 8))
    fitted = set_up(typed(SELENIUM, 5), 20.0, kpts=(8, 8, 8), symmetry=1e-3)
    assert (default.weights.size, fitted.weights.size) == (150, 65)
    grid = default.energy.model.basis.grid
    assert fitted.energy.model.basis.grid[:2] == grid[:2]
    for keywords in ({"kpts": (8, 8, 8), "fft_grid": grid}, {}):
        assert set_up(SELENIUM, 20.0, symmetry=1e-3, **keywords).energy.model.basis.grid == grid


@pytest.mark.parametrize("bad", [-1e-3, 0.5, "yes", [1e-3], np.nan])
def test_a_bad_tolerance_is_refused_by_name(bad):
    with pytest.raises((TypeError, ValueError), match="symmetry"):
        edft.crystal(MAGNESIUM, 5.0, symmetry=bad)
    with pytest.raises((TypeError, ValueError), match="symmetry"):
        EnsembleDFT(cutoff=100, symmetry=bad)


@pytest.mark.slow
def test_a_calculator_solves_the_symmetrised_structure_whatever_came_before():
    def calculator(symmetry):
        return EnsembleDFT(cutoff=100, kpts=(3, 3, 3), xc="lda", temperature=0.2, symmetry=symmetry)

    atoms = typed(SELENIUM, 4)
    atoms.calc = calculator(1e-3)
    atoms.get_potential_energy()
    # Within the tolerance; then along the free coordinate; then beyond the tolerance.
    for move in (np.eye(3) * 1e-4, atoms.get_forces() / 100, np.eye(3) * 0.02):
        atoms.positions += move
        forces, energy = atoms.get_forces(), atoms.calc.problem.energy
        solved = Atoms(atoms.symbols, energy.positions * Bohr, cell=energy.cell * Bohr, pbc=True)
        assert abs(solved.positions - atoms.positions).max() < 1e-3
        solved.calc = calculator(False)
        solved.calc.set(fft_grid=energy.model.basis.grid)
        np.testing.assert_allclose(forces, solved.get_forces(), atol=1e-3)
        assert atoms.get_potential_energy() == pytest.approx(
            solved.get_potential_energy(), abs=1e-6
        )


def test_a_tolerance_that_a_strained_cell_voids_draws_a_warning():
    cell = MAGNESIUM.cell.array / Bohr * [1.01, 1, 1]
    with pytest.warns(UserWarning, match="has no effect with a strained cell"):
        set_up(MAGNESIUM, 3.0, symmetry=1e-3, cell=cell)
