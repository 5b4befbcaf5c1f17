"""The lowest eigenvectors of a Hermitian operator.

This is Knyazev's LOBPCG. JAX's own takes no preconditioner, complex numbers or blocks. The last
steps P are kept orthonormal to X and to each other (Hetmaniuk and Lehoucq, J. Comput. Phys. 218,
324). Otherwise the rounding in HP can grow at each iteration, until it makes false levels.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.stiefel import (
    complement,
    dagger,
    diagonal,
    diagonal_matrix,
    eigh,
    hermitian_part,
    orthonormalise,
    overlap,
    qr,
    squared,
)
from edft_jax.support.rounding import eps, half_precision, single_precision

# A search vector whose squared length is below eps to this power is mostly rounding.
NEGLIGIBLE_SQUARE = 1.5
# Steps in single precision leave their rounding in HX, so it is renewed after this many.
RENEWAL = 8


class _Subspace(NamedTuple):
    V: Array  # X and then P.
    HV: Array
    matrix: Array  # V†HV
    live: Array  # The other columns of V are zero.


# The iterations so far, the subspace and the residuals.
Carry = tuple[Array, _Subspace, Array]


def lowest_eigenvectors(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array, Array, Array], Array],
    X: Array,
    iterations: int | Array,
    tolerance: float | Array = 0.0,
    single: bool = False,
) -> tuple[Array, Array, Array]:
    """Improve the columns of X, `(blocks..., m, n)`. Return their levels, them and their residuals.

    `apply(X)` is HX, and `precondition(R, X, levels)` is as in `Preconditioner.orbitals`.
    It stops early once no column's residual exceeds the tolerance, which may differ by column.
    `single` has H act on the search directions in single precision, at no loss of accuracy.
    """
    n = X.shape[-1]

    def levels_of(space: _Subspace) -> Array:
        return diagonal(space.matrix).real[..., :n]

    def residuals_of(space: _Subspace) -> Array:
        return space.HV[..., :n] - space.V[..., :n] * levels_of(space)[..., None, :]

    def unfinished(carry: Carry, end: int | Array = iterations) -> Array:
        return (carry[0] < end) & jnp.any(carry[-1] > tolerance)

    def improve(carry: Carry) -> Carry:
        iteration, space, _ = carry
        W = precondition(residuals_of(space), space.V[..., :n], levels_of(space))
        W, kept = _independent(W, space.V)
        HW = apply(W.astype(single_precision(W.dtype))).astype(W.dtype) if single else apply(W)
        space = _rayleigh_ritz(space, W, HW, kept)
        return iteration + 1, space, jnp.sqrt(squared(residuals_of(space)).sum(-2))

    def renew_and_improve(carry: Carry) -> Carry:
        iteration, (V, HV, _, live), errors = carry
        HV = HV.at[..., :n].set(apply(V[..., :n]))
        matrix = overlap(V, HV)
        matrix = jnp.tril(matrix) + dagger(jnp.tril(matrix, -1))  # HP has not been renewed.
        end = jnp.minimum(iteration + RENEWAL, iterations) if single else iterations
        start = iteration, _Subspace(V, HV, matrix, live), errors
        return lax.while_loop(partial(unfinished, end=end), improve, start)

    V = jnp.concatenate([orthonormalise(X), jnp.zeros_like(X)], -1)
    live = jnp.broadcast_to(jnp.arange(2 * n) < n, (*X.shape[:-2], 2 * n))
    space = _Subspace(V, 0 * V, jnp.zeros((*live.shape, 2 * n), V.dtype), live)
    start = jnp.int32(0), space, jnp.full_like(levels_of(space), jnp.inf)
    _, space, errors = (
        lax.while_loop(unfinished, renew_and_improve, start) if single else renew_and_improve(start)
    )
    return levels_of(space), space.V[..., :n], errors


def _independent(W: Array, V: Array) -> tuple[Array, Array]:
    """Orthonormalise what W adds to V. Also return which columns are kept; the rest are zero."""
    squares, W = squared(W).sum(-2), complement(V, W)
    scale = jnp.where(squares > eps(squares) ** NEGLIGIBLE_SQUARE, lax.rsqrt(squares), 0)
    sizes, U = eigh(overlap(W, W) * scale[..., :, None] * scale[..., None, :])
    kept = sizes > half_precision(sizes)
    W @= scale[..., :, None] * U * jnp.where(kept, lax.rsqrt(sizes), 0)[..., None, :]
    return complement(V, W), kept  # Again, since the rounding of the first has been magnified.


def _rayleigh_ritz(space: _Subspace, W: Array, HW: Array, kept: Array) -> _Subspace:
    """Return the best X in the span of V and W, with the step that leads to it."""
    (V, HV, matrix, live), n = space, W.shape[-1]
    across, live = overlap(HV, W), jnp.concatenate([live, kept], -1)
    H = jnp.block([[matrix, across], [dagger(across), hermitian_part(overlap(W, HW))]])
    out_of_the_way = 2 * abs(H).sum(-1).max() + 1
    _, U = eigh(H + diagonal_matrix(~live * out_of_the_way))
    live = jnp.arange(3 * n) < live.sum(-1, keepdims=True)
    U *= live[..., None, :]
    # P spans the part of the old X that lies outside the new one.
    C = jnp.concatenate([U[..., :n], U[..., n:] @ qr(dagger(U[..., :n, n:]))[0]], -1)
    of_V, of_W = C[..., : 2 * n, :], C[..., 2 * n :, :]
    V, HV = V @ of_V + W @ of_W, HV @ of_V + HW @ of_W
    return _Subspace(V, HV, dagger(C) @ H @ C, live[..., : 2 * n])
