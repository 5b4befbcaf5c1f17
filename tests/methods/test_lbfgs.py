import jax
import jax.numpy as jnp
import numpy as np
import pytest

import edft_jax as edft
from benchmarks.duality import duality_gap
from tests.models import PAPER, assert_feasible, evaluations_to, hubbard, near, orbital_dependent

PAIRS = [(case, T) for case in PAPER for T in case["converged"]]


@pytest.mark.parametrize(("case", "T"), PAIRS, ids=[f"{case['name']}-{T}" for case, T in PAIRS])
def test_the_papers_systems(case, T):
    problem, reference = edft.paper_model(case["name"], float(T)), case["converged"][T]
    result = edft.minimize(problem)
    assert result.converged
    assert result.evaluations <= 15
    assert result.free_energy == near(reference["free_energy"], abs=1e-8)
    np.testing.assert_allclose(result.occupations, reference["occupations"], atol=1e-6, rtol=0)
    held = np.array(reference["occupations"]) > 0
    np.testing.assert_allclose(result.levels[held], np.array(reference["levels"])[held], atol=2e-6)
    assert_feasible(problem, result)


@pytest.mark.parametrize("temperature", [0.0, 1e-6, 0.5, 2.0])
@pytest.mark.parametrize(("dimensions", "points"), [(1, 50), (2, 16), (3, 7)])
def test_other_grids_do_as_well(dimensions, points, temperature):
    rng = np.random.default_rng(dimensions)
    centre = [(3.0, [0.5] * dimensions), (0.0, [0.3] * dimensions)]
    scattered = [(rng.uniform(1, 5), rng.uniform(0.2, 0.8, dimensions)) for _ in range(2)]
    for nuclei in (centre, scattered):
        model = {"nuclei": nuclei, "electrons": 3, "points": points, "temperature": temperature}
        problem = edft.grid_model(**model, orbitals=10)
        result = edft.minimize(problem)
        assert result.converged
        assert duality_gap(result, **model) < 1e-6
        assert evaluations_to(result, 1e-8) <= 15
        assert_feasible(problem, result)


@pytest.mark.parametrize("temperature", [0.0, 0.03])
def test_a_users_energy_in_any_units_from_a_random_start(temperature):
    plain = edft.minimize(hubbard(temperature=temperature))
    for units in (4e-18, 1e-4, 27.2, 3e5):
        result = edft.minimize(hubbard(units=units, temperature=temperature * units))
        assert result.converged
        assert result.free_energy / units == near(plain.free_energy, abs=1e-10)
        assert result.evaluations < 2 * plain.evaluations


@pytest.mark.parametrize("electrons", [14.5, (9.0, 5.5), (7.0, 0.0)])
def test_weighted_complex_blocks_fill_by_fermi_dirac(electrons):
    problem = hubbard(blocks=(2, 3), complex_=True, electrons=np.array(electrons))
    result = edft.minimize(problem)
    assert result.converged
    assert_feasible(problem, result)
    mu = np.reshape(result.fermi_level, (-1, 1, 1))
    expected = jax.nn.sigmoid((mu - result.levels) / problem.temperature)
    np.testing.assert_allclose(result.occupations, expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore::edft_jax.TooFewOrbitalsWarning")
@pytest.mark.parametrize(
    ("orbitals", "electrons", "temperature"),
    [(1, 1, 0), (1, 0.4, 1), (3, 3, 1), (5, 5, 0), (5, 2, 0)],
)
def test_one_orbital_full_orbitals_and_square_orbitals(orbitals, electrons, temperature):
    levels = np.array([0.0, 1.0, 2.5, 4.0, 6.0])
    start = np.random.default_rng(0).normal(size=(5, orbitals))
    problem = edft.Problem(lambda X, f: levels @ X**2 @ f, start, electrons, temperature)
    result = edft.minimize(problem)
    assert result.converged
    filled = np.clip(electrons - np.arange(5), 0, 1)
    assert result.energy == near(levels @ filled, abs=1e-10)
    np.testing.assert_allclose(result.levels, levels[:orbitals], atol=1e-8)


def test_a_users_entropy_and_preconditioner():
    stiff = np.arange(1.0, 41) ** 2
    problem = edft.Problem(
        lambda X, f: stiff @ X**2 @ f,
        np.random.default_rng(0).normal(size=(40, 4)),
        electrons=1,
        temperature=4.0,
        entropy=lambda f: f * (1 - f),
    )
    plain = edft.minimize(problem)
    quick = edft.minimize(problem.replace(preconditioner=lambda R: 1e5 * R / (stiff + 9)[:, None]))
    # Level − T (1 − 2f) is the same for the two orbitals that share the electron.
    for result in (plain, quick):
        np.testing.assert_allclose(result.occupations, [11 / 16, 5 / 16, 0, 0], atol=1e-7)
    assert quick.evaluations < plain.evaluations / 2


@pytest.mark.parametrize("start", [np.tri(6, 3), *np.random.default_rng(0).normal(size=(4, 6, 3))])
def test_float32(start):
    levels = jnp.arange(6.0)
    result = edft.minimize(edft.Problem(lambda X, f: levels @ X**2 @ f, start.astype("f4"), 1.5))
    assert result.converged
    assert result.orbitals.dtype == result.occupations.dtype == "float32"
    assert result.free_energy == near(0.5, abs=1e-5)


def test_an_energy_outside_the_assumption_is_not_called_converged():
    with pytest.warns(edft.ConvergenceWarning, match="ConjugateGradient"):
        result = edft.minimize(orbital_dependent())
    assert result.status == edft.Status.SEARCH_FAILED
    assert result.free_energy == near(
        orbital_dependent().free_energy(result.orbitals, result.occupations)
    )
