"""The L-BFGS memory, in the compact form of Byrd, Nocedal and Schnabel.

A vector is a tuple of parts, and each part's preconditioner K has its own scale γ. The memory
holds the steps s and the preconditioned gradient changes Ky. It meets the changes y only in
products, so it never inverts the small occupations that they carry.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from edft_jax.geometry.stiefel import inner
from edft_jax.pytree import pytree, replace

Vector = tuple[Array, ...]


@pytree
class Secants:
    """A ring of k pairs. Each part's array holds them in turn: s₀, Ky₀, s₁, Ky₁ and so on."""

    pairs: Vector
    products: Array  # [part, i, j]: row i of the part's array times yⱼ, for i no newer than j.
    usable: Array
    slot: Array  # Where the next pair goes.


def no_secants(like: Vector, k: int) -> Secants:
    """Return an empty memory for vectors like this one."""
    pairs = tuple(jnp.zeros((2 * k, *part.shape), part.dtype) for part in like)
    products = jnp.zeros((len(like), 2 * k, k), like[0].real.dtype)
    return Secants(pairs, products, jnp.zeros(k, bool), jnp.int32(0))


def forget(memory: Secants, condition: Array) -> Secants:
    """Empty the memory if the condition holds."""
    return replace(memory, usable=memory.usable & ~condition)


def remember(
    memory: Secants, s: Vector, y: Vector, Ky: Vector, g: Vector, wanted: Array
) -> tuple[Secants, Array, Array]:
    """Store a pair, usable if it is wanted and curves upward.

    Returns the memory, its rows times g (from the same pass over them), and the scale
    γ = s·y / y·Ky that the pair suggests for each part, or 0 where it suggests none.
    """
    k, slot = len(memory.usable), memory.slot
    pairs = tuple(
        lax.dynamic_update_slice_in_dim(rows, jnp.stack([step, change]), 2 * slot, 0)
        for rows, step, change in zip(memory.pairs, s, Ky, strict=True)
    )
    times_y, times_g = (
        jnp.stack([_times(rows, part) for rows, part in zip(pairs, vector, strict=True)])
        for vector in (y, g)
    )
    sy, yKy = times_y[:, 2 * slot], times_y[:, 2 * slot + 1]
    wanted &= sy.sum() > 0
    here = jnp.arange(k) == slot
    products = jnp.where(here, times_y[..., None], memory.products)
    memory = Secants(pairs, products, jnp.where(here, wanted, memory.usable), (slot + wanted) % k)
    return memory, times_g, jnp.where(wanted & (sy > 0) & (yKy > 0), sy / yKy, 0)


def newton_step(
    memory: Secants, g: Vector, Kg: Vector, times_g: Array, gamma: Array
) -> tuple[Vector, Array, Array]:
    """Return the step −Hg, its slope, and whether it went uphill, so that −γKg stands in."""
    k = len(memory.usable)
    oldest_first = (memory.slot + jnp.arange(k)) % k
    usable = memory.usable[oldest_first]

    def in_order(matrix: Array) -> Array:
        return jnp.triu(
            jnp.where(usable[:, None] & usable, matrix[oldest_first][:, oldest_first], 0)
        )

    sy = in_order(memory.products[:, ::2].sum(0)) + jnp.diag(~usable)
    yKy = in_order(jnp.sum(gamma[:, None, None] * memory.products[:, 1::2], 0))
    yKy += jnp.triu(yKy, 1).T
    sg = usable * times_g[:, ::2].sum(0)[oldest_first]
    yKg = usable * jnp.sum(gamma[:, None] * times_g[:, 1::2], 0)[oldest_first]
    gKg = sum(scale * inner(a, b) for scale, a, b in zip(gamma, g, Kg, strict=True))

    alpha = solve_triangular(sy, sg)
    beta = solve_triangular(sy, jnp.diag(sy) * alpha + yKy @ alpha - yKg, trans="T")
    slope = alpha @ yKg - beta @ sg - gKg
    uphill = ~(slope < 0) & usable.any()
    alpha, beta = (jnp.roll(jnp.where(uphill, 0, c), memory.slot) for c in (alpha, beta))
    step = tuple(
        _combine(jnp.stack([-beta, scale * alpha], 1).ravel(), rows) - scale * part
        for scale, rows, part in zip(gamma, memory.pairs, Kg, strict=True)
    )
    return step, jnp.where(uphill, -gKg, slope), uphill


def _times(rows: Array, part: Array) -> Array:
    return jnp.tensordot(rows, part.conj(), part.ndim).real


def _combine(coefficients: Array, rows: Array) -> Array:
    return jnp.tensordot(coefficients.astype(rows.dtype), rows, 1)
