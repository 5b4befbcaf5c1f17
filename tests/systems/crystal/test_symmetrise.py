import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal as from_space_group
from ase.units import Bohr

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.systems.crystal.basis.grids import default_grid
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.model.structure import from_atoms
from edft_jax.systems.crystal.symmetry.group import find_operations
from edft_jax.systems.crystal.symmetry.symmetrise import symmetrised
from tests.models import near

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
    return assemble(atoms, cutoff, **keywords)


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


def shifted(atoms):
    moved = atoms.copy()
    moved.translate([0.123, 0.456, 0.789])
    return moved


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("atoms", "count"), [(MAGNESIUM, 50), (SELENIUM, 65), (RUTILE, 75)])
def test_rounding_and_the_origin_cost_no_k_points(atoms, count):
    for given in atoms, typed(atoms, 3), typed(atoms, 5), shifted(typed(atoms, 4)):
        problem = set_up(given, 3.0, kpts=(8, 8, 8), pseudopotential="gth-pade", bands=40)
        assert problem.weights.size == count
        assert abs(problem.energy.positions * Bohr - given.positions).max() < 3e-3


@pytest.mark.parametrize("step", [1e-3, 1e-2])
def test_a_displacement_is_not_taken_for_rounding(step):
    atoms = bulk("Si", a=5.4)
    atoms.positions[0, 0] += step
    assert set_up(atoms, 3.0, kpts=(4, 4, 4)).energy.positions == near(atoms.positions / Bohr)


def test_a_small_strain_is_not_taken_for_rounding():
    atoms = bulk("Al", a=4.0)
    atoms.set_cell(atoms.cell * [1 + 1e-4, 1, 1])
    assert set_up(atoms, 3.0, kpts=(4, 4, 4)).energy.cell == near(atoms.cell / Bohr, abs=1e-12)


def test_a_screw_axis_gets_a_grid_that_fits_unless_one_is_given():
    fitted = set_up(SELENIUM, 20.0, kpts=(8, 8, 8))
    grid = default_grid(SELENIUM.cell.array / Bohr, 20.0)
    assert (fitted.weights.size, fitted.energy.basis.grid[:2]) == (65, grid[:2])
    assert fitted.energy.basis.grid[2] > grid[2]
    for keywords in ({"kpts": (8, 8, 8), "fft_grid": grid}, {"kpts": (1, 1, 1)}):
        assert set_up(SELENIUM, 20.0, symmetry=1e-3, **keywords).energy.basis.grid == grid


def test_a_mesh_gets_the_symmetry_of_the_crystal_and_keeps_it_when_an_atom_moves():
    def set_up_shifted(step, **keywords):
        atoms = bulk("Si")
        atoms.positions[0, 0] += step
        return set_up(atoms, 3.0, kpts=(4, 4, 4), kshift=(0.5, 0.5, 0.5), **keywords).energy

    perfect, moved = set_up_shifted(0), set_up_shifted(0.02)
    assert (len(perfect.symmetry.rotations), len(perfect.weights)) == (48, 10)
    assert len(perfect.layout.kpoints.points) == len(moved.layout.kpoints.points) == 4 * 64
    assert len(set_up_shifted(0, symmetry=False).layout.kpoints.points) == 64


@pytest.mark.slow
def test_perfect_silicon_has_no_forces_or_shear_on_ases_mesh_from_any_origin():
    found = []
    for atoms in bulk("Si"), shifted(bulk("Si")):
        atoms.calc = EnsembleDFT(cutoff=100, kpts={"size": (2, 2, 2)}, bands=4)
        assert abs(np.append(atoms.get_forces(), atoms.get_stress()[3:])).max() < 1e-10
        assert len(atoms.calc.get_bz_k_points()) == len(atoms.calc.get_bz_to_ibz_map()) == 8
        # The valence charge lies about the bonds' centres, wherever those are.
        n = atoms.calc.get_pseudo_density()
        wave = np.fft.fftn(n, norm="forward")[1, 1, 1]
        wave *= np.exp(2j * np.pi * atoms.get_scaled_positions(wrap=False).mean(0).sum())
        found.append([atoms.get_potential_energy(), atoms.get_stress()[0], wave.real, wave.imag])
    assert found[0] == near(found[1], abs=1e-5)


@pytest.mark.slow
def test_a_calculator_does_not_undo_a_small_finite_difference():
    atoms = typed(MAGNESIUM, 4)
    settings = {"kpts": (3, 3, 2), "temperature": 0.3, "pseudopotential": "gth-pade-q2"}
    atoms.calc = EnsembleDFT(cutoff=80, tolerance=1e-6, **settings)
    assert abs(atoms.get_forces()).max() < 1e-10
    stiffness = []
    for step in 1e-4, 2e-3:
        ends = []
        for move in step, -2 * step:
            atoms.positions[0, 0] += move
            ends.append(atoms.get_forces()[0, 0])
        atoms.positions[0, 0] += step
        stiffness.append((ends[1] - ends[0]) / (2 * step))
    assert stiffness[0] == near(stiffness[1], rel=0.02)
    assert stiffness[0] > 0.1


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
        solved.calc.set(fft_grid=energy.basis.grid)
        np.testing.assert_allclose(forces, solved.get_forces(), atol=1e-3)
        assert atoms.get_potential_energy() == pytest.approx(
            solved.get_potential_energy(), abs=1e-6
        )


def test_a_tolerance_that_a_strained_cell_voids_draws_a_warning():
    cell = MAGNESIUM.cell.array / Bohr * [1.01, 1, 1]
    with pytest.warns(UserWarning, match="has no effect with a strained cell"):
        set_up(MAGNESIUM, 3.0, symmetry=1e-3, cell=cell)
