"""Orthonormal columns, X†X = 1, real or complex, with any number of leading block axes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.sharding.kernels import each_block, whole_matrices
from edft_jax.support.rounding import in_precision_of

# Each raises a small eigenvalue by 2.25, so these reach a condition number of 1e8.
ROOT_STEPS = 30
# With a unit diagonal and no larger sum of a row, a matrix has its eigenvalues between ½ and 3/2.
WELL_CONDITIONED = 1.5


def dagger(A: Array) -> Array:
    """Return the conjugate transpose of each block."""
    return A.conj().mT


def hermitian_part(A: Array) -> Array:
    """Return (A + A†) / 2."""
    return (A + dagger(A)) / 2


def diagonal_matrix(values: Array) -> Array:
    """Return diag(values) for each block."""
    return values[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype)


def diagonal(A: Array) -> Array:
    """Return the diagonal of each block. As a sum, it compiles sooner than `jnp.diagonal`."""
    return jnp.sum(A, -1, where=jnp.eye(A.shape[-1], dtype=bool))


def with_diagonal(A: Array, values: Array) -> Array:
    """Return A with these values on the diagonal of each block."""
    return jnp.where(jnp.eye(A.shape[-1], dtype=bool), values[..., None], A)


def inner(A: Array, B: Array) -> Array:
    """Return eq. (4): Re tr(A†B), summed over blocks."""
    return jnp.sum((A.conj() * B).real)


def pair_inner(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """Return `inner` for pairs (orbital part, n×n part), with any further parts."""
    return sum(map(inner, a[1:], b[1:]), inner(a[0], b[0]))


def squared_lengths(Z: Array) -> Array:
    """Return the squared length of each column."""
    return jnp.sum((Z.conj() * Z).real, -2)


def scaled_columns(X: Array, factors: Array) -> Array:
    """Multiply each column by a real factor, in the precision of X."""
    return X * in_precision_of(X, factors)[..., None, :]


def overlap(A: Array, B: Array) -> Array:
    """Return A†B for each block."""
    return whole_matrices(jnp.einsum("...mi,...mj->...ij", A.conj(), B))


@jax.jit
def project(X: Array, W: Array) -> Array:
    """Project W on the tangent space at X, eq. (3), by eq. (5): W − X (X†W + W†X) / 2."""
    return W - X @ hermitian_part(overlap(X, W))


def complement(X: Array, W: Array) -> Array:
    """Return the part of W outside the span of X."""
    return W - X @ overlap(X, W)


def eigh(A: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues and the eigenvectors of each Hermitian block."""
    return each_block(jnp.linalg.eigh, A)


def qr(W: Array) -> tuple[Array, Array]:
    """Return the thin QR factorisation of each block."""
    return each_block(jnp.linalg.qr, W)


def inverse_root(S: Array) -> Array:
    """Return S^(−1/2) for positive definite S."""
    values, vectors = eigh(S)
    return (vectors * jax.lax.rsqrt(values)[..., None, :]) @ dagger(vectors)


def smooth_inverse_root(S: Array) -> Array:
    """Return S^(−1/2) by coupled Newton-Schulz steps. Unlike `eigh`, they have derivatives."""
    identity = jnp.broadcast_to(jnp.eye(S.shape[-1], dtype=S.dtype), S.shape)
    bound = jax.lax.stop_gradient(abs(S).sum(-1).max(-1))[..., None, None]

    def step(_: int, roots: tuple[Array, Array]) -> tuple[Array, Array]:
        root, inverse = roots
        correction = 1.5 * identity - 0.5 * inverse @ root
        return root @ correction, correction @ inverse

    return jax.lax.fori_loop(0, ROOT_STEPS, step, (S / bound, identity))[1] / jnp.sqrt(bound)


def orthonormalise(W: Array) -> Array:
    """Orthonormalise any independent columns; columns that are orthonormal stay as they are."""

    def polish(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, W, _ = carry
        S = overlap(W, W)
        scale = jax.lax.rsqrt(diagonal(S.real))[..., :, None]
        S *= scale * scale.mT
        # A pass leaves an error of the rounding times the condition number of S.
        return passes + 1, W @ (scale * inverse_root(S)), abs(S).sum(-1).max() > WELL_CONDITIONED

    start = jnp.int32(0), W, jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[0] < 2), polish, start)[1]


def reorthonormalise(X: Array) -> Array:
    """Take a Newton-Schulz step, so that the error of X†X = 1 cannot grow over many steps."""
    return 1.5 * X - 0.5 * X @ overlap(X, X)


def squared(z: Array) -> Array:
    """Return |z|², entry by entry, in a form that is smooth at 0."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2
