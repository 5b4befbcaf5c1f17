import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import edft_jax as edft
from edft_jax.methods.paper.occupation_direction import (
    feasible_direction,
    largest_step,
    move_occupations,
)

SHAPE = (2, 2, 4)


def energy(X, f):
    return f.sum()


def make(seed, per_spin):
    """Return a problem, and occupations of which most lie on a bound."""
    rng = np.random.default_rng(seed)
    f = np.clip(rng.uniform(-1, 2, SHAPE), 0, 1)
    weights = rng.uniform(0.2, 2, SHAPE[:2])
    counts = np.einsum("sk,skn->s", weights, f)
    X = np.broadcast_to(np.eye(4), (*SHAPE, 4))
    return edft.Problem(energy, X, counts if per_spin else counts.sum(), weights=weights), f, rng


@pytest.mark.parametrize("per_spin", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_direction_solves_the_quadratic_programme(seed, per_spin):
    problem, f, rng = make(seed, per_spin)
    gradient = rng.normal(size=SHAPE)
    mobility = rng.uniform(0.1, 1, SHAPE) if seed % 2 else np.ones(SHAPE)
    w = np.broadcast_to(problem.weights[..., None], SHAPE).ravel()
    rows = w * (np.repeat(np.eye(2), 8, 1) if per_spin else np.ones((1, 16)))
    metric, target = w / mobility.ravel(), -(mobility * gradient).ravel()
    reference = minimize(
        lambda y: (metric @ (y - target) ** 2 / 2, metric * (y - target)),
        np.zeros(16),
        jac=True,
        method="SLSQP",
        bounds=[(0 if x == 0 else None, 0 if x == 1 else None) for x in f.ravel()],
        constraints={"type": "eq", "fun": lambda y: rows @ y, "jac": lambda y: rows},
        tol=1e-15,
    )
    y = np.ravel(feasible_direction(problem, f, gradient, mobility))
    np.testing.assert_allclose(y, reference.x, atol=1e-6)
    np.testing.assert_allclose(rows @ y, 0, atol=1e-14)


@pytest.mark.parametrize("seed", range(5))
def test_the_largest_step_lands_on_a_bound(seed):
    problem, f, rng = make(seed, per_spin=True)
    y = np.asarray(feasible_direction(problem, f, rng.normal(size=SHAPE), np.ones(SHAPE)))
    sigma = float(largest_step(f, y))
    moved = np.asarray(jax.jit(move_occupations)(problem, f, y, sigma))
    np.testing.assert_allclose(moved, f + sigma * y, atol=1e-14)
    assert np.isin(moved[y != 0], [0, 1]).any()
    assert abs(f + 1.001 * sigma * y - 0.5).max() > 0.5


def test_a_tiny_direction_keeps_the_count_beside_a_large_gradient():
    problem, f, rng = make(0, per_spin=False)
    gradient = 1e3 + 1e-9 * rng.normal(size=SHAPE)
    y = np.asarray(feasible_direction(problem, f, gradient, np.ones(SHAPE)))
    assert abs(np.sum(problem.weights[..., None] * y)) < 1e-12 * abs(y).max()


def test_there_is_no_direction_across_a_gap():
    problem, _, rng = make(0, per_spin=False)
    gradient = rng.normal(size=SHAPE)
    f = (gradient < 0).astype(float)
    y = feasible_direction(problem, f, gradient, np.ones(SHAPE))
    assert not np.any(y)
    assert largest_step(f, y) == np.inf
