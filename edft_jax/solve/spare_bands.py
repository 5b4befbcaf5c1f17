"""Solve with more bands than were asked for, and still give the answer for that count.

A few empty bands often end within a d shell, close above the Fermi level. The highest then has no
gap to the states left out, and the solve takes two or three times the evaluations.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from edft_jax.problem.problem import Problem, has_default_count, matched_to
from edft_jax.result import Result, load
from edft_jax.solve.minimize import minimize
from edft_jax.solve.orbital_count import joined
from edft_jax.status import Status
from edft_jax.support.pytree import replace

# The further bands may hold this many electrons, which changes the energy by far less in hartree.
NEGLIGIBLE_CHARGE = 1e-6


def minimize_with_spare_bands(
    asked: Problem,
    roomier: Problem | None,
    started: Callable[[Problem], Problem] = lambda problem: problem,
    **solver: Any,
) -> tuple[Problem, Result]:
    """Try the problem with more bands first. Return the last one solved, and its result.

    `started` may give the first another start.
    """
    count, checkpoint = asked.shape[-1], solver.get("checkpoint") or ""
    resumes_asked = os.path.exists(checkpoint) and load(checkpoint).levels.shape[-1] <= count
    if roomier is None or roomier.shape[-1] <= count or resumes_asked:
        return asked, minimize(started(asked), **solver)
    first = minimize(started(roomier), **solver)
    has_ended = first.status in (Status.CONVERGED, Status.TOO_FEW_ORBITALS)
    if has_default_count(asked) or not has_ended or occupied_bands(roomier, first) <= count:
        return roomier, first
    arrays = {"orbitals": first.orbitals, "occupations": first.occupations}
    lowest = {name: np.asarray(own)[..., :count] for name, own in arrays.items()}
    levels = np.asarray(first.solver_levels)[..., :count]
    start = replace(first, **lowest, levels=levels, status=Status.INTERRUPTED, exact_levels=None)
    if checkpoint:
        start.save(checkpoint)
    return asked, joined(first, minimize(asked, start=start, **solver))


def occupied_bands(problem: Problem, result: Result) -> int:
    """Count the bands up to the last that holds charge."""
    weights = matched_to(problem, "result", result).weights
    charges = abs(np.asarray(weights)[..., None] * np.asarray(result.occupations))
    from_the_top = charges.reshape(-1, charges.shape[-1]).sum(0)[::-1].cumsum()
    return int(np.sum(from_the_top >= NEGLIGIBLE_CHARGE))
