import ase
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.units import Bohr

import edft_jax as edft
from edft_jax.problem.point import differentiate
from edft_jax.systems.crystal.hamiltonian import hamiltonian_at
from edft_jax.systems.xc.functional import lda
from tests.systems.crystal import by_hand
from tests.systems.crystal.cases import SMALL, pair


@pytest.fixture(scope="module")
def problem():
    return edft.crystal(pair(), **SMALL)


def test_an_empty_band_keeps_its_digits_beside_a_full_one(problem):
    X, f = np.asarray(problem.orbitals)[..., :7], np.array([[1.0, 0, 0, 1, 1, 0, 0]])
    _, HX, levels = jax.jit(differentiate)(problem, X, f)
    potential = by_hand.local_potential(problem.energy, X, f)
    _, expected = jax.jit(by_hand.density_and_hamiltonian)(problem.energy, potential, X, f)
    np.testing.assert_allclose(HX, expected, atol=1e-12)
    np.testing.assert_allclose(levels, np.sum(X * np.asarray(expected), -2), atol=1e-12)


def test_the_hamiltonian_at_a_density_is_the_energys_gradient_there(problem):
    @jax.jit
    def both(problem, X, f):
        energy = problem.energy.tabulated()
        return hamiltonian_at(energy, energy.observe(X, f))(X), differentiate(problem, X, f)[1]

    np.testing.assert_allclose(*both(problem, problem.orbitals, problem.occupations), atol=1e-12)


def test_the_density_holds_the_electrons(problem):
    density = np.asarray(problem.density(problem.orbitals, problem.occupations))
    assert density.shape == problem.energy.basis.grid
    assert density.mean() * pair().get_volume() / Bohr**3 == pytest.approx(6, abs=1e-6)


def test_second_derivatives_in_both_modes_match_differences(problem):
    rng = np.random.default_rng(2)
    X, f = np.asarray(problem.orbitals), np.linspace(0.9, 0.1, 8)[None]
    dX, df = rng.normal(size=X.shape) * 0.01, rng.normal(size=f.shape) * 0.1

    def along(t):
        return problem.energy(X + t * dX, f + t * df)

    @jax.jit
    def derivatives(t):
        first, forward_over_reverse = jax.jvp(jax.grad(along), (t,), (1.0,))
        return first, forward_over_reverse, jax.grad(jax.grad(along))(t)

    expected = (derivatives(1e-4)[0] - derivatives(-1e-4)[0]) / 2e-4
    np.testing.assert_allclose(derivatives(0.0)[1:], expected, rtol=1e-7)


@pytest.mark.slow
def test_positions_temperature_and_xc_parameters_may_be_traced(problem):
    X, f = problem.orbitals, problem.occupations

    def free_energy(positions, temperature, scale):
        settings = SMALL | {"temperature": temperature, "xc": lambda n, s: scale * lda(n, s)}
        return edft.crystal(pair(), positions=positions, **settings).free_energy(X, f)

    arguments = pair().positions / Bohr, 0.02, 1.0
    A, slopes = jax.jit(jax.value_and_grad(free_energy, (0, 1, 2)))(*arguments)
    assert pytest.approx(float(problem.free_energy(X, f)), abs=1e-12) == A
    np.testing.assert_allclose(
        slopes[0].mean(0) - slopes[0], problem.energy.forces_and_stress(X, f)[0], atol=1e-12
    )
    assert slopes[1] == pytest.approx(float(A - problem.energy(X, f)) / 0.02)
    assert slopes[2] == pytest.approx(float(problem.energy.terms(X, f)["xc"]))


def test_the_electron_count_and_temperature_can_be_replaced(problem):
    result = edft.minimize(problem.replace(electrons=5.5, temperature=0.01))
    assert result.converged
    assert 2 * np.sum(result.occupations) == pytest.approx(5.5)


def test_a_random_start_finds_the_same_minimum_and_empties_the_padding(problem):
    padding = ~problem.energy.basis.used
    assert padding.any()
    X = np.random.default_rng(3).normal(size=problem.orbitals.shape)
    result = edft.minimize(problem.replace(orbitals=X, occupations=np.full((1, 8), 3 / 8)))
    assert result.free_energy == pytest.approx(float(edft.minimize(problem).free_energy), abs=1e-9)
    assert abs(np.asarray(result.orbitals)[padding]).max() < 1e-4


def test_orbitals_of_another_basis_are_refused(problem):
    with pytest.raises(ValueError, match="this crystal needs"):
        problem.free_energy(jnp.ones((1, 5, 2)), jnp.ones((1, 2)))


@pytest.mark.slow
def test_real_orbitals_in_a_supercell_equal_complex_ones_on_a_mesh():
    atoms, settings = pair(), SMALL | {"xc": "pbe", "temperature": 0.005}
    mesh = edft.crystal(atoms, fft_grid=(12, 12, 16), **settings | {"kpts": (3, 1, 1)})
    large = edft.crystal(atoms * (3, 1, 1), fft_grid=(36, 12, 16), **settings | {"bands": 24})
    assert (mesh.orbitals.dtype, large.orbitals.dtype) == (complex, float)
    expected = 3 * float(edft.minimize(mesh).free_energy)
    assert edft.minimize(large).free_energy == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("functional", ["lda", "pbe"])
def test_a_hydrogen_atom_polarises_fully_at_zero_temperature(functional):
    atom = ase.Atoms("H", cell=[4.5] * 3, magmoms=[1], pbc=True)
    problem = edft.crystal(atom, 15.0, xc=functional, bands=2, kpts=(1, 1, 1))
    result = edft.minimize(problem)
    assert result.converged
    assert problem.energy.magnetization(result.occupations) == pytest.approx(1)
    # The isolated atom has −0.4787 and −0.5000; this box and cutoff cost a few millihartree.
    assert result.free_energy == pytest.approx({"lda": -0.4787, "pbe": -0.5}[functional], abs=0.01)
