import ase
import jax
import numpy as np
import pytest
from ase.build import bulk

import edft_jax as edft
from edft_jax.systems.crystal.basis import kpoints
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.model.structure import from_atoms
from edft_jax.systems.crystal.symmetry.group import reduce_mesh


def reduced(atoms, kpts, shift=(0, 0, 0), grid=(12, 12, 12), use_group=True):
    return reduce_mesh(from_atoms(atoms), kpoints.mesh(kpts, shift, Spin.NONE), grid, use_group)


def with_moments(atoms, moments):
    atoms.set_initial_magnetic_moments(moments)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "kpts", "options", "count"),
    [
        (bulk("Al"), (8, 8, 8), {}, 29),
        (bulk("Al"), (8, 8, 8), {"use_group": False}, 260),
        (bulk("Al"), (4, 4, 4), {"shift": (0.5, 0.5, 0.5)}, 10),
        (bulk("Al"), (2, 2, 2), {"shift": (0.1, 0.23, 0.41)}, 8),
        (bulk("Mg"), (6, 6, 4), {}, 21),
        (bulk("Al", cubic=True), (4, 4, 4), {}, 10),
        # A grid or a magnetic order that singles out z leaves a tetragonal group.
        (bulk("Al", cubic=True), (4, 4, 4), {"grid": (12, 12, 16)}, 18),
        (with_moments(bulk("Al", cubic=True), [1, -1, -1, 1]), (4, 4, 4), {}, 18),
    ],
)
def test_irreducible_counts(atoms, kpts, options, count):
    mesh, _ = reduced(atoms, kpts, **options)
    assert len(mesh.shares()) == len(mesh.irreducible()) == count
    assert mesh.shares().sum() == pytest.approx(1)


@pytest.mark.parametrize("atoms", [bulk("Si"), bulk("Mg"), bulk("Si", cubic=True)], ids=str)
def test_averages_are_projections_that_keep_the_structure(atoms):
    _, symmetry = reduced(atoms, (4, 4, 4))
    rng = np.random.default_rng(0)
    average = jax.jit(type(symmetry).fields)
    field = np.asarray(average(symmetry, noise := rng.normal(size=(1, 12, 12, 12))))
    np.testing.assert_allclose(average(symmetry, field), field, atol=1e-13)
    assert field.sum() == pytest.approx(noise.sum())
    assert len(symmetry.rotations) == {"Si": 48, "Mg": 24}[atoms[0].symbol]
    assert len(np.unique(field.round(12))) < field.size / 8
    peaks = np.zeros((1, 12, 12, 12))
    peaks[0, *(np.rint(atoms.get_scaled_positions() * 12).astype(int) % 12).T] = 1
    np.testing.assert_allclose(average(symmetry, peaks), peaks, atol=1e-13)
    assert symmetry.survives(np.zeros((len(atoms), 3)))
    assert not symmetry.survives(rng.normal(size=(len(atoms), 3)) * 1e-3)


def screw():
    """Three atoms on a threefold screw axis, as in selenium: a free parameter, and no inversion."""
    sites = [[0.25, 0, 1 / 3], [0, 0.25, 2 / 3], [-0.25, -0.25, 0]]
    return ase.Atoms("Al3", scaled_positions=sites, cell=[4.2, 4.2, 5.0, 90, 90, 120], pbc=True)


def ferrimagnet():
    sites = [[0, 0, 0], [0, 0, 0.31], [0.5, 0.5, 0.6]]
    return ase.Atoms("H3", scaled_positions=sites, cell=[2.6, 2.6, 7], magmoms=[1, -1, 1], pbc=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (screw(), {"kpts": (3, 3, 2), "kshift": (0, 0, 0.5), "fft_grid": (18, 18, 18)}),
        (ferrimagnet(), {"kpts": (4, 4, 1)}),
        (screw() * (1, 1, 2), {"kpts": (3, 3, 1), "fft_grid": (18, 18, 36)}),
    ],
    ids=["screw", "ferrimagnet", "supercell"],
)
def test_symmetry_changes_no_answer(atoms, options):
    answers, blocks = [], []
    for symmetry in (True, False):
        problem = edft.crystal(atoms, 4.0, temperature=0.01, symmetry=symmetry, **options)
        result = edft.minimize(problem, tolerance=2e-8)
        state = result.orbitals, result.occupations
        derivatives = problem.energy.forces_and_stress(*state)
        answers.append([result.free_energy, problem.density(*state), *derivatives])
        blocks.append(problem.weights.size)
    assert blocks[0] < blocks[1]
    assert abs(answers[0][2]).max() > 1e-4
    for a, b, tolerance in zip(*answers, (1e-10, 1e-7, 2e-7, 1e-8), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance)


def test_a_mesh_means_the_same_points_after_the_cell_is_unskewed():
    change = np.array([[1.0, 0, 0], [3, 1, 0], [-2, 1, 1]])
    compact, sizes, shift = bulk("Al"), (4, 2, 3), np.array([0.5, 0, 0])
    given = change @ compact.cell.array
    mesh, _ = reduce_mesh(
        from_atoms(compact),
        kpoints.mesh(sizes, shift, Spin.NONE, np.linalg.inv(change)),
        (12,) * 3,
        True,
    )
    cartesian = mesh.irreducible(np.linalg.inv(change)) @ compact.cell.reciprocal()
    steps = cartesian @ given.T * sizes - shift
    np.testing.assert_allclose(steps, steps.round(), atol=1e-12)
    # Points that share a block have the same distances to the reciprocal lattice.
    lattice = (np.indices((13, 13, 13)).reshape(3, -1).T - 6) @ compact.cell.reciprocal()

    def distances(points):
        return np.sort(np.linalg.norm(points[:, None] + lattice, axis=-1))[:, :4]

    everywhere = mesh.points @ np.linalg.inv(given).T
    np.testing.assert_allclose(distances(everywhere), distances(cartesian)[mesh.blocks])
