"""Warn of a result that should not be taken as it is."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from edft_jax.problem.occupations.pinned import Pinned
from edft_jax.problem.occupations.smearing import Smearing
from edft_jax.problem.occupations.state import whole_gap
from edft_jax.problem.point import NEARLY_EMPTY
from edft_jax.problem.problem import Problem, form_for, has_default_count, holding
from edft_jax.programs.program import program
from edft_jax.result import Result
from edft_jax.solve.orbital_count import is_short, top_occupations
from edft_jax.status import ConvergenceWarning, Status, TooFewOrbitalsWarning
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.properties.isolated import crowded_faces

# In widths: a gap this near to where a smearing changes its rule may cross it in the next geometry.
NEAR_SWITCH = 0.25


def warn_of_doubts(problem: Problem, result: Result) -> None:
    """Warn the caller of `minimize`."""
    for doubt in doubts(problem, result):
        warnings.warn(doubt, stacklevel=4)


def doubts(problem: Problem, result: Result) -> Iterator[Warning]:
    """Say if it has not converged, has too few orbitals, or is one of two solutions."""
    if not result.converged:
        yield ConvergenceWarning(
            f"not converged after {result.steps} steps, with residual {result.residual:.1e}: "
            + Status(int(result.status)).message
        )
        return
    problem = holding(form_for(problem, result.orbitals), result.occupations)
    if isinstance(problem.energy, CrystalEnergy):
        yield from crowded_faces(problem.energy, result.orbitals, result.occupations)
    m, n = result.orbitals.shape[-2:]
    f = np.asarray(result.occupations)
    # Filling every orbital at T = 0 is how one asks for an insulator.
    insulator = problem.temperature == 0 and f.min() > 1 - NEARLY_EMPTY
    # A default count that is too low has failed the solve already.
    is_exempt = insulator or isinstance(problem.entropy, Pinned) or has_default_count(problem)
    if is_short(problem.weights, f) and n < m and not is_exempt:
        yield TooFewOrbitalsWarning(
            f"the highest of the {n} orbitals has occupation {top_occupations(f).max():.2g}, "
            "so more orbitals (bands) would change the answer"
        )
    if isinstance(smearing := problem.entropy, Smearing) and problem.temperature > 0:
        arrays = jax.device_get((problem.weights, problem.electrons, result.solver_levels))
        for gap in np.ravel(_gap(*arrays)) / float(problem.temperature):
            if smearing.closed_gap - NEAR_SWITCH < gap < smearing.open_gap + NEAR_SWITCH:
                yield UserWarning(
                    f"the gap is {gap:.2f} times the width, and near there {smearing.name} "
                    "smearing has two Fermi levels, between which the free energy can jump; "
                    "change the width or the k-mesh, or use Gaussian smearing"
                )


@program()
def _gap(weights: Array, electrons: Array, levels: Array) -> Array:
    return whole_gap(weights, electrons, levels)
