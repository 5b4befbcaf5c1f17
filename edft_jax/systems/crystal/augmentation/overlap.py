"""The overlap operator S = 1 + P q P†, where P holds the atoms' projectors.

The orbitals are ψ = S^(−1/2) X. So ψ†Sψ = 1 is X†X = 1, the solver sees nothing new, and the
derivatives of S reach forces and stress like any other. S^(−1/2) = 1 + P W P†, with a small W.
"""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.sharding.axes import Split
from edft_jax.sharding.kernels import each_block, whole_matrices
from edft_jax.sharding.mesh import BLOCKS
from edft_jax.support.rounding import half_precision, in_precision_of
from edft_jax.systems.crystal.basis.centred import CentredFunctions
from edft_jax.systems.crystal.basis.spinors import SpinorFunctions

# Enough for eigenvalues of S from 1e-4 to 1e4.
ROOT_STEPS = 11

Couplings = Annotated[Array, Split((BLOCKS, None, None))]  # (k, projectors, projectors)


class Overlap(NamedTuple):
    """S for each k-point. Calling it applies S. Each method works in its argument's precision."""

    P: CentredFunctions | SpinorFunctions
    W: Couplings
    mixing: Couplings  # 1 + P†P W, which takes P†X to P†ψ.
    undoing: Couplings  # S^(1/2) is 1 − P undoing P†.
    q: Any

    def __call__(self, psi: Array) -> Array:
        return psi + self.P.combine(_times(self.q, self.P.project(psi)))

    def orbitals(self, X: Array) -> tuple[Array, Array]:
        """Return ψ and its projections P†ψ."""
        projections = self.P.project(X)
        return X + self.P.combine(_times(self.W, projections)), _times(self.mixing, projections)

    def root(self, psi: Array, share: float = 1) -> Array:
        """Return the X that stands for ψ, or go a share of the way there."""
        return psi - self.P.combine(share * _times(self.undoing, self.P.project(psi)))


def make_overlap(P: CentredFunctions | SpinorFunctions, q: Any) -> Overlap:
    """With M = 1 + q P†P, W is −(M + √M)⁻¹ q. It is NaN unless S is positive definite."""
    gram, identity = P.gram(), jnp.eye(len(q))
    M = identity + q @ gram
    W = -each_block(_inverse_with_root, M) @ q
    mixing = identity + gram @ W
    return Overlap(P, W, mixing, W @ (mixing + gram @ q @ mixing), q)


def _times(matrix: Array, projections: Array) -> Array:
    return whole_matrices(in_precision_of(projections, matrix) @ projections)


def _inverse_with_root(M: Array) -> Array:
    """Return (M + √M)⁻¹ by Denman and Beavers's steps. Unlike `eigh`, they have derivatives."""
    identity = jnp.eye(M.shape[-1])

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        root, rest = state
        inverse = jnp.linalg.inv(rest)
        return root @ (identity + inverse) / 2, identity / 2 + (rest + inverse) / 4

    root, rest = lax.fori_loop(0, ROOT_STEPS, step, (M, M))
    has_converged = abs(rest - identity).max() < half_precision(M.real)
    return jnp.linalg.inv(M + root) * jnp.where(has_converged, 1, jnp.nan)
