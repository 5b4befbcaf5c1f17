import pytest

import edft_jax as edft


def test_every_solve_ends_once_any_limit_is_up():
    problem = edft.paper_model("Z2", temperature=1.0)
    with edft.time_limit(0) as is_up, edft.time_limit(1000), pytest.warns(edft.ConvergenceWarning):
        results = [edft.minimize(problem), *edft.minimize_all([problem, problem])]
    assert is_up()
    assert [result.status for result in results] == [edft.Status.INTERRUPTED] * 3
    assert edft.minimize(problem).converged


def test_a_limit_must_be_a_number():
    with pytest.raises((TypeError, ValueError), match="seconds"):
        edft.time_limit(None)
