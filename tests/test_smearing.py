"""Cold and Methfessel-Paxton smearing, on models whose answers a few lines of NumPy give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfc

import edft_jax as edft
from edft_jax.problem.occupations.smearing import SMEARINGS, zero_width_energy
from tests.models import difference, near

KINDS = pytest.mark.parametrize("kind", SMEARINGS)
SITES, ELECTRONS = 24, 9.3
HOPPING = -np.eye(SITES, k=1) - np.eye(SITES, k=-1) + np.diag(0.3 * np.cos(np.arange(SITES) ** 2))
STAGGER = np.diag((-1.0) ** np.arange(SITES))


def by_formula(kind, x):
    """Return f and s."""
    if kind == "cold":
        u = x + 0.5**0.5
        bell = np.exp(-(u**2)) / (2 * np.pi) ** 0.5
        return erfc(u) / 2 + bell, u * bell
    bell = np.exp(-(x**2)) / np.pi**0.5
    return erfc(x) / 2 - x * bell / 2, (1 - 2 * x**2) * bell / 4


def chain(kind, width=0.3, repulsion=2.0, electrons=ELECTRONS, stagger=0.0):
    H, repulsion = jnp.asarray(HOPPING + stagger * STAGGER), jnp.asarray(repulsion)

    def energy(X, f):
        return jnp.sum(X * (H @ X), 0) @ f + repulsion / 2 * jnp.sum((X**2 @ f) ** 2)

    start = np.random.default_rng(0).normal(size=(SITES, 20))
    return edft.Problem(energy, start, electrons, width, entropy=kind, tolerance=1e-9)


def by_mixing(kind, width):
    density = np.zeros(SITES)
    for _ in range(150):
        levels, X = np.linalg.eigh(HOPPING + 2 * np.diag(density))
        mu = brentq(
            lambda mu, e=levels: by_formula(kind, (e - mu) / width)[0].sum() - ELECTRONS,
            -5,
            5,
            xtol=1e-14,
        )
        f, s = by_formula(kind, (levels - mu) / width)
        density += 0.4 * (X**2 @ f - density)
    return levels @ f - density @ density - width * s.sum(), f[:20], mu


@KINDS
def test_the_solution_is_that_of_self_consistent_iteration(kind):
    problem = chain(kind)
    result = edft.minimize(problem)
    free_energy, f, mu = by_mixing(kind, 0.3)
    assert result.converged
    assert result.free_energy == near(free_energy, abs=1e-9)
    assert result.fermi_level == near(mu, abs=1e-7)
    np.testing.assert_allclose(result.occupations, f, atol=1e-7)
    assert f.max() > 1.02
    assert edft.minimize(problem, start=result, tolerance=1e-8).evaluations <= 3


@KINDS
def test_a_gap_gets_whole_occupations_and_a_fermi_level_inside_it(kind):
    """The count's own root lies at the top of the valence band."""
    problem = chain(kind, electrons=12, stagger=1.5)
    result, cold = edft.minimize(problem), edft.minimize(problem.replace(temperature=0.0))
    top, bottom = np.asarray(result.levels)[11:13]
    assert 3 < (bottom - top) / 0.3 < 9
    assert top + 0.3 < result.fermi_level < bottom - 0.3
    np.testing.assert_allclose(result.occupations, cold.occupations, atol=1e-3)
    assert result.free_energy == near(cold.free_energy, abs=2e-4)


@KINDS
def test_a_start_from_a_gap_finds_the_metal(kind):
    gapped = edft.minimize(chain(kind, electrons=12, stagger=1.5))
    result = edft.minimize(chain(kind), start=gapped)
    assert result.free_energy == near(by_mixing(kind, 0.3)[0], abs=1e-9)


@pytest.mark.parametrize(("kind", "gain"), [("cold", 8), ("methfessel-paxton", 20)])
def test_the_zero_width_energy_removes_the_leading_error(kind, gain):
    """For a density of states exp(level), filled to one electron, E₀ = −1."""
    levels = np.linspace(-30, 3, 100_001)
    weights, width = np.exp(levels) * (levels[1] - levels[0]), 0.1
    mu = brentq(lambda mu: weights @ by_formula(kind, (levels - mu) / width)[0] - 1, -1, 1)
    f, s = by_formula(kind, (levels - mu) / width)
    E = weights @ (levels * f)
    A = E - width * weights @ s
    assert abs(zero_width_energy(SMEARINGS[kind], E, A) + 1) < abs(A + 1) / gain


@pytest.mark.slow
@KINDS
def test_derivatives_match_differences(kind):
    direction = np.array([0.3, 2.0, 1.0])

    def outputs(t):
        result = edft.minimize(chain(kind, *(np.array([0.3, 2.0, ELECTRONS]) + t * direction)))
        density = result.orbitals**2 @ result.occupations
        figures = result.free_energy, result.energy, result.entropy, result.fermi_level
        return jnp.concatenate([jnp.stack(figures), density])

    slopes = jax.jvp(outputs, (0.0,), (1.0,))[1]
    np.testing.assert_allclose(slopes, difference(outputs, 0.0, 1e-4), atol=2e-5)


@pytest.mark.slow
@KINDS
def test_the_second_derivative_by_the_width(kind):
    slope = jax.grad(lambda width: edft.minimize(chain(kind, width)).free_energy)
    assert jax.grad(slope)(0.3) == near(difference(slope, 0.3, 1e-4), abs=2e-5)


def test_what_needs_a_minimum_says_so():
    problem = chain("cold")
    for method in (edft.ConjugateGradient(), edft.Sequential(edft.QuasiNewton())):
        with pytest.raises(ValueError, match="cold smearing has none"):
            edft.minimize(problem, method)
    result = edft.minimize(problem)
    with pytest.raises(ValueError, match="saddle"):
        edft.stability(problem, result)
    with pytest.raises(ValueError, match="not a function of the occupations"):
        problem.free_energy(result.orbitals, result.occupations)


@pytest.mark.slow
def test_each_spin_has_its_own_gap_even_with_no_electrons():
    def energy(X, f):
        return jnp.sum(X * (HOPPING @ X) * f[:, None])

    start = np.broadcast_to(np.eye(SITES), (2, SITES, SITES))
    result = edft.minimize(edft.Problem(energy, start, [ELECTRONS, 0], 0.3, entropy="cold"))
    assert result.converged
    np.testing.assert_allclose(result.occupations.sum(1), [ELECTRONS, 0], atol=1e-12)
    assert result.occupations[0].max() > 1.02


@pytest.mark.filterwarnings("ignore::edft_jax.TooFewOrbitalsWarning")
def test_a_gap_near_the_change_of_rule_draws_a_warning():
    levels = np.linalg.eigvalsh(HOPPING + STAGGER)
    problem = chain("cold", (levels[12] - levels[11]) / 2.6, 0.0, electrons=12, stagger=1.0)
    with pytest.warns(UserWarning, match="the gap is 2.60 times the width"):
        edft.minimize(problem)
