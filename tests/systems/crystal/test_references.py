import pytest

import edft_jax as edft
from benchmarks import stress_crystals
from tests.models import evaluations_to
from tests.systems.crystal.cases import (
    CASES,
    PW_TOLERANCES,
    TOLERANCES,
    UPF_CASES,
    errors,
    problem_of,
)

QUICK, LONG = ("al_fcc",), (pytest.mark.slow, pytest.mark.verify)
MOST_EVALUATIONS = {"al_fcc": 12, "al32_rattled": 30, "al_slab": 50}


@pytest.mark.filterwarnings("ignore::edft_jax.TooFewOrbitalsWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else LONG) for name in CASES]
)
def test_default_settings_agree_with_abinit(name):
    case = CASES[name]
    problem = problem_of(case)
    result = edft.minimize(problem)
    assert result.converged
    found = errors(case, problem, result)
    assert {key: error for key, error in found.items() if not error <= TOLERANCES[key]} == {}
    assert evaluations_to(result, 1e-8) <= MOST_EVALUATIONS.get(name, 30)


@pytest.mark.slow
@pytest.mark.verify
@pytest.mark.parametrize("name", ["al_methfessel_paxton", "ti_u_atomic", "ti_u_ortho_atomic"])
def test_upf_files_and_each_setting_agree_with_pw_x(name):
    """Between them, these cases have every setting. The others are for the benchmarks."""
    case = UPF_CASES[name]
    problem = problem_of(case)
    result = edft.minimize(problem)
    assert result.converged
    assert result.evaluations < 30
    found = errors(case, problem, result)
    assert {key: found[key] for key, most in PW_TOLERANCES.items() if not found[key] <= most} == {}


@pytest.mark.slow
def test_a_moment_that_collapses_at_zero_temperature():
    """The last two fractional bands reach their bounds along a direction that then climbs."""
    verdict, _ = stress_crystals.solve(74)
    assert verdict == "converged"
