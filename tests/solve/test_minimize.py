import warnings
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import edft_jax as edft
from edft_jax.solve import precision
from tests.models import assert_feasible, count_compilations, hubbard, near


def test_jit_and_vmap_agree_with_plain_calls():
    def solve(temperature):
        return edft.minimize(edft.paper_model("Z2", temperature), max_steps=40)

    temperatures = jnp.array([0.0, 2.0, 3.0])
    sweep = jax.jit(jax.vmap(solve))(temperatures)
    assert sweep.converged.all()
    assert "3 of 3 converged" in repr(sweep)
    for i, temperature in enumerate(temperatures):
        plain = solve(temperature)
        assert sweep.free_energy[i] == near(plain.free_energy, abs=1e-11)
        history = sweep.history.free_energy[i]
        assert history.shape == (41,)
        np.testing.assert_allclose(history[:3], plain.history.free_energy[:3], atol=1e-8)
        assert (history[sweep.steps[i] :] == sweep.free_energy[i]).all()


def test_jit_of_a_problem_that_it_closes_over():
    problem = hubbard()
    staged = jax.jit(lambda: edft.minimize(problem, max_steps=200).free_energy)()
    assert staged == near(edft.minimize(problem).free_energy, abs=1e-11)


def test_new_numbers_compile_nothing():
    def solve(charge, x, electrons, temperature, **options):
        problem = edft.grid_model([(charge, (x, 0.5))], electrons, 10, 25, temperature)
        return edft.minimize(problem, **options)

    with count_compilations() as compiled:
        jax.jit(lambda x: x + 1)(1.0)
    assert compiled  # The counter works.
    first = solve(2, 0.5, 2, 0)
    solve(2, 0.5, 2, 0, start=first)
    with count_compilations() as compiled:
        solve(3.5, 0.4, 2.5, 1.0, tolerance=1e-5, max_steps=77)
        solve(2.5, 0.45, 2, 0.5, start=first)
    assert not compiled


def test_a_changed_global_is_not_served_from_a_cache():
    settings = {"levels": np.array([1.0, 2.0, 3.0])}

    def energy(X, f):
        return settings["levels"] @ X**2 @ f

    for lowest in (1.0, -4.0):
        settings["levels"] = np.array([lowest, 2.0, 3.0])
        result = edft.minimize(edft.Problem(energy, np.ones((3, 1)), 1))
        assert result.free_energy == near(lowest)


@pytest.mark.parametrize("method", [edft.LBFGS(), edft.ConjugateGradient(), edft.QuasiNewton()])
def test_the_whole_solve_exports_for_cuda(method):
    def solve(position, temperature):
        problem = edft.grid_model([(2.0, position)], 2, 6, 15, temperature)
        result = edft.minimize(problem, method)
        return result.free_energy, result.orbitals

    code = jax.export.export(jax.jit(solve), platforms=["cuda"])(np.array([0.5, 0.4]), 1.0)
    assert "stablehlo.while" in code.mlir_module()
    assert "callback" not in code.mlir_module()
    assert "lapack" not in code.mlir_module()


def test_evaluations_counts_every_call():
    calls, base = [], hubbard()

    def energy(X, f):
        jax.debug.callback(lambda: calls.append(None))
        return base.energy(X, f)

    result = edft.minimize(base.replace(energy=energy))
    jax.effects_barrier()
    assert result.evaluations == len(calls)
    assert len(result.history.free_energy) == result.steps + 1
    assert result.history.free_energy[-1] == result.free_energy


def test_a_history_longer_than_the_loops_log_is_whole():
    with pytest.warns(edft.ConvergenceWarning):
        result = edft.minimize(edft.paper_model("Z2", 3.0), edft.SteepestDescent(), max_steps=600)
    assert len(result.history.evaluations) == 601
    assert (np.diff(result.history.evaluations) > 0).all()


@pytest.mark.parametrize("max_steps", [0, 2])
def test_the_step_limit_returns_the_last_state_and_warns(max_steps):
    problem = hubbard()
    with pytest.warns(edft.ConvergenceWarning, match="max_steps") as caught:
        result = edft.minimize(problem, max_steps=max_steps)
    assert caught[0].filename == __file__
    assert (result.status, result.steps) == (edft.Status.MAX_STEPS, max_steps)
    assert "NOT CONVERGED" in repr(result)
    assert_feasible(problem, result)
    assert result.free_energy == near(
        problem.free_energy(result.orbitals, result.occupations), abs=1e-12
    )


