import numpy as np
import pytest

import edft_jax as edft
from edft_jax.methods.density_model import DensityModel
from edft_jax.solve.loop import last_point
from tests.models import assert_feasible, random_array
from tests.toy import toy


def square(**options):
    return toy(**options).replace(
        orbitals=random_array(np.random.default_rng(0), (2, 2, 9, 9), True)
    )


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_complex_weighted_blocks_reach_the_fermi_dirac_fixed_point(unit):
    problem = square(temperature=0.05, unit=unit)
    result = edft.minimize(problem, DensityModel(last_point), tolerance=1e-9 * unit)
    assert result.converged
    assert result.evaluations < 25
    assert_feasible(problem, result)
    density = np.asarray(problem.density(result.orbitals, result.occupations))
    levels = np.linalg.eigvalsh(problem.energy.H + 2 * np.diag(density))
    heights = levels - np.asarray(result.fermi_level)[:, None, None] / unit
    np.testing.assert_allclose(result.occupations, 1 / (1 + np.exp(heights / 0.05)), atol=1e-7)


@pytest.mark.slow
def test_an_energy_that_turns_to_nan_ends_on_the_last_good_state():
    with pytest.warns(edft.ConvergenceWarning):
        result = edft.minimize(square(wall=6.0), DensityModel(last_point), tolerance=1e-9)
    assert result.status in (edft.Status.NOT_FINITE, edft.Status.SEARCH_FAILED)
    assert 6 <= result.free_energy < result.history.free_energy[0]
