"""Leave the empty levels of a result to converge when they are read, since most are never read."""

import functools

import jax
from jax import Array

from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.solve.placement import Placement
from edft_jax.support.pytree import replace


def with_exact_levels(problem: Problem, result: Result, placement: Placement) -> Result:
    energy = problem.energy
    if not (
        isinstance(energy, SystemEnergy) and energy.traits.converges_levels and result.converged
    ):
        return result

    @functools.cache
    def exact_levels() -> Array:
        with jax.core.eval_context():  # They may be read inside a `jit`.
            found = energy.converged_levels(result.orbitals, result.occupations, result.levels)
            return jax.device_put(found)

    if placement.mesh is not None and placement.mesh.is_multi_process:
        exact_levels()  # One process alone could not do that later.
    return replace(result, exact_levels=exact_levels)
