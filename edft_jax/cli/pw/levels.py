"""The nbnd levels that a pw.x input asks for, and the edges of its gap."""

from typing import Any

import numpy as np

from edft_jax.cli.units import EV
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.support.arrays import resize
from edft_jax.systems.crystal.spectrum.bands import solved_crystal

# A band with less than this, as pw.x counts it, is empty.
LEAST_OCCUPATION = 1e-3


def band_record(problem: Problem, result: Result, nbnd: int, with_all: bool) -> dict[str, Any]:
    """Return what replaces the solve's own bands. Levels are converged only if they are shown."""
    f, levels = resize(np.asarray(result.occupations), (nbnd,)), np.asarray(result.solver_levels)
    is_fixed = not problem.temperature
    if with_all or (is_fixed and f.min() <= LEAST_OCCUPATION):
        state = result.orbitals, result.occupations, levels
        levels = solved_crystal(problem, result).converged_levels(*state, nbnd)
    found = {"bands": nbnd, "occupations": f.tolist(), "levels": levels[..., :nbnd].tolist()}
    if not is_fixed:
        return found
    is_held = f > LEAST_OCCUPATION
    lowest = None if is_held.all() else levels[~is_held].min()
    return found | {"highest_occupied": levels[is_held].max(), "lowest_unoccupied": lowest}


def band_lines(record: dict[str, Any]) -> list[str]:
    """Return pw.x's line for the gap, which it has with fixed occupations."""
    if "highest_occupied" not in record:
        return []
    highest, lowest = record["highest_occupied"], record["lowest_unoccupied"]
    if lowest is None:
        return [f"     highest occupied level (ev): {highest / EV:10.4f}"]
    edges = f"{highest / EV:10.4f}{lowest / EV:10.4f}"
    return [f"     highest occupied, lowest unoccupied level (ev): {edges}"]
