"""Ultrasoft and PAW atoms. `tests/cli/test_pw.py` compares them with pw.x."""

from types import SimpleNamespace

import ase
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.units import Bohr

import edft_jax as edft
from edft_jax.systems.crystal.augmentation.overlap import make_overlap
from edft_jax.systems.crystal.basis.transforms.density import _interpolated
from edft_jax.systems.crystal.pseudopotentials.library import find_pseudopotential
from tests.models import difference, near
from tests.systems.crystal.cases import pair
from tests.systems.crystal.upf_files import DEBIAN, needs_debian

RNG = np.random.default_rng(0)
P = np.linalg.qr(RNG.normal(size=(2, 9, 4)) + 1j * RNG.normal(size=(2, 9, 4)))[0]
P[..., 3] = P[..., 2]  # Projectors need not be independent.
FILES = {"H": DEBIAN / "H.pbe-kjpaw.UPF", "C": DEBIAN / "C.pbe-van_bm.UPF"}
SETTINGS = {
    "kpts": (1, 1, 1),
    "density_cutoff": 40.0,
    "pseudopotential": FILES,
    "temperature": 0.03,
    "bands": 7,
}


PROJECTORS = SimpleNamespace(
    project=lambda X: P.conj().mT @ X, combine=lambda c: P @ c, gram=lambda: P.conj().mT @ P
)


@jax.jit
def orbitals(q):
    return make_overlap(PROJECTORS, jnp.diag(q)).orbitals(np.eye(9))


def test_the_orbitals_are_orthonormal_under_s_and_have_slopes_at_a_degeneracy():
    q, move = np.array([-0.9, -0.9, 10, 10]), np.arange(4.0)
    (T, projections), (slopes, _) = jax.jvp(orbitals, (q,), (move,))
    S = np.eye(9) + P * q @ P.conj().mT
    np.testing.assert_allclose(T @ S @ T, [np.eye(9)] * 2, atol=1e-11)
    np.testing.assert_allclose(T, T.conj().mT, atol=1e-12)
    np.testing.assert_allclose(projections, P.conj().mT @ T, atol=1e-12)
    np.testing.assert_allclose(slopes, difference(orbitals, q, 1e-4, move)[0], atol=1e-7)


def test_the_root_undoes_the_orbitals():
    S = make_overlap(PROJECTORS, np.diag([-0.9, -0.9, 10, 10]))
    np.testing.assert_allclose(S.root(S.orbitals(np.eye(9))[0]), [np.eye(9)] * 2, atol=1e-11)


def test_an_overlap_that_is_not_positive_gives_no_number():
    assert np.isnan(orbitals(np.array([-1.3, 0, 0, 0]))[0]).all()


def test_the_density_goes_to_a_finer_grid_exactly():
    def wave(grid):
        x, y, z = 2 * np.pi * np.indices(grid) / np.reshape(grid, (3, 1, 1, 1))
        return (1 + np.sin(2 * x - 3 * y + z) + np.cos(x - 2 * z))[None]

    found = jax.jit(_interpolated, static_argnums=1)(wave((5, 8, 6)), (8, 8, 9))
    np.testing.assert_allclose(found, wave((8, 8, 9)), atol=1e-13)


def test_the_density_cutoff_must_hold_the_products_of_orbitals():
    with pytest.raises(ValueError, match="density_cutoff is 3 times cutoff; it must be at least 4"):
        edft.crystal(pair(), 4.0, density_cutoff=12.0)


@needs_debian
def test_an_ions_missing_electron_stays_out_of_the_semicore():
    titanium = find_pseudopotential("Ti", DEBIAN / "Ti.pz-sp-van_ak.UPF")
    mesh, density = titanium.atom().mesh, titanium.atom().density
    added = mesh.weights * (density - titanium.data.density)
    assert added.sum() == pytest.approx(1, abs=1e-3)
    assert added[mesh.r < 1].sum() < 0.05


def methylidyne():
    cell = [[2.6, 0.1, 0], [0, 2.7, 0], [0.2, 0, 3.0]]
    return ase.Atoms("CH", [[0, 0, 0], [0.5, 0.3, 0.9]], cell=cell, pbc=True)


@pytest.mark.slow
@needs_debian
def test_forces_and_stress_are_slopes_and_the_cell_is_neutral():
    problem = edft.crystal(methylidyne(), 6.0, **SETTINGS)
    energy, result = problem.energy, edft.minimize(problem, tolerance=1e-8)
    state, volume = (result.orbitals, result.occupations), np.linalg.det(energy.cell)
    assert problem.density(*state).mean() * volume == near(5, abs=1e-8)
    forces, stress = energy.forces_and_stress(*state)
    move, strain = RNG.normal(size=(2, 3)), RNG.normal(size=(3, 3))
    move -= move.mean(0)  # The forces lack the grid's pull on all the atoms together.

    def minimum(t):
        stretch = np.eye(3) + t * strain
        moved = energy.at(energy.cell @ stretch, (energy.positions + t * move) @ stretch)
        return edft.minimize(problem.replace(energy=moved), tolerance=1e-8).free_energy

    expected = volume * np.sum(stress * strain) - np.sum(forces * move)
    assert difference(minimum, 0.0, 2e-4) == near(expected, abs=2e-6)


@pytest.mark.slow
@needs_debian
def test_a_derivative_passes_through_the_minimum():
    atoms = methylidyne()

    def entropy(t):
        positions = atoms.positions / Bohr + t * np.eye(2, 3)
        problem = edft.crystal(atoms, 6.0, **SETTINGS, positions=positions)
        return edft.minimize(problem, tolerance=1e-8).entropy

    assert jax.grad(entropy)(0.0) == near(difference(entropy, 0.0, 2e-3), rel=1e-4)
