import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, gto, scf

import edft_jax as edft
from edft_jax.systems.xc.exchange import slater_exchange
from edft_jax.systems.xc.functional import pbe
from tests.models import assert_feasible, count_compilations
from tests.systems.molecule.cases import (
    CASES,
    WATER,
    case,
    mf_of,
    mol_of,
    most_builds,
    problem_of,
)

slow = pytest.mark.slow
LONG = (slow, pytest.mark.verify)
QUICK = ("water-hf", "aluminium-atom")
OH = "O 0 0 0; H 0 0.3 0.92"


@jax.jit
def energy_and_fock(energy, D):
    value, F = jax.value_and_grad(energy.of_density)(D)
    return value, (F + F.mT) / 2


def assert_agrees_with(mf, problem):
    """Compare at the start, whose symmetry is broken, with fractional occupations."""
    C = np.asarray(problem.energy.basis) @ problem.orbitals
    dm = mf.make_rdm1(C, (0.9 * problem.occupations + 0.01) * problem.weights[..., None])
    energy, F = energy_and_fock(problem.energy, np.asarray(dm))
    assert float(energy) == pytest.approx(mf.energy_tot(dm), abs=1e-9)
    np.testing.assert_allclose(F, mf.get_fock(dm=dm), atol=1e-7)


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=LONG) for name in CASES]
)
def test_reference_molecules(name):
    case = CASES[name]
    problem = problem_of(case)
    result = edft.minimize(problem)
    assert result.converged
    assert result.free_energy < case["lowest_known_free_energy"] + case["allowance"]
    assert result.evaluations + 1 <= most_builds(case)  # One more made the start.
    assert_feasible(problem, result)
    dm = np.asarray(problem.density(result.orbitals, result.occupations))
    assert float(result.energy) == pytest.approx(mf_of(case).energy_tot(dm), abs=1e-8)


@pytest.mark.parametrize(
    ("functional", "spin", "fitted"),
    [
        ("lda,pw", 0, False),
        ("pbe0", 1, False),
        ("pbe", 1, True),
        ("pbe0", 0, True),
        ("hf", 1, True),
    ],
)
def test_energy_and_fock_matrix_are_pyscfs(functional, spin, fitted):
    settings = case(OH if spin else WATER, "6-31g", functional, spin)
    mf = mf_of(settings).density_fit("def2-svp-jkfit") if fitted else mf_of(settings)
    assert_agrees_with(mf, problem_of(settings, density_fit=fitted and "def2-svp-jkfit"))


@pytest.mark.slow
@pytest.mark.parametrize("functional", ["pbe", "hf"])
def test_the_default_auxiliary_basis_is_pyscfs(functional):
    settings = case("H 0 0 0; H 0 0 0.74", "def2-svp", functional)
    assert_agrees_with(mf_of(settings).density_fit(), problem_of(settings, density_fit=True))


@pytest.mark.parametrize("cart", [False, True])
def test_core_potentials_and_cartesian_functions(cart):
    mol = gto.M(atom="I 0 0 0; H 0 0 1.6", basis="def2-svp", ecp="def2-svp", cart=cart, verbose=0)
    assert_agrees_with(scf.RHF(mol), edft.molecule(mol, "hf"))


def test_a_users_functional_with_exact_exchange():
    mol = mol_of(case(WATER, "sto-3g"))
    problem = edft.molecule(
        mol, lambda n, sigma: 0.5 * slater_exchange(n, sigma), exact_exchange=0.5, grid_level=1
    )
    mf = dft.RKS(mol, xc="0.5*HF + 0.5*LDA,")
    mf.grids.level = 1
    assert_agrees_with(mf, problem)


@slow
def test_derivatives_by_temperature_and_by_a_functionals_parameter():
    mol = mol_of(case("H 0 0 0; H 0 0 1.5", "6-31g"))

    def solve(strength, temperature):
        def functional(n, sigma):
            return strength * slater_exchange(n, sigma)

        result = edft.minimize(edft.molecule(mol, functional, temperature, grid_level=0))
        return result.free_energy, result.entropy

    (by_strength, by_temperature), entropy = jax.grad(solve, (0, 1), has_aux=True)(1.0, 0.05)
    assert float(by_temperature) == pytest.approx(-float(entropy), abs=1e-6)
    difference = (solve(1.001, 0.05)[0] - solve(0.999, 0.05)[0]) / 0.002
    assert float(by_strength) == pytest.approx(float(difference), abs=1e-5)


def test_a_stretched_bond_breaks_spin_symmetry_and_ends_on_a_minimum():
    mol = mol_of(case("H 0 0 0; H 0 0 3", "6-31g"))
    problem = edft.molecule(mol, "hf", unrestricted=True)
    result = edft.minimize(problem)
    atom = scf.UHF(mol_of(case("H", "6-31g", spin=1))).kernel()
    assert 2 * atom - 1e-3 < result.free_energy < 2 * atom
    assert edft.stability(problem, result) > 0.1


def test_a_new_geometry_and_temperature_compile_nothing_and_runs_repeat():
    first = edft.minimize(problem_of(CASES["water-hf"]))
    moved = CASES["water-hf"] | {"atom": WATER.replace("0.1173", "0.15"), "temperature": 0.01}
    with count_compilations() as compiled:
        assert edft.minimize(problem_of(moved), start=first).converged
        again = edft.minimize(problem_of(CASES["water-hf"]))
    assert not compiled
    np.testing.assert_allclose(again.history.free_energy, first.history.free_energy, atol=1e-10)


def test_a_dependent_basis_and_an_empty_spin_channel():
    basis = [[0, [exponent, 1.0]] for exponent in (3.0, 0.5, 0.50001, 0.1)]
    mol = mol_of(case("H", {"H": basis}, spin=1))
    problem = edft.molecule(mol, "hf", 0.001)
    assert problem.orbitals.shape == (2, 3, 3)
    result = edft.minimize(problem)
    assert result.converged
    independent = mol_of(case("H", {"H": basis[:2] + basis[3:]}, spin=1))
    assert float(result.free_energy) == pytest.approx(scf.UHF(independent).kernel(), abs=1e-5)
    assert not result.occupations[1].any()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"xc": "b3lyp"}, ValueError, "pyscf.ensemble"),
        ({"xc": "pbe0", "exact_exchange": 0.3}, ValueError, "exact_exchange"),
        ({"xc": pbe, "exact_exchange": 2}, ValueError, "exact_exchange"),
        ({"temperature": -1}, ValueError, "temperature"),
        ({"unrestricted": False}, ValueError, "ROHF"),
        ({"grid_level": 10}, ValueError, "grid_level"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, error, words):
    with pytest.raises(error, match=words):
        edft.molecule(mol_of(case(OH, "sto-3g", spin=1)), **options)


def test_bad_molecules_are_refused():
    with pytest.raises(TypeError, match="Mole"):
        edft.molecule(WATER)
    with pytest.raises(ValueError, match="build"):
        edft.molecule(gto.Mole())
    with pytest.raises(MemoryError, match="density_fit=True"):
        edft.molecule(mol_of(case(WATER, "cc-pvqz"), max_memory=100), "hf")

    def moved(positions):
        mol = mol_of(case("H 0 0 0; H 0 0 1", "sto-3g"))
        mol.atom = [("H", position) for position in positions]
        return edft.molecule(mol, "hf").energy.nuclear

    with pytest.raises(TypeError, match="traced geometry"):
        jax.grad(moved)(jnp.eye(2, 3))
