"""Go on from an unpolarised solution that may be unstable, if the user left the spin open."""

import os
import pathlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.solve.orbital_count import joined
from edft_jax.solve.restart import starting_from
from edft_jax.status import Status
from edft_jax.support.pytree import is_traced, replace

Path = str | os.PathLike[str]
# Takes a problem, the steps that are used up, and a checkpoint.
Solve = Callable[[Problem, int, Path | None], Result]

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
    problem: Problem, unpolarised: Result, solve: Solve, checkpoint: Path | None
) -> Result:
    """Try each likely order. Until all are solved the state is the unpolarised one, unconverged.

    Each trial has a checkpoint of its own, so that a search which is resumed leaves none out.
    """
    energy: Any = problem.energy
    best = spent = unpolarised
    files: list[Path | None] = []
    least_gain = LEAST_GAIN * np.sum(problem.electrons)
    try:
        for trial in energy.polarised_trials(problem, unpolarised):
            files.append(own := checkpoint and f"{checkpoint}.trial{len(files) + 1}")
            if own and os.path.exists(own):
                trial = starting_from(trial, own, "checkpoint")
            spent = joined(spent, solve(trial, int(spent.steps), own))
            if not spent.converged:
                return replace(unpolarised, status=spent.status)
            if float(spent.free_energy) < float(best.free_energy) - least_gain:
                best = spent
    except MemoryError:
        files = []
    if not files:
        return replace(unpolarised, status=Status.MAY_POLARISE)
    if best is unpolarised:
        energy.stays_unpolarised(problem, unpolarised)
    best = replace(best, evaluations=spent.evaluations)
    if checkpoint is not None:
        best.save(checkpoint)
        for file in filter(None, files):
            pathlib.Path(file).unlink(missing_ok=True)
    return best
