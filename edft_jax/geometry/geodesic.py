"""Geodesics of the Stiefel manifold, and transport along them, from one 2n × 2n exponential.

After Edelman, Arias and Smith, SIAM J. Matrix Anal. Appl. 20, 303. With Y = XA + QR,

    T(τ) = 1 + [X Q] (exp(τM) − 1) [X Q]†,    M = [[A, −R†], [R, 0]].

T(τ) X is the geodesic, and T(τ) Z transports a tangent vector Z. Every Q in T(τ) stands beside
an R. So where Y − XA is rank-deficient, as it must be if m < 2n, the columns that the QR
factorisation invents have no effect, whether or not they are orthogonal to X.
"""

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.stiefel import dagger, eigh, overlap, qr
from edft_jax.pytree import pytree


@pytree
class Geodesic:
    """The basis [X Q], and the spectrum of iM, which serves every step length."""

    basis: Array
    frequencies: Array
    modes: Array


@jax.jit
def geodesic(X: Array, Y: Array) -> Geodesic:
    """Return the geodesic that leaves X along the tangent Y. Columns may be zero in both."""
    A = overlap(X, Y)
    Q, R = qr(Y - X @ A)
    M = jnp.block([[A, -dagger(R)], [R, jnp.zeros_like(R)]])
    return Geodesic(jnp.concatenate([X, Q], -1), *eigh(1j * M))


@jax.jit
def transport(path: Geodesic, tau: Array, Z: Array) -> Array:
    """Return T(τ) Z, for any number of columns. T(τ) is unitary."""
    phases = jnp.expm1(-1j * tau * path.frequencies)
    change = (path.modes * phases[..., None, :]) @ dagger(path.modes)
    if not jnp.iscomplexobj(path.basis):
        change = change.real
    return Z + path.basis @ (change @ overlap(path.basis, Z))


def polish(X: Array) -> Array:
    """Square a small error in X†X = 1, which would otherwise grow over thousands of steps."""
    return 1.5 * X - 0.5 * X @ overlap(X, X)
