"""Completing a response by symmetry, tried on springs, whose Hessian is known."""

import ase.build
import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal

from edft_jax.systems.crystal.basis.kpoints import mesh
from edft_jax.systems.crystal.model.bonds import make_bonds
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.model.structure import from_atoms
from edft_jax.systems.crystal.model.supercell import _repeated_bonds, cells_within
from edft_jax.systems.crystal.symmetry.action import Action, directions
from edft_jax.systems.crystal.symmetry.group import reduce_mesh
from tests.models import near


def rattled():
    atoms = ase.build.bulk("Si")
    atoms.rattle(0.1, seed=0)
    atoms.symbols[0] = "Ge"
    return atoms


# With the displacements that each needs.
CRYSTALS = {
    "diamond, twice": (ase.build.bulk("Si").repeat(2), 1),
    "wurtzite": (ase.build.bulk("ZnO", "wurtzite", 3.25, c=5.2, u=0.38), 2),
    "rutile": (
        crystal(
            "TiO", [(0, 0, 0), (0.3, 0.3, 0)], spacegroup=136, cellpar=[4.6, 4.6, 3, 90, 90, 90]
        ),
        2,
    ),
    "triclinic": (rattled(), 6),
}


def action_of(atoms):
    structure = from_atoms(atoms)
    group = reduce_mesh(structure, mesh((1, 1, 1), 0, Spin.NONE), (24, 24, 24), "always")[1]
    return Action.of(group, structure.scaled_positions)


def springs(atoms):
    i, j, vectors = neighbor_list("ijD", atoms, 4.1)
    stiffness = (atoms.numbers[i] + atoms.numbers[j]) * np.sum(vectors**2, 1) ** -3
    blocks = stiffness[:, None, None] * vectors[:, :, None] * vectors[:, None]
    constants = np.zeros((len(atoms), len(atoms), 3, 3))
    np.add.at(constants, (i, j), -blocks)
    np.add.at(constants, (i, i), blocks)
    return constants


@pytest.mark.parametrize("saves_work", [False, True])
@pytest.mark.parametrize("name", CRYSTALS)
def test_a_few_displacements_give_all_force_constants(name, saves_work):
    atoms, fewest = CRYSTALS[name]
    action, constants = action_of(atoms), springs(atoms)
    moves = action.displacements(saves_work)
    assert len(moves) == fewest or saves_work
    products = np.einsum("abij,mai->mbj", constants, moves)
    assert action.force_constants(moves, products) == near(constants, abs=1e-10)


@pytest.mark.parametrize("name", CRYSTALS)
def test_a_few_fields_give_all_tensors(name):
    atoms = CRYSTALS[name][0]
    action, constants = action_of(atoms), springs(atoms)
    own = constants[range(len(atoms)), range(len(atoms))]
    tensors = own @ own.sum(0)  # Like Born charges, these need not be symmetric.
    fields = directions(action.rotations, True)
    found = action.by_field(fields, fields @ own.sum(0), (fields @ tensors).swapaxes(0, 1))
    assert found[0] == near(own.sum(0), abs=1e-9)
    assert found[1] == near(tensors, abs=1e-8)


def test_a_cubic_site_moves_along_its_highest_axis():
    (direction,) = directions(action_of(ase.build.bulk("Al")).rotations, True)
    assert np.sort(abs(direction)) == near([0, 0, 1], abs=1e-12)


def test_bonds_keep_their_vectors_in_a_supercell():
    matrix, scaled = np.array([[1, 1, 0], [-1, 1, 0], [0, 1, 2]]), np.array([[0] * 3, [0.3] * 3])
    bonds = make_bonds(np.array([[0, 1, -1, 0, 0, 0.1], [1, 1, 0, 1, 2, 0.2]]), np.ones(2, bool))
    cells = cells_within(matrix)
    assert len(cells) == 4 and not cells[0].any()
    repeated = _repeated_bonds(bonds, 2, matrix, cells)
    larger = np.concatenate(cells[:, None] + scaled) @ np.linalg.inv(matrix)
    assert repeated.vectors(larger) @ matrix == near(np.tile(bonds.vectors(scaled), (4, 1)))
