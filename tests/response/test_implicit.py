import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import edft_jax as edft
from edft_jax.response import linear_solve
from edft_jax.response.orbitals import response_hessian
from edft_jax.support.pytree import replace
from tests.models import count_compilations, difference, hubbard, near, orbital_dependent

TIGHT = 1e-11


def observables(problem, levels):
    result = edft.minimize(problem, tolerance=TIGHT, max_steps=500)
    return {
        "free_energy": result.free_energy,
        "energy": result.energy,
        "entropy": result.entropy,
        "fermi_level": result.fermi_level,
        "density": problem.density(result.orbitals, result.occupations),
        # A sum, since the members of a degenerate level have no derivative of their own.
        "levels": result.levels[..., :levels].sum(),
        "occupations": result.occupations[..., 0],
    }


def assert_matches_differences(function, x, dx, step=1e-3):
    _, exact = jax.jvp(function, (x,), (dx,))
    for name, numeric in difference(function, x, step, dx).items():
        assert abs(exact[name] - numeric).max() < 1e-5 * abs(numeric).max() + 1e-8, name
    return exact


def two_nuclei(x):
    """x holds two charges, two positions, the electron count and the temperature."""
    problem = edft.grid_model([(x[0], x[2:4]), (x[1], x[4:6])], x[6], 10, 16, x[7])
    return observables(problem, levels=6)


@pytest.mark.parametrize("temperature", [0.0, 2.0])
@pytest.mark.parametrize(
    "system",
    [
        pytest.param([3, 2, 1 / 3, 1 / 3, 2 / 3, 2 / 3, 5], id="fractional"),
        # The second charge is zero, so growing it splits the degenerate level at first order.
        pytest.param([2, 0, 0.5, 0.5, 0.31, 0.42, 2], id="degenerate"),
    ],
)
def test_grid_derivatives_match_central_differences(system, temperature):
    x = jnp.array([*system, temperature])
    dx = jnp.array([0.3, 0.2, 0.0, 0.0, 0.02, -0.01, 0.4, 0.1 * temperature])
    exact = assert_matches_differences(two_nuclei, x, dx)
    assert abs(exact["density"]).max() > 1e-4


def test_reverse_mode_is_the_transpose_of_forward_mode():
    x = jnp.array([2, 0, 0.5, 0.5, 0.31, 0.42, 2, 2.0])
    dx = jnp.linspace(0.1, 0.5, 8)

    def loss(x):
        values = ravel_pytree(two_nuclei(x))[0]
        return values @ jnp.cos(jnp.arange(values.size))

    assert jax.grad(loss)(x) @ dx == near(jax.jvp(loss, (x,), (dx,))[1], rel=1e-5)


@pytest.mark.slow
def test_thermodynamic_identities_and_second_derivatives():
    base = edft.grid_model([(3, (1 / 3, 1 / 3)), (2, (2 / 3, 2 / 3))], 5, 10, 16)

    def solve(x):
        return edft.minimize(base.replace(temperature=x[0], electrons=x[1]), tolerance=TIGHT)

    def conjugates(x):
        result = solve(x)
        return np.array([-result.entropy, result.fermi_level])

    x = np.array([2.0, 4.7])
    gradient = jax.grad(lambda x: solve(x).free_energy)
    np.testing.assert_allclose(gradient(x), conjugates(x), rtol=1e-9)
    numeric = [(conjugates(x + d) - conjugates(x - d)) / 2e-4 for d in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.jacfwd(gradient)(x), numeric, rtol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda x: gradient(x)[0])(x), numeric[0], rtol=1e-5)
    # The response has no derivative of its own, and must not pretend that it is zero.
    assert np.isnan(jax.grad(jax.grad(lambda T: solve((T, 4.7)).entropy))(2.0))


@pytest.mark.slow
def test_parameters_that_a_complex_energy_captures():
    def solve(x):
        problem = hubbard(blocks=(2, 2), complex_=True, repulsion=x[0], electrons=x[1:])
        return observables(problem, levels=2)

    x, dx = jnp.array([2.0, 5.3, 4.4]), jnp.array([1.0, 0.2, -0.3])
    exact = assert_matches_differences(solve, x, dx)
    reverse = jax.grad(lambda x: solve(x)["density"][3])(x)
    assert reverse @ dx == near(exact["density"][3], rel=1e-5)


def test_a_training_loop_compiles_once():
    def loss(repulsion):
        problem = hubbard(repulsion=repulsion)
        result = edft.minimize(problem)
        return jnp.sum(problem.density(result.orbitals, result.occupations) ** 2)

    first = jax.grad(loss)(jnp.array(1.0))
    with count_compilations() as compiled:
        second = jax.grad(loss)(jnp.array(1.5))
    assert not compiled
    assert first < second < 0


def test_the_free_energys_gradient_holds_no_second_loop():
    problem = hubbard()

    def loops(function):
        lowered = jax.jit(function).lower(0.05)
        return lowered.as_text().count("stablehlo.while")

    def solve(T):
        return edft.minimize(problem.replace(temperature=T))

    of_free_energy = loops(jax.grad(lambda T: solve(T).free_energy))
    assert of_free_energy <= loops(solve)
    assert loops(jax.grad(lambda T: solve(T).entropy)) > of_free_energy


def test_an_unconverged_minimum_has_no_derivative():
    def free_energy(repulsion):
        return edft.minimize(hubbard(repulsion=repulsion), max_steps=2).free_energy

    with pytest.warns(edft.ConvergenceWarning, match="step limit"):
        assert np.isnan(jax.grad(free_energy)(jnp.array(1.0)))


@pytest.mark.slow
def test_an_unconverged_response_is_reported(monkeypatch):
    monkeypatch.setattr(linear_solve, "MAX_ITERATIONS", 1)

    def entropy(T):
        return edft.minimize(hubbard(temperature=T, entropy="gaussian")).entropy

    with pytest.warns(edft.ConvergenceWarning, match="response"):
        assert np.isnan(jax.grad(entropy)(0.2))


@pytest.mark.slow
def test_an_orbital_dependent_energy_has_no_response():
    base = orbital_dependent()

    def solve(scale):
        problem = base.replace(energy=lambda X, f: scale * base.energy(X, f))
        return edft.minimize(problem, edft.ConjugateGradient())

    with pytest.warns(RuntimeWarning, match="more than X diag"):
        result, moved = jax.jvp(solve, (1.0,), (1.0,))
    assert moved.free_energy == near(result.free_energy)
    assert np.isnan(moved.levels).all()


def test_level_orbitals_whose_charge_is_rounding_exchange_none():
    """They once seemed to do so at no cost, and the linear solve then diverged."""
    levels = jnp.array([-0.1, 0.1, 5.7, 5.7])
    problem = edft.Problem(lambda X, f: levels @ X**2 @ f, jnp.eye(4), 1, 1.0, entropy="gaussian")
    result = edft.minimize(problem)
    noisy = result.occupations.at[2:].set([2.98245e-16, 2.98200e-16])
    mobility = jax.jit(lambda own: response_hessian(problem, own).mobility)
    assert mobility(replace(result, occupations=noisy))[2, 3] < 1e-12
