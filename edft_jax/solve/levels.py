"""Leave the empty levels of a result to converge when they are read, since most are never read."""

import jax
from jax import Array

from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.solve.placement import Placement
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.properties.empty_levels import converged_levels


def with_exact_levels(problem: Problem, result: Result, placement: Placement) -> Result:
    if not (isinstance(energy := problem.energy, CrystalEnergy) and result.converged):
        return result
    X, f = result.orbitals, result.occupations

    def exact_levels() -> Array:
        with jax.core.eval_context():  # They may be read inside a `jit`.
            own = energy.for_blocks(X.shape[:-2])
            return jax.device_put(converged_levels(own, X, f, result.levels, X.shape[-1]))

    if placement.mesh is not None and placement.mesh.is_multi_process:
        return replace(result, levels=exact_levels())  # One process alone could not do that later.
    return replace(result, exact_levels=exact_levels)
