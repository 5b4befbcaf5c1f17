import numpy as np
import pytest

from edft_jax.methods.paper.step_lengths import line_minimum, surface_minimum


@pytest.mark.parametrize("seed", range(5))
def test_both_fits_are_exact_on_a_quadratic(seed):
    curvatures, minimum, trial = np.random.default_rng(seed).uniform(0.1, 5, (3, 2))
    slopes, trial_slopes = (2 * curvatures * (x - minimum) for x in (0, trial))
    np.testing.assert_allclose(surface_minimum(slopes, trial, trial_slopes), minimum, rtol=1e-13)
    value, trial_value = (7 + curvatures * (x - minimum) ** 2 for x in (0, trial))
    # The paper's line search uses no slope at the trial point.
    found = line_minimum(value, slopes, trial, trial_value, np.full(2, np.nan))
    np.testing.assert_allclose(found, minimum, rtol=1e-11)


def test_the_line_search_turns_to_slopes_below_the_rounding_of_the_values():
    assert line_minimum(100.0, -4e-16, 1.0, 100.0, -2e-16) == pytest.approx(2)


def test_a_step_without_positive_curvature_is_left_to_the_caller():
    steps = surface_minimum(-np.ones(2), np.ones(2), np.array([-2.0, 1.0]))
    assert steps.tolist() == [np.inf, 0.5]
