"""Add orbitals to a default count, until the highest is empty."""

from typing import Any

import jax
import numpy as np

from edft_jax.methods.method import Method
from edft_jax.problem.occupations.smearing import TAILS
from edft_jax.problem.occupations.state import solver_occupations
from edft_jax.problem.problem import Problem, has_default_count, holding
from edft_jax.problem.start import Start
from edft_jax.result import History, Result
from edft_jax.solve.placement import Placement
from edft_jax.status import Status
from edft_jax.support.arrays import numpy_for, resize
from edft_jax.support.pytree import is_traced, replace
from edft_jax.systems.crystal.start.more_bands import with_more_bands

# The most charge that a block's highest orbital may hold, averaged over blocks.
TOP_OCCUPATION = 1e-5
# An unfinished solve will fall short if, below this residual, that orbital holds this much.
SETTLED_RESIDUAL, CLEAR_OCCUPATION = 1e-3, 1e-4
# In hartree: how far the highest levels of a converged solve may be off.
LEVEL_ERROR = 1e-3
# A count that falls short grows by this share, and this many more.
GROWTH_SHARE, GROWTH = 0.25, 2


def top_occupations(f: Any) -> Any:
    """Return each block's least occupation. Methfessel and Paxton's tail is negative."""
    return numpy_for(f).where(f[..., -1] < 0, -f[..., -1], abs(f).min(-1))


def is_short(weights: Any, f: Any, most: float = TOP_OCCUPATION) -> Any:
    """Tell whether more orbitals would change the answer."""
    if not is_traced((weights, f)):
        weights, f = jax.device_get((weights, f))
    return (weights * top_occupations(f)).sum() > most * weights.sum()


def will_fall_short(problem: Problem, so_far: Result) -> bool:
    """Judge an unfinished solve, whose residual must be below `SETTLED_RESIDUAL`."""
    return bool(is_short(problem.weights, so_far.occupations, CLEAR_OCCUPATION))


def failed_if_short(problem: Problem, result: Result) -> Result:
    """The minimum for too low a default is not the answer that was asked for."""
    if not has_default_count(problem):
        return result
    arrays = result.occupations, result.solver_levels, result.fermi_level, problem.temperature
    f, levels, mu, temperature = arrays if is_traced(arrays) else jax.device_get(arrays)
    # A slow method leaves some charge in levels that will never keep it.
    is_within_reach = levels < mu.max() + max(TAILS.values()) * temperature + LEVEL_ERROR
    fails = result.converged & is_short(problem.weights, f * is_within_reach)
    status = Status.TOO_FEW_ORBITALS
    if is_traced(fails):
        return replace(result, status=jax.numpy.where(fails, status.value, result.status))
    return replace(result, status=status) if fails else result


def widened(
    problem: Problem, method: Method, result: Result, placement: Placement
) -> Problem | None:
    """Start from the result with more orbitals, if the basis and the memory have room for them."""
    energy: Any = problem.energy
    n = problem.shape[-1]
    count = int((1 + GROWTH_SHARE) * n) + GROWTH
    X = with_more_bands(energy.basis, energy.cell, result.orbitals, count)
    f = resize(np.asarray(solver_occupations(problem, result)), X.shape[-1:])
    # The other methods cannot move an empty orbital, so they choose their own occupations.
    start = Start(X, f if method.allows_spare_orbitals else None)
    wider = replace(holding(problem, result.occupations), shape=X.shape, start=start)
    try:
        placement.require_memory(wider, method)
    except MemoryError:
        return None
    return wider if X.shape[-1] > n else None


def joined(first: Result, last: Result) -> Result:
    """Count the second solve's steps as following the first's."""
    old, new = jax.device_get((first.history, last.history))
    steps = np.add(first.steps, last.steps)
    evaluations = np.add(first.evaluations, last.evaluations)
    later = History(
        new.free_energy,
        new.residual,
        new.evaluations + int(first.evaluations),
        new.restarts + old.restarts[-1],
    )
    history = jax.tree.map(lambda a, b: np.concatenate([a[:-1], b]), old, later)
    return replace(last, steps=steps, evaluations=evaluations, history=history)
