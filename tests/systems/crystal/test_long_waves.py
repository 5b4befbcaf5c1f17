import jax
import numpy as np
import pytest
from ase.build import bcc110, bulk, fcc111

import edft_jax as edft
from edft_jax.problem.curvature.screening import dielectric
from edft_jax.systems.crystal.build import assemble
from tests.models import hubbard, random_array
from tests.systems.crystal.upf_files import DEBIAN, needs_debian

RNG = np.random.default_rng(0)


def set_up(atoms, **keywords):
    settings = {"cutoff": 2.0, "kpts": (1, 1, 1), "xc": "lda", "temperature": 0.01} | keywords
    return assemble(atoms, **settings)


@pytest.mark.parametrize("kpts", [(1, 1, 1), (2, 1, 1)], ids=["real", "complex"])
def test_the_modes_hold_the_hartree_energy_of_a_long_wave(kpts):
    problem = set_up(bulk("Al", "sc", a=2.5) * (1, 1, 8), kpts=kpts, symmetry=False)
    waves, basis = problem.preconditioner.waves, problem.energy.basis
    X = random_array(RNG, (*problem.shape[:-1], 3), not basis.real) * basis.used[..., None]
    # This orbital is (1 + cos q·r) / √(3Ω/2), and its density has the waves q and 2q.
    index = abs(basis.millers[0]) @ [9, 9, 1]
    X[0, :, 0] = basis.used[0] * ((index == 0) + (index == 1) / 2) / 1.5**0.5
    potentials = RNG.normal(size=len(waves))

    @jax.jit
    def apply(waves):
        return waves.matrices(X), waves.apply(potentials, X), waves.charges(X, X)

    M, applied, charges = apply(waves)
    cell = problem.energy.cell
    hartree = 4 * np.pi / np.linalg.det(cell) * (cell[2, 2] / (2 * np.pi)) ** 2 * (4 / 9 + 1 / 144)
    assert np.sum(abs(M[:, 0, 0, 0]) ** 2) / 2 == pytest.approx(hartree, rel=0.03)
    np.testing.assert_allclose(X.conj().mT @ applied, np.tensordot(potentials, M, 1), atol=1e-3)
    np.testing.assert_allclose(charges, np.trace(M, axis1=-2, axis2=-1).sum(1).real, atol=1e-3)


def test_a_screened_change_is_consistent_with_the_charge_that_it_moves():
    problem = hubbard(blocks=(2,), complex_=True)
    M, x = (a + a.conj().mT for a in (random_array(RNG, (k, 2, 8, 8), True) for k in (3, 1)))
    D = RNG.uniform(size=(2, 8, 8))
    D += D.mT
    change, u = jax.jit(lambda: dielectric(problem, M, D).screen(problem, x[0]))()
    moved = problem.weights[:, None, None] * D * change
    assert abs(np.trace(moved, axis1=1, axis2=2).sum()) < 1e-10
    np.testing.assert_allclose(np.tensordot(M.conj(), moved, 3), u, atol=1e-10)
    shift = x[0] - np.tensordot(u, M, 1) - change  # Of μ alone.
    np.testing.assert_allclose(shift, [shift[0, 0, 0] * np.eye(8)] * 2, atol=1e-10)


def test_only_a_cell_that_can_slosh_has_modes():
    assert not len(set_up(bulk("Al")).preconditioner.waves)
    rod = bulk("Si", cubic=True) * (1, 1, 2)
    assert len(set_up(rod).preconditioner.waves)
    assert not len(set_up(rod, temperature=0, bands=32).preconditioner.waves)


def test_a_large_cell_has_every_stiff_wave():
    # Three shells around the origin, and the six waves at twice the least wave number.
    assert len(set_up(bulk("Al", cubic=True) * 3, cutoff=4.0).preconditioner.waves) == 26 + 6


@pytest.mark.slow
@pytest.mark.filterwarnings("error::edft_jax.TooFewOrbitalsWarning")
def test_a_thin_long_cell_has_enough_bands():
    atoms = bcc110("Na", (1, 1, 16), vacuum=4)
    settings = {"kpts": (2, 2, 1), "smearing": "gaussian", "temperature": 0.003, "xc": "lda"}
    problem = edft.crystal(atoms, 1.5, pseudopotential="gth-pade-q1", **settings)
    assert edft.minimize(problem).orbitals.shape == problem.shape


@pytest.mark.slow
def test_a_thick_slab_takes_few_evaluations():
    atoms = fcc111("Al", (1, 1, 20), vacuum=12)
    atoms.rattle(0.05, seed=1)
    problem = edft.crystal(atoms, 3.0, xc="lda", temperature=0.003, smearing="cold", kpts=(1, 1, 1))
    result = edft.minimize(problem)
    assert result.converged
    assert result.evaluations <= 50


@pytest.mark.slow
@needs_debian
def test_a_magnetic_compound_starts_with_each_atoms_moment():
    atoms = bulk("FeNi", "cesiumchloride", a=3.4)
    atoms.set_initial_magnetic_moments([2, -1])
    files = {symbol: DEBIAN / f"{symbol}.pz-nd-rrkjus.UPF" for symbol in atoms.symbols}
    problem = set_up(atoms, cutoff=12.0, xc="pz", pseudopotential=files)
    moments = problem.energy.magnetic_moments(problem.orbitals, problem.occupations)
    assert moments.tolist() == pytest.approx([2, -1], abs=0.5)
