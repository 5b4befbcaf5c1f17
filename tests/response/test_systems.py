import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr
from pyscf import gto

import edft_jax as edft
from tests.models import difference, near
from tests.response.test_implicit import assert_matches_differences, observables

slow = pytest.mark.slow


def x_alpha(alpha):
    return lambda density, sigma: -1.4 * alpha * jnp.sum((density + 1e-20) ** (4 / 3))


@slow
def test_the_heat_capacity_of_aluminium():
    base = edft.crystal(bulk("Al"), 8.0, kpts=(8, 8, 8), xc="lda", temperature=0.01, bands=7)

    def solve(T, electrons=3.0):
        return edft.minimize(base.replace(temperature=T, electrons=electrons), tolerance=1e-9)

    T, result = 0.01, solve(0.01)
    by_T, by_N = jax.grad(lambda *x: solve(*x).free_energy, (0, 1))(T, 3.0)
    assert (by_T, by_N) == (near(-result.entropy), near(result.fermi_level))
    assert by_N == near(difference(lambda N: solve(T, N).free_energy, 3.0, 1e-3), rel=1e-5)
    capacity = jax.grad(lambda T: solve(T).energy)(T)
    assert capacity == near(difference(lambda T: solve(T).energy, T, 1e-4), rel=1e-5)
    # Sommerfeld's value for free electrons, π²NT / 2E_F, with E_F = 0.43 Ha.
    assert capacity == near(np.pi**2 * 3 * T / (2 * 0.43), rel=0.3)


@slow
def test_a_force_constant_of_aluminium_breaks_its_symmetry():
    atoms = bulk("Al", orthorhombic=True)
    along = np.array([[0, 0, 1.0], [0, 0, 0]])

    def problem(u, symmetry=True):
        positions = atoms.positions / Bohr + u * along
        settings = {"kpts": (3, 3, 2), "xc": "lda", "temperature": 0.02, "bands": 12}
        return edft.crystal(atoms, 7.0, positions=positions, symmetry=symmetry, **settings)

    def force(u, tolerance=1e-11):
        return -jax.grad(lambda u: edft.minimize(problem(u), tolerance=tolerance).free_energy)(u)

    # At the default tolerance the nearly empty bands are far from converged.
    constant = -jax.jvp(lambda u: force(u, None), (0.0,), (1.0,))[1]
    assert constant > 0
    assert constant == near(-difference(force, 0.0, 1e-2), rel=1e-5)
    assert_matches_differences(
        lambda u: observables(problem(u, False), levels=2), 0.1, 1.0, step=5e-3
    )


@slow
def test_a_crystals_functional():
    def solve(alpha):
        problem = edft.crystal(bulk("Si"), 5.0, xc=x_alpha(alpha), bands=4, kpts=(1, 1, 1))
        return observables(problem, levels=4)

    assert_matches_differences(solve, jnp.array(0.7), 1.0)


@slow
@pytest.mark.parametrize(("spin", "temperature"), [(0, 0.0), (2, 0.05)])
def test_a_molecules_functional_and_temperature(spin, temperature):
    mol = gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.8 .6", basis="sto-3g", spin=spin, verbose=0)

    def solve(x):
        problem = edft.molecule(mol, xc=x_alpha(x[0]), temperature=x[1], grid_level=1)
        return observables(problem, levels=4)

    assert_matches_differences(solve, jnp.array([0.7, temperature]), jnp.array([1, temperature]))


def test_symmetry_does_not_silently_spoil_a_derivative():
    problem = edft.crystal(bulk("Al"), 5.0, kpts=(2, 2, 2), xc="lda", temperature=0.02)
    energy = problem.energy

    def moved(positions):
        return edft.minimize(problem.replace(energy=energy.at(energy.cell, positions)))

    with pytest.raises(ValueError, match="symmetry=False"):
        jax.jvp(moved, (energy.positions,), (jnp.ones((1, 3)),))


@pytest.mark.parametrize("system", ["crystal", "molecule"])
def test_a_solve_exports_for_cuda(system):
    if system == "crystal":
        problem = edft.crystal(bulk("Al"), 5.0, kpts=(2, 2, 2), xc="lda", temperature=0.02)
    else:
        problem = edft.molecule(gto.M(atom="H 0 0 0; H 0 0 1", verbose=0), "pbe0", grid_level=0)
    leaves, structure = jax.tree.flatten(problem)
    solve = jax.jit(lambda *leaves: edft.minimize(structure.unflatten(leaves)).free_energy)
    code = jax.export.export(solve, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in code
    assert "callback" not in code
    assert "lapack" not in code
