"""Go on from an unpolarised solution that may be unstable, if the user left the spin open."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.solve.orbital_count import joined
from edft_jax.status import Status
from edft_jax.support.pytree import is_traced, replace

# In hartree, for each electron. A polarised solve that gains less has lost its moments.
LEAST_GAIN = 1e-8


def failed_if_unstable(problem: Problem, result: Result) -> Result:
    """Mark a solution that only a polarised solve could confirm."""
    if not isinstance(problem.energy, SystemEnergy):
        return result
    if is_traced(result):
        fails = result.converged & problem.energy.may_polarise(problem, result)
        return replace(result, status=jnp.where(fails, Status.MAY_POLARISE.value, result.status))
    fails = result.converged and problem.energy.may_polarise(problem, result)
    return replace(result, status=Status.MAY_POLARISE) if fails else result


def lowest_spin_state(
    problem: Problem, unpolarised: Result, solve: Callable[[Problem, int], Result]
) -> Result:
    """Try each likely order. `solve` takes a problem, and the steps that are used up."""
    energy: Any = problem.energy
    best = spent = replace(unpolarised, status=Status.CONVERGED)
    least_gain = LEAST_GAIN * np.sum(problem.electrons)
    for trial in energy.polarised_trials(problem, unpolarised):
        spent = joined(spent, solve(trial, int(spent.steps)))
        is_lower = float(spent.free_energy) < float(best.free_energy) - least_gain
        if is_lower or spent.status == Status.INTERRUPTED:
            best = spent
        if spent.status in (Status.INTERRUPTED, Status.MAX_STEPS):
            return spent
    if best.orbitals is unpolarised.orbitals:
        energy.stays_unpolarised(problem, unpolarised)
    return replace(best, evaluations=spent.evaluations)
