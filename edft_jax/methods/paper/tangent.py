"""Section 2.2: the tangent space at X, and the gradient in it.

Gradients are per unit weight, and the weights are in the inner product.
"""

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.stiefel import inner, project
from edft_jax.problem.point import Point, orbital_gradient
from edft_jax.problem.problem import Problem
from edft_jax.sharding.axes import Orbitals
from edft_jax.support.pytree import pytree

# A direction at a smaller cosine with −F than this counts as uphill.
LEAST_COSINE = 1e-3


@pytree
class Tangent:
    """The tangent space of the orbitals that are not dropped, and the gradient F in it."""

    kept: Array
    X: Orbitals
    F: Orbitals
    weights: Array

    def project(self, W: Array) -> Array:
        return project(self.X, W * self.kept)

    def inner(self, A: Array, B: Array) -> Array:
        return inner(self.weights * A, B)

    def descends(self, Y: Array) -> Array:
        lengths = jnp.sqrt(self.inner(Y, Y)) * jnp.sqrt(self.inner(self.F, self.F))
        return -self.inner(Y, self.F) >= LEAST_COSINE * lengths


def tangent_at(problem: Problem, point: Point, kept: Array) -> Tangent:
    """F = P_X(∇_X A): eq. (10), eq. (13) and eq. (21)."""
    weights, X = problem.weights[..., None, None], point.orbitals * kept
    F = project(X, orbital_gradient(problem, point) * kept / weights)
    return Tangent(kept, X, F, weights)
