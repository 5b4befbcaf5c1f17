"""The paper's schemes and the optax adapter, on few shapes, since each one compiles."""

import jax
import numpy as np
import optax
import pytest

import edft_jax as edft
from tests.models import PAPER, assert_feasible
from tests.toy import WEIGHTS, toy

pytestmark = pytest.mark.filterwarnings("ignore::edft_jax.TooFewOrbitalsWarning")
slow = pytest.mark.slow

CG, QN, SD = edft.ConjugateGradient(), edft.QuasiNewton(), edft.SteepestDescent()
SCHEMES = {"CG": CG, "QN": QN, "alternating CG": edft.Sequential(CG)}
SCHEMES["alternating QN"] = edft.Sequential(QN)
OPTAX_LBFGS = edft.Optax(optax.lbfgs())

every_method = pytest.mark.parametrize(
    "method",
    [
        pytest.param(CG, id="CG"),
        pytest.param(QN, id="QN"),
        pytest.param(OPTAX_LBFGS, id="optax"),
        pytest.param(SD, id="SD", marks=slow),
        pytest.param(edft.Sequential(CG), id="alternating CG", marks=slow),
    ],
)


def lowest(name, temperature):
    (case,) = (case for case in PAPER if case["name"] == name)
    return case["converged"][str(temperature)]


def duality_gap(problem, result):
    """Bound the distance to the minimum of the convex toy at T = 0, by filling its Hamiltonian."""
    X, f = np.asarray(result.orbitals), np.asarray(result.occupations)
    density = np.einsum("sk,skmn,skn->m", WEIGHTS, abs(X) ** 2, f)
    H = problem.energy.H + 2 * np.diag(density)
    gap = np.einsum("sk,skmn,skn->", WEIGHTS, (X.conj() * (H @ X)).real, f)
    for levels, weights, left in zip(
        np.linalg.eigvalsh(H), WEIGHTS, problem.electrons, strict=True
    ):
        for level, room in sorted(zip(levels.flat, weights.repeat(H.shape[-1]), strict=True)):
            gap -= level * min(room, left)
            left -= min(room, left)
    return gap


@pytest.mark.filterwarnings("ignore::edft_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "scheme", [pytest.param(name, marks=[slow] * ("QN" in name)) for name in SCHEMES]
)
@pytest.mark.parametrize(
    "name",
    [
        "Z3-Z2",
        pytest.param("Z2", marks=slow),
        pytest.param("Z4-Z3", marks=[slow, pytest.mark.verify]),
    ],
)
def test_each_scheme_keeps_to_the_papers_budget(name, scheme):
    problem = edft.paper_model(name, temperature=1.0)
    result = edft.minimize(problem, SCHEMES[scheme], tolerance=1e-6, max_steps=3000)
    assert result.free_energy == pytest.approx(lowest(name, 1)["free_energy"], abs=1e-6)
    assert np.diff(result.history.free_energy).max() < 1e-11
    X = np.asarray(result.orbitals)
    assert abs(X.T @ X - np.eye(X.shape[1])).max() < 1e-12
    assert result.occupations.sum() == pytest.approx(problem.electrons, abs=1e-12)
    if scheme == "QN":
        assert 0 < result.history.restarts[-1] < result.steps


def test_conjugate_gradients_split_the_fifth_electron():
    result = edft.minimize(edft.paper_model("Z3-Z2", temperature=0.0), CG, tolerance=1e-6)
    assert result.converged
    np.testing.assert_allclose(result.occupations, lowest("Z3-Z2", 0)["occupations"], atol=1e-5)
    assert result.evaluations < 2.1 * result.steps


def test_a_round_is_six_steps_on_the_orbitals_then_two_on_the_occupations():
    problem = edft.paper_model("Z3-Z2", temperature=1.0)
    with pytest.warns(edft.ConvergenceWarning):
        entropies = [
            edft.minimize(problem, edft.Sequential(CG), max_steps=steps).entropy
            for steps in range(11)
        ]
    assert (np.diff(entropies) != 0).tolist() == [False] * 6 + [True] * 2 + [False] * 2


@every_method
@pytest.mark.parametrize(
    "variant", [{}, {"unit": 1e6}, {"unit": 1e-6}, {"offset": 1e7}], ids=lambda v: str(v)
)
def test_complex_weighted_blocks_in_any_units_and_with_rounding_noise(method, variant):
    problem = toy(2, **variant)
    result = edft.minimize(problem, method, tolerance=1e-5 * problem.energy.unit)
    assert result.converged
    assert_feasible(problem, result)
    assert abs(duality_gap(problem, result)) < 2e-5


@pytest.mark.parametrize("seed", range(8))
def test_no_level_hides_among_the_full_or_the_empty_orbitals(seed):
    problem = toy(seed)
    assert abs(duality_gap(problem, edft.minimize(problem, CG, tolerance=1e-8))) < 1e-7


