"""The Hessian of the free energy by the atoms' positions, applied to any displacements."""

from typing import Any

import jax
import numpy as np
from jax import Array

from edft_jax.perturbations.solving import each_side, respond
from edft_jax.perturbations.unperturbed import Unperturbed
from edft_jax.problem.point import differentiate
from edft_jax.problem.problem import Problem
from edft_jax.programs.program import program
from edft_jax.response.orbitals import LARGE_RESPONSE, moved_orbitals, response_hessian
from edft_jax.result import Result
from edft_jax.support import checks
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.properties.state import GroundState


def hessian_products(
    state: GroundState, displacements: Any, *, progress: bool | None = None
) -> np.ndarray:
    """Return minus the slope of the forces along each displacement, in hartree and bohr.

    Args:
        state: A converged crystal.
        displacements: `(atoms, 3)`, or several of those. The result has the same shape.
        progress: As in `minimize`.
    """
    crystal, moves = Unperturbed(state), checks.real_array("displacements", displacements)
    shape = crystal.model.structure.positions.shape
    if moves.shape[-2:] != shape or not moves.size:
        raise ValueError(f"displacements has shape {moves.shape}; it must end in {shape}")
    return products(crystal, np.reshape(moves, (-1, *shape)), progress).reshape(moves.shape)


def products(crystal: Unperturbed, displacements: np.ndarray, progress: bool | None) -> np.ndarray:
    return respond(crystal, _products, displacements, progress)[0]


@program(large=LARGE_RESPONSE)
def _products(problem: Problem, result: Result, displacements: Array) -> tuple[Array, Array]:
    energy: Any = problem.energy
    hessian, X, f = response_hessian(problem, result), result.orbitals, result.occupations

    def hamiltonian(positions: Array) -> Array:
        return differentiate(replace(problem, energy=energy.at(energy.cell, positions)), X, f)[1]

    def forces(positions: Array, X: Array) -> Array:
        return energy.forces_from(jax.grad(lambda R: energy.at(energy.cell, R)(X, f))(positions))

    def product(u: Array) -> tuple[Array, Array]:
        dX, converged = moved_orbitals(hessian, jax.jvp(hamiltonian, (energy.positions,), (u,))[1])
        return -jax.jvp(forces, (energy.positions, X), (u, dX))[1], converged

    return each_side(product, displacements)
