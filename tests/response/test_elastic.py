import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr

import edft_jax as edft
from edft_jax.systems.crystal.build import assemble
from tests.models import difference, near
from tests.systems.crystal.cases import SMALL, pair


def set_up(atoms, **keywords):
    return assemble(atoms, **SMALL | keywords)


def test_the_atoms_follow_the_cell_and_the_plane_waves_stay():
    atoms = bulk("Si")
    atoms.cell[2] += 3 * atoms.cell[0]  # A skewed cell is exchanged for a shorter one.
    plain = set_up(atoms, kpts=(2, 2, 2))
    for stretch, keeps_symmetry in (1.1 * np.eye(3), True), (np.eye(3) + 0.05 * np.tri(3), False):
        energy = set_up(atoms, kpts=(2, 2, 2), cell=atoms.cell.array / Bohr @ stretch).energy
        assert energy.cell == near(plain.energy.cell @ stretch)
        assert energy.positions == near(plain.energy.positions @ stretch)
        assert energy.basis.used[0].sum() == plain.energy.basis.used[0].sum()
        assert (energy.symmetry is not None) == keeps_symmetry


def test_a_cell_in_angstrom_gives_no_number():
    atoms = pair()
    with pytest.raises(ValueError, match="Is it in bohr"):
        set_up(atoms, cell=atoms.cell)
    assert np.isnan(
        jax.jit(lambda cell: set_up(atoms, cell=cell).energy.cell)(atoms.cell.array)
    ).all()


@pytest.mark.slow
def test_a_metals_elastic_constants_are_the_slopes_of_its_stress_and_forces():
    atoms = pair()
    strain, move = np.array([[1, 0.3, 0], [0.3, -0.5, 0.2], [0, 0.2, 0.4]]), np.eye(2, 3)

    def solve(x):
        stretch = np.eye(3) + x[0] * strain
        cell, positions = atoms.cell.array / Bohr, atoms.positions / Bohr + x[1] * move
        problem = edft.crystal(atoms, **SMALL, cell=cell @ stretch, positions=positions @ stretch)
        return problem, edft.minimize(problem, tolerance=1e-8), stretch

    def slopes(x):
        problem, result, stretch = solve(x)
        forces, stress = problem.energy.forces_and_stress(result.orbitals, result.occupations)
        by_strain = np.sum(stress * np.linalg.solve(stretch, strain))
        return np.array(
            [np.linalg.det(problem.energy.cell) * by_strain, -np.sum(forces * (move @ stretch))]
        )

    found = jax.hessian(lambda x: solve(x)[1].free_energy)(jnp.zeros(2))
    expected = [difference(slopes, np.zeros(2), 1e-3, along) for along in np.eye(2)]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
