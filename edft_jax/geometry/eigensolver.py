"""The lowest eigenvectors of a Hermitian operator.

This is Knyazev's LOBPCG. JAX's own takes no preconditioner, complex numbers or blocks.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.stiefel import dagger, diagonal_matrix, eigh, orthonormalise, overlap
from edft_jax.support.rounding import eps, half_precision

# A search vector whose squared length is below eps to this power is mostly rounding.
NEGLIGIBLE_SQUARE = 1.5


def lowest_eigenvectors(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array, Array, Array], Array],
    X: Array,
    iterations: int,
    tolerance: float | Array = 0.0,
) -> tuple[Array, Array, Array]:
    """Improve the columns of X, `(blocks..., m, n)`. Return their levels, them and their residuals.

    `apply(X)` is HX, and `precondition(R, X, levels)` is as in `Preconditioner.orbitals`.
    It stops early once no column's residual exceeds the tolerance, which may differ by column.
    """
    n = X.shape[-1]

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < iterations) & jnp.any(carry[-1] > tolerance)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        iteration, levels, X, HX, P, HP, _ = carry
        W = precondition(HX - X * levels[..., None, :], X, levels)
        W -= X @ overlap(X, W)
        basis, HW = (X, W, P), apply(W)
        levels, C = _ritz(_overlaps(basis, (HX, HW, HP)), _overlaps(basis, basis), n)
        of_X, of_W, of_P = jnp.split(C, 3, -2)
        P, HP = W @ of_W + P @ of_P, HW @ of_W + HP @ of_P
        X, HX = X @ of_X + P, HX @ of_X + HP
        error = jnp.linalg.norm(HX - X * levels[..., None, :], axis=-2)
        return iteration + 1, levels, X, HX, P, HP, error

    X = orthonormalise(X)
    HX = apply(X)
    levels = jnp.sum((X.conj() * HX).real, -2)
    start: tuple[Array, ...] = (
        jnp.int32(0),
        levels,
        X,
        HX,
        0 * X,
        0 * X,
        jnp.full_like(levels, jnp.inf),
    )
    _, levels, X, *_, errors = lax.while_loop(unfinished, improve, start)
    return levels, X, errors


def _overlaps(A: Sequence[Array], B: Sequence[Array]) -> Array:
    """Return the Hermitian A†B from their parts. Joining those would double the memory."""
    upper = {(i, j): overlap(A[i], B[j]) for j in range(len(B)) for i in range(j + 1)}
    return jnp.block(
        [
            [upper[i, j] if i <= j else dagger(upper[j, i]) for j in range(len(B))]
            for i in range(len(A))
        ]
    )


def _ritz(H: Array, S: Array, n: int) -> tuple[Array, Array]:
    """Solve HC = SC diag(levels) for the n lowest, leaving out dependent basis vectors."""
    squares = jnp.linalg.diagonal(S).real
    scale = jnp.where(squares > eps(squares) ** NEGLIGIBLE_SQUARE, lax.rsqrt(squares), 0)
    sizes, V = eigh(S * scale[..., :, None] * scale[..., None, :])
    kept = sizes > half_precision(sizes)
    V = scale[..., :, None] * V * jnp.where(kept, lax.rsqrt(sizes), 0)[..., None, :]
    H = dagger(V) @ H @ V
    out_of_the_way = 2 * abs(H).sum(-1).max() + 1
    levels, C = eigh(H + diagonal_matrix(~kept * out_of_the_way))
    return levels[..., :n], V @ C[..., :n]
