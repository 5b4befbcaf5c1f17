"""Solve with more bands than nbnd, and still give the answer for nbnd.

pw.x's few empty bands often end within a d shell, close above the Fermi level. The highest then has
no gap to the states left out, and the solve takes two or three times the evaluations.
"""

import contextlib
import warnings
from typing import Any

import numpy as np

from edft_jax.cli import solving
from edft_jax.problem.problem import Problem, matched_to, with_start_unless_sharded
from edft_jax.result import Result, load
from edft_jax.solve.orbital_count import joined
from edft_jax.status import Status
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.build import assemble, crystal
from edft_jax.systems.crystal.sizes import AtLeast

# Bands past nbnd may hold this many electrons, which changes the energy by far less in hartree.
NEGLIGIBLE_CHARGE = 1e-6


def solve(atoms: Any, keywords: dict[str, Any], solver: dict[str, Any]) -> tuple[Problem, Result]:
    """Return a minimum for nbnd bands. Any further ones are empty, unless nbnd was left open."""
    keywords, nbnd = (crystal.__kwdefaults__ or {}) | keywords, keywords["bands"]
    asked, checkpoint = assemble(atoms, **keywords), solver["checkpoint"]
    is_saved = checkpoint and checkpoint.exists()
    resumes_asked = is_saved and load(checkpoint).levels.shape[-1] <= nbnd
    may_widen = keywords["temperature"] and not resumes_asked
    wider = _with_default_bands(atoms, keywords) if may_widen else None
    if wider is None or wider.shape[-1] <= nbnd:
        return asked, solving.solve(with_start_unless_sharded(asked), solver)

    first = solving.solve(with_start_unless_sharded(wider), solver)
    has_ended = first.status in (Status.CONVERGED, Status.TOO_FEW_ORBITALS)
    if isinstance(nbnd, AtLeast) or not has_ended or occupied_bands(wider, first) <= nbnd:
        return wider, first
    start = _lowest_bands(first, nbnd)
    if checkpoint:
        start.save(checkpoint)
    return asked, joined(first, solving.solve(asked, solver | {"start": start}))


def occupied_bands(problem: Problem, result: Result) -> int:
    """Count the bands up to the last that holds charge."""
    weights = matched_to(problem, "result", result).weights
    charges = abs(np.asarray(weights)[..., None] * np.asarray(result.occupations))
    from_the_top = charges.reshape(-1, charges.shape[-1]).sum(0)[::-1].cumsum()
    return int(np.sum(from_the_top >= NEGLIGIBLE_CHARGE))


def _with_default_bands(atoms: Any, keywords: dict[str, Any]) -> Problem | None:
    """Return None if there is not the memory for them, or not the plane waves."""
    without_bands: dict[str, Any] = keywords | {"bands": None}
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(MemoryError, ValueError):
        return assemble(atoms, **without_bands)
    return None


def _lowest_bands(result: Result, count: int) -> Result:
    names = "orbitals", "occupations", "levels"
    lowest = {name: np.asarray(vars(result)[name])[..., :count] for name in names}
    return replace(result, **lowest, status=Status.INTERRUPTED, exact_levels=None)
