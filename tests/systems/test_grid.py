import jax
import numpy as np
import pytest
from scipy.fft import dstn

import edft_jax as edft
from benchmarks.numpy_model import NumpyModel
from edft_jax.problem.occupations.state import Occupations
from edft_jax.problem.point import evaluate, orbital_gradient
from edft_jax.systems.grid import box
from tests.models import count_compilations, near


def random_point(nuclei, points, n):
    rng = np.random.default_rng(0)
    X = np.linalg.qr(rng.normal(size=(points ** len(nuclei[0][1]), n)))[0]
    f = rng.uniform(0.1, 0.9, n)
    return edft.grid_model(nuclei, f.sum(), n, points, 1.0), X, f


@pytest.mark.parametrize(("dimensions", "points"), [(1, 40), (2, 13), (3, 6)])
def test_autodiff_matches_the_analytic_gradient_with_dense_matrices(dimensions, points):
    nuclei = [(2.0, [0.3, 0.45, 0.7][:dimensions]), (1.5, [0.5] * dimensions)]
    problem, X, f = random_point(nuclei, points, 4)
    model = NumpyModel(nuclei, points)
    V = 1 / (np.linalg.norm(model.r[:, None] - model.r, axis=-1) + 0.05)
    hartree = V @ (X**2 @ f)
    np.testing.assert_allclose(model.hartree(X**2 @ f), hartree, rtol=1e-12)
    HX = (model.bare.toarray() + np.diag(hartree)) @ X
    point = jax.jit(evaluate)(problem, X, Occupations(f))
    assert point.energy == near(np.sum((HX - hartree[:, None] / 2 * X) * X * f), rel=1e-13)
    np.testing.assert_allclose(point.levels, np.sum(X * HX, 0), rtol=1e-12)
    assert abs(orbital_gradient(problem, point) - 2 * HX * f).max() < 1e-12 * abs(HX).max()


def test_jit_matches_eager_and_numpy_at_a_realistic_size():
    # More than 16,384 rows, where one JAX release summed wrongly under jit.
    nuclei = [(3.0, (0.3, 0.4))]
    problem, X, f = random_point(nuclei, 131, 10)
    function = jax.value_and_grad(problem.energy, (0, 1))
    expected = NumpyModel(nuclei, 131).value_and_gradient(X, f)
    for found in (function(X, f), jax.jit(function)(X, f)):
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            assert abs(a - b).max() < 1e-12 * abs(b).max()


@pytest.mark.parametrize("shape", [(9,), (300,), (7, 7), (130, 130), (5, 5, 5)])
def test_the_sine_transform_is_scipys(shape):
    field = np.random.default_rng(0).normal(size=shape)
    expected = dstn(field, 1, norm="ortho")
    np.testing.assert_allclose(jax.jit(box.sine_transform)(field), expected, atol=1e-12)


@pytest.mark.parametrize(("position", "points"), [((0.4,), 101), ((0.4, 0.5), 11), ((0.4,) * 3, 5)])
def test_no_array_is_m_by_m(position, points):
    m = points ** len(position)
    solve = jax.jit(lambda Z: edft.minimize(edft.grid_model([(Z, position)], 1, 3, points)))
    code = solve.lower(2.0).as_text()
    assert f"<{m}x3x" in code
    assert f"{m}x{m}x" not in code


def test_the_start_spans_the_lowest_bare_orbitals():
    problem, model = edft.paper_model("Z2"), NumpyModel([(2, (0.5, 0.5))], 25)
    X = np.asarray(problem.orbitals)
    exact = np.linalg.eigvalsh(model.bare.toarray())[:10]
    np.testing.assert_allclose(np.sum(X * (model.bare @ X), 0), exact, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nuclei": []}, "nuclei.*one or more pairs"),
        ({"nuclei": (2, (0.5, 0.5))}, "nuclei.*pairs"),
        ({"nuclei": [(1, (0.5,)), (1, (0.5, 0.5))]}, "same 1, 2 or 3"),
        ({"nuclei": [(1, (0.5,) * 4)]}, "same 1, 2 or 3"),
        ({"nuclei": [(np.nan, (0.5,))]}, "nuclei holds NaN"),
        ({"points": 0}, "points=0"),
        ({"orbitals": 2.5}, "orbitals=2.5"),
        ({"orbitals": 200}, "orbitals=200 is more than the grid's 121"),
        ({"electrons": 7}, "electrons=7.*more orbitals"),
        ({"temperature": -1}, "temperature"),
    ],
)
def test_bad_arguments_raise_before_compiling(arguments, message):
    good = {"nuclei": [(2, (0.5, 0.5))], "electrons": 2, "orbitals": 6, "points": 11}
    with count_compilations() as compiled, pytest.raises(ValueError, match=message):
        edft.grid_model(**good | arguments)
    assert not compiled


def test_an_unknown_paper_system_is_refused():
    with pytest.raises(ValueError, match=r"name='Z5'.*Z2, Z3-Z2, Z4-Z3"):
        edft.paper_model("Z5")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_orbitals_of_another_type(dtype):
    problem = edft.grid_model([(2, [0.4])], 1.5, 4, 20, 3.0)
    result = edft.minimize(problem.replace(orbitals=problem.orbitals.astype(dtype)))
    assert result.converged
    assert result.free_energy == near(edft.minimize(problem).free_energy, abs=1e-4)


def test_random_orbitals_find_the_minimum_of_a_deep_well():
    problem = edft.grid_model([(20, (0.4,))], 2, 8, 64)
    starts = np.random.default_rng(0).normal(size=(15, *problem.orbitals.shape))
    results = [edft.minimize(problem.replace(orbitals=noise)) for noise in starts]
    assert all(result.converged for result in results)
    lowest = float(edft.minimize(problem).free_energy)
    assert [result.free_energy for result in results] == near([lowest] * len(starts), abs=1e-8)
    # One start's path depends on the processor's rounding, and takes from 20 to 300 steps.
    assert np.median([result.steps for result in results]) < 150