def test_a_dropped_orbital_returns_when_its_level_asks_for_charge():
    problem, f = toy(1), np.full((2, 2, 5), 1.3 / 5)
    # One block's empty orbitals start among the highest states, far above every full one.
    f[0] = [[1, 1, 1, 1, 1], [1, 0, 0, 0, 0]]
    X = np.array(problem.orbitals)
    X[0] = np.eye(9)[:, :5], np.eye(9)[:, [0, 5, 6, 7, 8]]
    problem = problem.replace(orbitals=X, occupations=f)
    result = edft.minimize(problem, CG, tolerance=1e-8)
    assert float(result.occupations[0, 1, 1]) == pytest.approx(1, abs=1e-12)
    assert abs(duality_gap(problem, result)) < 1e-7


@pytest.mark.parametrize("temperature", [0.02, 0.1, 0.5])
def test_conjugate_gradients_converge_with_fermi_dirac_tails(temperature):
    # The count swings from hundreds to thousands with the rounding, so it is not under test.
    result = edft.minimize(toy(temperature=temperature), CG, tolerance=1e-6, max_steps=30000)
    assert result.converged
    energies = np.asarray(result.levels) - np.asarray(result.fermi_level)[:, None, None]
    np.testing.assert_allclose(
        result.occupations, 1 / (1 + np.exp(energies / temperature)), atol=1e-4
    )


@every_method
def test_an_energy_that_tells_the_orbitals_apart(method):
    problem = toy(self_interaction=0.5)
    result = edft.minimize(problem, method, tolerance=1e-6)
    assert result.converged
    X, f = np.asarray(result.orbitals), np.asarray(result.occupations)
    energy, gradient = jax.jit(jax.value_and_grad(type(problem.energy).__call__, 1))(
        problem.energy, X, f
    )
    assert energy == pytest.approx(float(result.energy), abs=1e-10)
    gradient = np.conj(gradient)
    assert abs(gradient - X @ gradient.conj().mT @ X).max() < 1e-5


@every_method
@pytest.mark.parametrize(("wall", "tolerance"), [(6.0, 1e-6), (-np.inf, 1e-30)])
def test_a_hopeless_search_ends_on_a_good_state(method, wall, tolerance):
    problem = toy(2, wall=wall)
    with pytest.warns(edft.ConvergenceWarning):
        result = edft.minimize(problem, method, tolerance=tolerance, max_steps=100_000)
    assert result.status in (edft.Status.SEARCH_FAILED, edft.Status.NOT_FINITE)
    assert wall <= result.free_energy < result.history.free_energy[0]
    # Against the wall, sorting the orbitals may round the energy to NaN, so they stay as found.
    assert_feasible(problem, result, ordered=wall < 0)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)),
        pytest.param(optax.lbfgs(), marks=slow),
        pytest.param(optax.adam(0.05), marks=slow),
    ],
    ids=["backtracking", "lbfgs", "adam"],
)
def test_optax_takes_the_steps_that_it_would_take_alone(optimizer):
    levels = np.array([0.0, 1.0, 3.0, 30.0])
    calls = []

    def energy(X, f):
        return levels @ X**2 @ f

    def alone(w):
        jax.debug.callback(lambda: calls.append(1))
        return levels @ w**2 / (w @ w)

    @jax.jit
    def step(w, state):
        value, gradient = jax.value_and_grad(lambda w: levels @ w**2 / (w @ w))(w)
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, w, value=value, grad=gradient, value_fn=alone
        )
        return w + updates, state, value

    w = np.array([0.7, 0.5, 0.5, 0.1])
    with pytest.warns(edft.ConvergenceWarning):
        result = edft.minimize(
            edft.Problem(energy, w[:, None], 1), edft.Optax(optimizer), max_steps=7
        )
    state, values = optimizer.init(w), []
    for _ in range(6):
        w, state, value = step(w, state)
        values.append(value)
    jax.effects_barrier()
    np.testing.assert_allclose(result.history.free_energy[1:7], values, rtol=1e-9)
    assert result.history.evaluations[-1] == 2 + max(len(calls), 6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: edft.QuasiNewton(history=0), "history"),
        (lambda: edft.QuasiNewton(scale=-1.0), "scale"),
        (lambda: edft.SteepestDescent(orbital_relaxation=1.5), "orbital_relaxation"),
        (lambda: edft.ConjugateGradient(drop_below=float("nan")), "drop_below"),
        (lambda: edft.Sequential(CG, occupation_steps=0), "occupation_steps"),
        (lambda: edft.Sequential(CG, occupation_relaxation=0), "occupation_relaxation"),
        (lambda: edft.Sequential(edft.LBFGS()), "cannot alternate"),
        (lambda: edft.Optax(optax.adam), "not an optax optimiser"),
    ],
)
def test_bad_settings_are_refused_by_name(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()
