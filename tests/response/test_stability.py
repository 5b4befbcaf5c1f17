import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm

import edft_jax as edft
from edft_jax.geometry.stiefel import complement, pair_inner
from edft_jax.response.hessian import damped_response, hessian_at
from edft_jax.support.pytree import replace
from tests.models import hubbard, near, orbital_dependent, random_array

LEVELS = np.array([0.0, 1.0, 2.5, 4.5, 7.0, 10.0])


def independent(columns, occupations):
    def energy(X, f):
        return LEVELS @ (X.conj() * X).real @ f

    return edft.Problem(energy, np.eye(6)[:, columns], sum(occupations), occupations=occupations)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        pytest.param([0, 1, 2], 2 * 1.5, id="gap within the span"),
        pytest.param([0, 1, 4], 2 * 1.5, id="gap out of the span"),
        pytest.param([0, 3, 4], -2 * 3.5, id="saddle"),
    ],
)
def test_without_interaction_the_curvature_is_twice_the_gap(columns, expected):
    problem = independent(columns, [1, 1, 0])
    result = edft.minimize(problem, max_steps=0)
    assert result.converged
    assert edft.stability(problem, result) == near(expected, abs=1e-7)


def test_the_default_method_leaves_a_symmetric_saddle():
    result = edft.minimize(independent([0, 3, 4], [1, 1, 0]))
    assert result.converged
    assert result.free_energy == near(1.0, abs=1e-10)


def test_a_saddle_within_a_degenerate_level_is_found():
    """An attraction that only the off-diagonal of the occupation matrix feels."""

    def energy(X, f):
        P = (X * f) @ X.T
        return 5 * P[2, 2] + (P[0, 0] - P[1, 1]) ** 2 - 3 * P[0, 1] ** 2

    problem = edft.Problem(energy, np.eye(3), 1, occupations=[0.5, 0.5, 0])
    result = edft.minimize(problem, max_steps=0)
    assert result.converged
    # dF₀₁ = dF₁₀ = u/√8 changes the energy by −3u²/8, and the scale of u is twice a turn's.
    assert edft.stability(problem, result) == near(-1.5, abs=1e-5)


def test_gauge_directions_do_not_count():
    problem = hubbard(blocks=(2,), complex_=True)
    assert edft.stability(problem, edft.minimize(problem)) > 0.01


def test_the_hessian_is_symmetric_where_empty_orbitals_are_not_converged():
    problem = hubbard(blocks=(2,), complex_=True, temperature=0.0)
    result = edft.minimize(problem, tolerance=1e-10)
    rng, X = np.random.default_rng(0), np.array(result.orbitals)
    assert not result.occupations[:, -1].any()
    top = complement(X, random_array(rng, (2, 24, 1), True))
    X[..., -1:] = top / np.linalg.norm(top, axis=1, keepdims=True)

    @jax.jit
    def products(u, v):
        hessian = hessian_at(problem, replace(result, orbitals=X), 1e-12, damped_response)
        return pair_inner(u, hessian(v)), pair_inner(v, hessian(u))

    u, v = ((random_array(rng, X.shape, True), random_array(rng, (2, 8, 8), True)) for _ in "uv")
    one_way, other_way = products(u, v)
    assert one_way == near(other_way, rel=1e-5)


def test_a_degenerate_grid_model_is_stable():
    problem = edft.paper_model("Z2")
    assert edft.stability(problem, edft.minimize(problem)) > 0.01


@pytest.mark.slow
def test_an_orbital_dependent_energy_against_a_dense_hessian():
    problem = orbital_dependent()
    result = edft.minimize(problem, edft.ConjugateGradient())
    frame = np.linalg.qr(result.orbitals, "complete")[0]
    frame[:, :3] = result.orbitals
    rows, columns = np.tril_indices(10, -1, 3)

    def along(angles):
        # A turn within the span moves two columns, so a unit tangent turns by 1/√2.
        K = jnp.zeros((10, 10)).at[rows, columns].set(angles / np.where(rows < 3, 2**0.5, 1))
        return problem.free_energy(frame @ expm(K - K.T)[:, :3], result.occupations)

    lowest = np.linalg.eigvalsh(jax.jit(jax.hessian(along))(np.zeros(len(rows))))[0]
    assert edft.stability(problem, result) == near(lowest, rel=1e-5)


def test_a_result_of_another_problem_is_refused():
    result = edft.minimize(independent([0, 1, 2], [1, 1, 0]), max_steps=0)
    with pytest.raises(ValueError, match="result does not match"):
        edft.stability(hubbard(), result)