@pytest.mark.parametrize(("cliff", "moves"), [(-3.0, True), (np.inf, False)])
def test_a_non_finite_energy_returns_the_last_good_state(cliff, moves):
    base = hubbard()

    def energy(X, f):
        value = base.energy(X, f)
        return jnp.where(value < jnp.asarray(cliff), jnp.nan, value)

    with pytest.warns(edft.ConvergenceWarning, match="not finite"):
        result = edft.minimize(base.replace(energy=energy))
    assert result.status == edft.Status.NOT_FINITE
    assert np.isfinite(result.free_energy) == moves
    assert_feasible(base, result)


def test_a_tolerance_below_rounding_ends_as_a_failed_search():
    with pytest.warns(edft.ConvergenceWarning, match="rounding"):
        result = edft.minimize(hubbard(), tolerance=1e-30)
    assert result.status == edft.Status.SEARCH_FAILED
    assert result.residual < 1e-11


def test_an_occupied_top_orbital_draws_a_warning():
    with pytest.warns(edft.TooFewOrbitalsWarning, match="more orbitals"):
        edft.minimize(edft.paper_model("Z2", 30.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        edft.minimize(edft.paper_model("Z2", 3.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lbfgs"}, "method='lbfgs'.*LBFGS"),
        ({"method": edft.LBFGS}, "instance"),
        ({"tolerance": -1}, "tolerance.*positive"),
        ({"tolerance": np.nan}, "tolerance.*NaN"),
        ({"max_steps": 2.5}, "max_steps.*whole"),
        ({"start": np.eye(3)}, "start.*Result"),
        ({"checkpoint": "no/such/folder.npz"}, "no folder"),
    ],
)
def test_bad_arguments_raise_before_compiling(options, message):
    problem = hubbard()
    with count_compilations() as compiled, pytest.raises(Exception, match=message):
        edft.minimize(problem, **options)
    assert not compiled


def test_float32_with_an_unreachable_tolerance_is_refused():
    problem = edft.Problem(lambda X, f: X.sum(), np.eye(3, 2, dtype="float32"), 1)
    with pytest.raises(ValueError, match=r"tolerance=1e-10.*float32.*float64"):
        edft.minimize(problem, tolerance=1e-10)
    with pytest.raises(ValueError, match="float32"):
        problem.replace(tolerance=1e-10)


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda X, f: f, "energy returns.*one real number"),
        (lambda X, f: 1j * X.sum(), "energy returns complex"),
        (lambda X, f: jnp.sum(np.eye(5) @ X), r"energy failed on.*\(3, 2\)"),
        (lambda X, f: np.asarray(X).sum(), "pure JAX"),
    ],
)
def test_a_bad_energy_is_named(energy, message):
    with pytest.raises(ValueError, match=message):
        edft.minimize(edft.Problem(energy, np.eye(3, 2), 1))


def test_traced_values_out_of_range_are_never_converged():
    problem = edft.paper_model("Z2")

    def solve(temperature, electrons):
        return edft.minimize(problem.replace(temperature=temperature, electrons=electrons))

    status = jax.jit(lambda *values: solve(*values).status)
    assert status(1.0, 2.0) == edft.Status.CONVERGED
    for values in [(-0.01, 2.0), (np.nan, 2.0), (1.0, 11.0), (1.0, 0.0), (1.0, -1.0)]:
        assert status(*values) == edft.Status.INFEASIBLE


def test_a_start_that_has_not_stepped_is_still_nudged_off_its_saddle():
    class Energy(NamedTuple):
        density: np.ndarray  # The name must not make this pass for a built-in system.

        def __call__(self, X, f):
            return self.density @ X**2 @ f

    problem = edft.Problem(Energy(np.arange(6.0)), np.eye(6)[:, 3:], 2)
    with pytest.warns(edft.ConvergenceWarning):
        unmoved = edft.minimize(problem, max_steps=0)
    assert edft.minimize(problem, start=unmoved).free_energy == near(1.0)


@pytest.mark.parametrize("method", [edft.LBFGS(), edft.ConjugateGradient()], ids=repr)
def test_the_loop_traces_one_evaluation_and_serves_other_values(method, monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(precision, "evaluate", chex.assert_max_traces(precision.evaluate, n=1))
    levels = np.arange(5.0)
    # No other test has this energy, so the loop must be traced here.
    problem = edft.Problem(lambda X, f: levels @ X**2 @ f + 0.625, np.tri(5, 3), electrons=2)
    for temperature in 0.0, 0.01:
        assert edft.minimize(problem.replace(temperature=temperature), method).converged
    with pytest.raises(AssertionError, match="traced > 1 times"):
        edft.minimize(problem.replace(orbitals=np.tri(5, 4)), method)
