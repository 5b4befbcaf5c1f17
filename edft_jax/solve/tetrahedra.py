"""Self-consistency with tetrahedra, which have no free energy to minimise.

Their density is that of a smearing, plus an offset that has no net charge. With the offset held
fixed there is a free energy, and its minimum screens any change as a metal should. So the offset
depends only weakly on the state, and a few of Anderson's steps find it.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from edft_jax.problem.problem import Problem, matched_to
from edft_jax.problem.start import Start
from edft_jax.result import Result
from edft_jax.solve.orbital_count import joined
from edft_jax.status import Status
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.basis.tetrahedra import make_tetrahedra
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.properties.empty_levels import converged_states
from edft_jax.systems.crystal.properties.frozen import observed_and_terms

# The offset has converged once its change, as √∫ δn², is below this many tolerances.
SLACK = 10
MOST_CORRECTIONS, MEMORY = 40, 6


def has_tetrahedra(problem: Problem) -> bool:
    energy = problem.energy
    return isinstance(energy, CrystalEnergy) and bool(energy.layout and energy.layout.tetrahedra)


def with_tetrahedra(
    problem: Problem, result: Result, tolerance: float, solve: Callable[[Problem, int], Result]
) -> Result:
    """Go on from the smeared minimum. `solve` is told the steps that have been taken."""
    problem, offset, trail = matched_to(problem, "result", result), None, []
    energy: Any = problem.energy
    for _ in range(MOST_CORRECTIONS):
        if not result.converged:
            return result
        shifted = replace(energy, offset=offset)
        seen, *_ = observed_and_terms(shifted, result.orbitals, result.occupations)
        levels, X = converged_states(shifted, result, result.orbitals.shape[-1], tolerance)
        f, mu = _occupations(problem, levels)
        wanted, terms, _ = observed_and_terms(energy, X, f)
        change = jax.tree.map(np.subtract, wanted, seen)
        error = np.sqrt(np.mean(change.density**2) * abs(np.linalg.det(energy.cell)))
        if error < SLACK * tolerance:
            E = np.float64(sum(terms.values()))
            found = {"orbitals": X, "occupations": f, "levels": levels, "fermi_level": mu}
            return replace(result, free_energy=E, energy=E, entropy=np.float64(0), **found)
        trail.append((jax.tree.map(np.zeros_like, seen) if offset is None else offset, change))
        offset = _anderson(trail[-MEMORY:])
        inner = replace(energy, offset=offset, signed=False)
        start = Start(X, result.occupations)
        result = joined(
            result, solve(replace(problem, energy=inner, start=start), int(result.steps))
        )
    return replace(result, status=Status.MAX_STEPS)


def _occupations(problem: Problem, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return f, and a Fermi level for each count of electrons."""
    energy: Any = problem.energy
    layout, counts = jax.device_get((energy.layout, problem.electrons))
    tetrahedra = make_tetrahedra(layout.tetrahedra, layout.cell, energy.kpts, layout.kpoints.blocks)
    groups = levels.reshape(counts.size, -1, *levels.shape[-2:])
    states = np.ravel(counts) / energy.spin.degeneracy
    weights, mu = zip(*map(tetrahedra.fill, groups, states), strict=True)
    f = np.reshape(weights, levels.shape) / layout.kpoints.shares()[:, None]
    return f, np.reshape(mu, counts.shape)


def _anderson(trail: list[tuple[Any, Any]]) -> Any:
    """Return the next offset, from the last ones and the change that each called for."""
    changes = np.array([change.density.ravel() for _, change in trail])
    steps = np.linalg.lstsq((changes[-1] - changes[:-1]).T, changes[-1])[0]
    shares = np.append(steps, 1 - steps.sum())
    targets = [jax.tree.map(np.add, *pair) for pair in trail]
    return jax.tree.map(lambda *own: np.tensordot(shares, np.array(own), 1), *targets)
