"""Solve Hessian · u = b by preconditioned conjugate gradients, in forward or reverse mode."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.stiefel import pair_inner
from edft_jax.response.hessian import Hessian, Pair
from edft_jax.status import ConvergenceWarning
from edft_jax.support.rounding import FACTORISATION_ULPS, eps

# The relative tolerance follows the accuracy of the minimum, within these limits.
TIGHTEST, LOOSEST = 1e-7, 3e-5
MAX_ITERATIONS = 2000


def solve(hessian: Hessian, b: Pair, accuracy: Array, warn: bool) -> Pair:
    """Return u, or NaN if the solve does not converge."""

    def forward(_: Any, b: Pair) -> Pair:
        u, converged = conjugate_gradients(hessian, hessian.project(b), accuracy)
        if warn:  # A NaN that came in has a cause of its own.
            jax.debug.callback(_warn_unless, converged | jnp.isnan(b[0].sum() + b[1].sum()))
        return jax.tree.map(lambda part: jnp.where(converged, part, jnp.nan), u)

    def transposed(_: Any, b: Pair) -> Pair:
        # JAX transposes in Re Σ a b, which differs from Re Σ a* b by a conjugation.
        return jax.tree.map(jnp.conj, forward(None, jax.tree.map(jnp.conj, b)))

    return _hide_symbolic_zeros(
        lax.custom_linear_solve(hessian, _hide_symbolic_zeros(b), forward, transposed)
    )


def _hide_symbolic_zeros(u: Pair) -> Pair:
    """JAX cannot transpose a solve where one part alone is known to be zero, so hide that."""
    nothing = 0 * (u[0].sum() + u[1].sum())
    return u[0] + nothing, u[1] + nothing


def conjugate_gradients(hessian: Hessian, b: Pair, accuracy: Array | float) -> tuple[Pair, Array]:
    """JAX's own takes complex-linear maps only, and does not say whether it converged."""

    def add(a: Pair, factor: Array, b: Pair) -> Pair:
        return a[0] + factor * b[0], a[1] + factor * b[1]

    def unfinished(carry: tuple[Any, ...]) -> Array:
        iteration, size, *_ = carry
        return (size > target) & (iteration < MAX_ITERATIONS)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        iteration, size, u, r, p = carry
        Hp = hessian(p)
        length = size / pair_inner(p, Hp)
        r = add(r, -length, Hp)
        z = hessian.precondition(r)
        new_size = pair_inner(r, z)
        return iteration + 1, new_size, add(u, length, p), r, add(z, new_size / size, p)

    z = hessian.precondition(b)
    size = pair_inner(b, z)
    target = (
        jnp.maximum(jnp.clip(accuracy, TIGHTEST, LOOSEST), FACTORISATION_ULPS * eps(size)) ** 2
        * size
    )
    start = (jnp.int32(0), size, jax.tree.map(jnp.zeros_like, b), b, z)
    _, size, u, *_ = lax.while_loop(unfinished, iterate, start)
    return u, size <= target


def _warn_unless(converged: Array) -> None:
    if not converged:
        warnings.warn(
            "the response solve did not converge, so the derivative is NaN; the minimum may not "
            "be unique (raise the temperature), or its top orbital may be too full (add orbitals)",
            ConvergenceWarning,
            stacklevel=1,
        )
