"""How the orbitals of a minimum move when its Hamiltonian is perturbed."""

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.stiefel import overlap
from edft_jax.problem.problem import Problem
from edft_jax.response.hessian import Hessian, damped_response, hessian_at, mixing
from edft_jax.response.linear_solve import LOOSEST, conjugate_gradients
from edft_jax.result import Result
from edft_jax.support.pytree import replace

# An orbital with less charge than this is left out of the response.
LEAST_CHARGE = 1e-12
# The response of orbitals that hold less than this is damped.
DAMPED_CHARGE = 1e-8
# The linear solve iterates, so from this size on it is compiled with XLA's optimisations.
LARGE_RESPONSE = 2**16


def response_hessian(problem: Problem, result: Result) -> Hessian:
    """A nearly empty orbital may be unconverged, or level with a state outside the span.

    Either would make the solve singular, for a response that carries next to no charge. So it is
    damped.
    """
    hessian = hessian_at(problem, result, LEAST_CHARGE, damped_response)
    errors = jnp.linalg.norm(hessian.R, axis=-2)
    return replace(
        hessian,
        damping=2 * errors + hessian.width * DAMPED_CHARGE / (abs(hessian.f) + DAMPED_CHARGE),
    )


def moved_orbitals(hessian: Hessian, dHX: Array) -> tuple[Array, Array]:
    """Return a dX that alone gives the change of X diag(f) X†, and whether the solve converged.

    It carries the change of the occupations too, so it does not keep X orthonormal.
    """
    X = hessian.X
    u, converged = conjugate_gradients(hessian, hessian.gradient(-dHX, -overlap(X, dHX)), LOOSEST)
    Z, dF = hessian.unscale(u)
    return Z + X @ mixing(dF, hessian.f), converged
