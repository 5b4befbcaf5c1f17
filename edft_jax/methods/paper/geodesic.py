"""Section 2.1: geodesics of the Stiefel manifold, and transport along them.

After Edelman, Arias and Smith, SIAM J. Matrix Anal. Appl. 20, 303. One 2n × 2n exponential serves:

    Y = XA + QR                                                       eq. (6)
    T(τ) = 1 + [X Q] (exp(τM) − 1) [X Q]†,   M = [[A, −R†], [R, 0]]   eq. (9)

On the span of X and Q, T(τ) is the update U of eq. (7) and eq. (8). So T(τ) X is the geodesic, and
T(τ) Z transports a tangent vector Z.

Every Q in T(τ) stands beside an R. So where Y − XA is rank-deficient, as it must be if m < 2n,
the columns that the QR factorisation invents have no effect, orthogonal to X or not.
"""

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.stiefel import dagger, eigh, overlap, qr
from edft_jax.sharding.axes import ByBand, Matrices, Orbitals
from edft_jax.support import shapes
from edft_jax.support.pytree import pytree


@pytree
class Geodesic:
    """The basis [X Q], and the spectrum of iM, which serves every step length."""

    basis: Orbitals
    frequencies: ByBand
    modes: Matrices


@jax.jit
def geodesic(X: Array, Y: Array) -> Geodesic:
    """Return the geodesic that leaves X along the tangent Y. Columns may be zero in both."""
    shapes.assert_equal_shape([X, Y])
    A = overlap(X, Y)
    Q, R = qr(Y - X @ A)
    M = jnp.block([[A, -dagger(R)], [R, jnp.zeros_like(R)]])
    return Geodesic(jnp.concatenate([X, Q], -1), *eigh(1j * M))


@jax.jit
def transport(path: Geodesic, tau: Array, Z: Array) -> Array:
    """Return T(τ) Z, for any number of columns. T(τ) is unitary."""
    shapes.assert_rank(tau, 0)
    shapes.assert_equal_shape([Z, path.basis], dims=-2)
    phases = jnp.expm1(-1j * tau * path.frequencies)
    change = (path.modes * phases[..., None, :]) @ dagger(path.modes)
    if not jnp.iscomplexobj(path.basis):
        change = change.real
    return Z + path.basis @ (change @ overlap(path.basis, Z))
