"""The three systems of Baarman, Havu and Eirola."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.systems.grid.build import grid_model
from edft_jax.systems.grid.start import lowest_levels

SYSTEMS: dict[str, dict[str, Any]] = {
    "Z2": {"nuclei": [(2, (1 / 2, 1 / 2))], "electrons": 2, "orbitals": 10, "points": 25},
    "Z3-Z2": {
        "nuclei": [(3, (1 / 3, 1 / 3)), (2, (2 / 3, 2 / 3))],
        "electrons": 5,
        "orbitals": 10,
        "points": 29,
    },
    # The paper's text puts the second nucleus near (2/3, 13/24); its table belongs to (2/3, 3/5).
    "Z4-Z3": {
        "nuclei": [(4, (1 / 3, 1 / 3)), (3, (2 / 3, 3 / 5))],
        "electrons": 7,
        "orbitals": 14,
        "points": 29,
    },
}


def paper_model(name: str, temperature: ArrayLike = 0.0) -> Problem:
    """Make the paper's system "Z2", "Z3-Z2" or "Z4-Z3"."""
    if name not in SYSTEMS:
        raise ValueError(f"name={name!r} is unknown; choose from {', '.join(SYSTEMS)}")
    return grid_model(**SYSTEMS[name], temperature=temperature)


def published_levels(problem: Problem, result: Result, count: int) -> np.ndarray:
    """Return column E of the paper's tables, unshifted. It has just half the Hartree potential."""
    energy: Any = problem.energy
    hartree = jax.jit(jax.grad(energy.hartree))(energy.density(result.orbitals, result.occupations))
    return lowest_levels(energy.potential + hartree / 2, count)
