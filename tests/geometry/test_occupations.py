import jax
import numpy as np
import pytest

import edft_jax as edft
from edft_jax.geometry.occupations import paper_start, restore_count
from edft_jax.problem.occupations.entropy import ENTROPIES
from edft_jax.problem.occupations.filling import depth_below_mu, fill

WEIGHTS = np.array([[0.2, 1.0, 0.5], [2.0, 0.3, 1.0]])


def blank(electrons, temperature=0.0, entropy="fermi-dirac"):
    X = np.broadcast_to(np.eye(6), (2, 3, 6, 6))
    return edft.Problem(np.vdot, X, electrons, temperature, entropy=entropy, weights=WEIGHTS)


@pytest.mark.parametrize("entropy", ENTROPIES)
def test_fill_meets_the_optimality_conditions(entropy):
    rng = np.random.default_rng(0)
    solve = jax.jit(lambda problem, e, w: fill(problem, e, w, paper_start(problem)))
    cost = jax.jit(depth_below_mu)
    for _ in range(300):
        most = 6 * WEIGHTS.sum(1)
        electrons = rng.choice([rng.uniform(0, most), WEIGHTS.sum(1), most, most * [0, 0.5]])
        problem = blank(electrons, rng.choice([0, 1e-12, 1e-5, 0.1, 30]), entropy)
        e, w = rng.normal(size=(2, 3, 6)).round(rng.choice([0, 9])) * 5, 10 ** rng.uniform(-2, 1)
        f, mu = map(np.asarray, solve(problem, e, w))
        assert abs((WEIGHTS[..., None] * f).sum((1, 2)) - electrons).max() < 1e-12
        # The exact answer lies within 1e-10 of f: the cost brackets the depth there.
        below, above = (cost(problem, np.clip(f + d, 0, 1), w) for d in (-1e-10, 1e-10))
        assert ((below <= mu - e + 1e-12) | (f <= 1e-10)).all()
        assert ((above >= mu - e - 1e-12) | (f >= 1 - 1e-10)).all()


def test_the_papers_start():
    f = paper_start(edft.paper_model("Z2"))
    np.testing.assert_allclose(f, 0.2 + 0.1 * (11 - 2 * np.arange(1, 11)) / 11)


@pytest.mark.parametrize("electrons", [0.1, 12.0, 30.0])
def test_restore_count_stays_within_bounds(electrons):
    f = restore_count(blank(electrons), np.tile([1, 1, 0.3, 0, 0, 0], (2, 3, 1)))
    assert (WEIGHTS[..., None] * f).sum() == pytest.approx(electrons, abs=1e-13)
    assert 0 <= f.min() <= f.max() <= 1
