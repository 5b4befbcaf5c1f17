"""How the occupations screen a system's stiff modes, to first order.

A change x of η moves charge into the modes, whose potential then acts on η too. The change that is
consistent with that is x − Σ uₐ Mₐ, where Mₐ = X†OₐX. It is found by Woodbury's formula.
All matrices are in η's eigenbasis.
"""

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.occupations import count, weighted_mean
from edft_jax.geometry.stiefel import diagonal, diagonal_matrix, hermitian_part
from edft_jax.problem.occupations.spectral import at_fixed_count
from edft_jax.problem.problem import Problem
from edft_jax.sharding.axes import ByBand, Matrices
from edft_jax.support.pytree import pytree


@pytree
class Response:
    """The occupation matrix changes by −D ∘ x, and then regains its count in these shares."""

    D: Matrices
    shares: ByBand


@pytree
class Dielectric:
    M: Matrices  # (modes, blocks..., n, n)
    D: Matrices  # The solver's, by which μ follows a change of η.
    response: Response
    matrix: Array  # 1 + Π, where Π is minus the charges' response to their potentials.
    inverse: Array

    def screen(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        """Return the consistent change of η − μ, and u."""
        u = self.inverse @ charges(problem, self.M, _moved(problem, self.D, self.response, x))
        return at_fixed_count(problem, self.D, x - potential(u, self.M, x)), u


def dielectric(
    problem: Problem, M: Array, D: Array, response: Response | None = None
) -> Dielectric:
    """By default the charges follow the solver's own occupations."""
    response = Response(D, diagonal(D)) if response is None else response
    weights = problem.weights[..., None, None]
    left = _centred(problem, M, response.shares) * (weights * response.D).astype(M.real.dtype)
    axes = tuple(range(1, M.ndim))
    Pi = jnp.tensordot(left.conj(), _centred(problem, M, diagonal(D)), (axes, axes)).real
    matrix = jnp.eye(len(M), dtype=D.dtype) + Pi
    return Dielectric(M, D, response, matrix, jnp.linalg.inv(matrix))


def charges(problem: Problem, M: Array, F: Array) -> Array:
    """Return each mode's charge for a change F of the occupation matrix."""
    weighted = (problem.weights[..., None, None] * F).conj().astype(M.dtype)
    return jnp.tensordot(M, weighted, F.ndim).real.astype(F.real.dtype)


def potential(u: Array, M: Array, like: Array) -> Array:
    """Return Σ uₐ Mₐ."""
    return hermitian_part(jnp.tensordot(u.astype(M.dtype), M, 1).astype(like.dtype))


def _moved(problem: Problem, D: Array, response: Response, x: Array) -> Array:
    change = response.D * at_fixed_count(problem, D, x)
    lost, total = count(problem, diagonal(change.real)), count(problem, response.shares)
    return change - diagonal_matrix(lost * response.shares / jnp.where(total > 0, total, 1))


def _centred(problem: Problem, M: Array, shares: Array) -> Array:
    means = jax.vmap(lambda own: weighted_mean(problem, own, shares))(diagonal(M.real))
    return M - means[..., None].astype(M.real.dtype) * jnp.eye(M.shape[-1], dtype=M.real.dtype)
