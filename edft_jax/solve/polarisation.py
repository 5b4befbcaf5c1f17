"""Go on from an unpolarised solution that may be unstable, if the user left the spin open."""

import os
import pathlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.solve.orbital_count import joined
from edft_jax.solve.restart import starting_from
from edft_jax.status import Status
from edft_jax.support.pytree import is_traced, replace
from edft_jax.systems.crystal.energy import CrystalEnergy

Path = str | os.PathLike[str]
# Takes a problem, the steps that are used up, and a checkpoint.
Solve = Callable[[Problem, int, Path | None], Result]

# In hartree, for each electron. A polarised solve that gains less has lost its moments.
LEAST_GAIN = 1e-8
# If none is lower, like structures are spared the trials up to this many times that Stoner product.
# A gap that closes can make a product huge, which says nothing of the next, so there is a limit.
CLEARED_MARGIN, MOST_CLEARED = 1.05, 1.3


def failed_if_unstable(problem: Problem, result: Result) -> Result:
    """Mark a solution that only a polarised solve could confirm."""
    return _screened(problem, result)[0]


def _screened(problem: Problem, result: Result) -> tuple[Result, Any]:
    """Return it so marked, with its Stoner products."""
    layout = problem.energy.layout if isinstance(problem.energy, CrystalEnergy) else None
    if layout is None or layout.stoner is None or not (is_traced(result) or result.converged):
        return result, None
    products = layout.stoner.products(problem.energy, problem.temperature, result)
    fails = products.may_be_unstable(layout.relatives.cleared if layout.relatives else 0)
    if is_traced(result):
        status = jnp.where(result.converged & fails, Status.MAY_POLARISE.value, result.status)
        return replace(result, status=status), products
    return replace(result, status=Status.MAY_POLARISE) if fails else result, products


def lowest_spin_state(
    problem: Any, unpolarised: Result, solve: Solve, checkpoint: Path | None
) -> Result:
    """Try each likely order. Until all are solved the state is the unpolarised one, unconverged.

    Each trial has a checkpoint of its own, so that a search which is resumed leaves none out.
    """
    marked, products = _screened(problem, unpolarised)
    # A problem that JAX has rebuilt has lost its relatives.
    if marked.status != Status.MAY_POLARISE or not (layout := problem.energy.layout).relatives:
        return marked
    best = spent = unpolarised
    files: list[Path | None] = []
    least_gain = LEAST_GAIN * np.sum(problem.electrons)
    try:
        for order in products.orders():
            trial = layout.relatives.polarised(problem, order * layout.stoner.trial_moments)
            files.append(own := checkpoint and f"{checkpoint}.trial{len(files) + 1}")
            if own and os.path.exists(own):
                trial = starting_from(trial, own, "checkpoint")
            spent = joined(spent, solve(trial, int(spent.steps), own))
            if not spent.converged:
                return replace(unpolarised, status=spent.status)
            if float(spent.free_energy) < float(best.free_energy) - least_gain:
                best = spent
    except MemoryError:
        return marked
    if best is not unpolarised and problem.energy.spin.has_spinors:
        return marked  # The energy depends on the moments' direction, which the user must choose.
    if best is unpolarised:
        layout.relatives.cleared = min(CLEARED_MARGIN * products.largest(), MOST_CLEARED)
    best = replace(best, evaluations=spent.evaluations)
    if checkpoint is not None:
        best.save(checkpoint)
        for file in filter(None, files):
            pathlib.Path(file).unlink(missing_ok=True)
    return best
