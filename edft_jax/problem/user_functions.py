"""Prepare the functions that a user put in a problem: check them, and expose what they capture."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from edft_jax.problem.curvature.preconditioner import FixedPreconditioner
from edft_jax.problem.occupations.entropy import ENTROPIES, Entropy
from edft_jax.problem.problem import Problem
from edft_jax.programs.closures import hoist
from edft_jax.support.pytree import replace


def with_closures_hoisted(problem: Problem) -> Problem:
    """Make leaves of whatever the user's functions capture, and check what they return."""
    X = jax.ShapeDtypeStruct(problem.shape, problem.dtype)
    f = jax.ShapeDtypeStruct((*problem.weights.shape, X.shape[-1]), problem.weights.dtype)
    if isinstance(problem.energy, Partial):
        real_scalar = _returning("energy", problem.energy, (), "f")
        problem = replace(problem, energy=hoist(real_scalar, X, f))
    if isinstance(problem.entropy, Partial) and problem.entropy.func not in ENTROPIES.values():
        one = jax.ShapeDtypeStruct((), f.dtype)
        entropy = hoist(_returning("entropy", problem.entropy, (), "f"), one)
        problem = replace(problem, entropy=Partial(_entry_by_entry, entropy))
    K = problem.preconditioner
    if isinstance(K, FixedPreconditioner) and isinstance(K.function, Partial):
        function = _returning("preconditioner", K.function, X.shape, "fc")
        K = FixedPreconditioner(hoist(function, X, differentiable=False))
    return replace(problem, preconditioner=K)


def _entry_by_entry(function: Entropy, f: Array) -> Array:
    return jnp.vectorize(function)(f).astype(f.dtype)


def _returning(name: str, function: Any, shape: tuple[int, ...], kinds: str) -> Any:
    def checked(*arguments: Array) -> Array:
        try:
            value = jnp.asarray(function(*arguments))
        except (TypeError, ValueError) as error:
            shapes = " and ".join(str(argument.shape) for argument in arguments)
            raise ValueError(
                f"{name} failed on arguments of shape {shapes}; it must be a pure JAX function "
                f"that fits the shape of orbitals: {error}"
            ) from error
        if value.shape != shape or value.dtype.kind not in kinds:
            wanted = f"shape {shape}" if shape else "one real number (sum it, or take .real)"
            raise ValueError(
                f"{name} returns {value.dtype} of shape {value.shape}; it must return {wanted}"
            )
        return value

    return checked
