"""The L-BFGS memory, in the compact form of Byrd, Nocedal and Schnabel.

Each part of a vector has a preconditioner K with its own scale γ. The memory
holds the steps s and the preconditioned gradient changes Ky. It meets the changes y only in
products, so it never inverts the small occupations that they carry.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from edft_jax.geometry.stiefel import inner
from edft_jax.methods.lbfgs.coordinates import Vector
from edft_jax.support import shapes
from edft_jax.support.pytree import pytree, replace, select


@pytree
class Secants:
    """Up to k pairs. A pair's age is 0 while it is the newest."""

    pairs: Vector  # A ring for each part: s₀, Ky₀, s₁, Ky₁ and so on.
    products: Array  # [i, j, s or Ky, part]: that of age i times the y of age j, for i ≥ j.
    count: Array
    slot: Array  # Where the next pair goes.


def no_secants(like: Vector, k: int) -> Secants:
    """Return an empty memory for vectors like this one."""
    pairs = jax.tree.map(lambda part: jnp.zeros((2 * k, *part.shape), part.dtype), like)
    products = jnp.zeros((k, k, 2, len(like.parts)), like.eta.real.dtype)
    return Secants(pairs, products, jnp.int32(0), jnp.int32(0))


def forget(memory: Secants, condition: Array) -> Secants:
    """Empty the memory if the condition holds."""
    return replace(memory, count=jnp.where(condition, 0, memory.count))


def remember(
    memory: Secants, s: Vector, y: Vector, Ky: Vector, g: Vector, wanted: Array
) -> tuple[Secants, Array, Array]:
    """Store a pair, and keep it if it is wanted and curves upward.

    Returns the memory, its pairs times g (from the same pass over them), and the scale
    γ = s·y / y·Ky that the pair suggests for each part, or 0 where it suggests none.
    """
    shapes.assert_trees_all_equal_shapes(s, y, Ky, g)
    k = len(memory.products)

    def stored(rows: Array, *pair: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(rows, jnp.stack(pair), 2 * memory.slot, 0)

    pairs = jax.tree.map(stored, memory.pairs, s, Ky)
    without = replace(memory, pairs=pairs, count=jnp.minimum(memory.count, k - 1))
    grown = replace(without, count=without.count + 1, slot=(memory.slot + 1) % k)
    pairs_dot_y, pairs_dot_g = _times(grown, y, g)
    older = jnp.roll(memory.products, 1, 0)[:, :-1]
    products = jnp.concatenate([pairs_dot_y[:, None], older], 1)

    sy, yKy = pairs_dot_y[0]
    wanted &= sy.sum() > 0
    products, count, slot, pairs_dot_g = select(
        wanted,
        (products, grown.count, grown.slot, pairs_dot_g),
        (without.products, without.count, without.slot, jnp.roll(pairs_dot_g, -1, 0)),
    )
    fitted = jnp.where(wanted & (sy > 0) & (yKy > 0), sy / yKy, 0)
    return Secants(pairs, products, count, slot), pairs_dot_g, fitted


def newton_step(
    memory: Secants, g: Vector, Kg: Vector, pairs_dot_g: Array, gamma: Array
) -> tuple[Vector, Array, Array]:
    """Return the step −Hg, its slope, and whether it went uphill, so that −γKg stands in."""
    held = jnp.arange(len(memory.products)) < memory.count
    known = held[:, None] & jnp.tri(len(held), dtype=bool)
    sy = jnp.where(known, memory.products[:, :, 0].sum(-1), jnp.eye(len(held), dtype=gamma.dtype))
    yKy = jnp.where(known, jnp.sum(gamma * memory.products[:, :, 1], -1), 0)
    yKy += jnp.tril(yKy, -1).T
    sg = jnp.where(held, pairs_dot_g[:, 0].sum(-1), 0)
    yKg = jnp.where(held, jnp.sum(gamma * pairs_dot_g[:, 1], -1), 0)
    gKg = sum(
        scale * inner(a, b)
        for scale, a, b in zip(gamma, g.widened().parts, Kg.widened().parts, strict=True)
    )

    alpha = solve_triangular(sy, sg, lower=True)
    beta = solve_triangular(sy.T, (sy * jnp.eye(len(sy), dtype=bool) + yKy) @ alpha - yKg)
    slope = alpha @ yKg - beta @ sg - gKg
    uphill = ~(slope < 0) & (memory.count > 0)

    def add_pair(age: Array, step: Vector) -> Vector:
        parts = zip(step.parts, gamma, _pair(memory, age), strict=True)
        return Vector(
            *(
                part - _scaled(beta[age], s) + _scaled(scale * alpha[age], Ky)
                for part, scale, (s, Ky) in parts
            )
        )

    plain = Vector(*map(_scaled, -gamma, Kg.parts))
    step = lax.fori_loop(0, forget(memory, uphill).count, add_pair, plain)
    return step, jnp.where(uphill, -gKg, slope), uphill


def _scaled(factor: Array, part: Array) -> Array:
    """Multiply in the part's own precision."""
    return factor.astype(jnp.finfo(part.dtype).dtype) * part


def _pair(memory: Secants, age: Array) -> list[Array]:
    """Return s stacked on Ky, for each part."""
    slot = (memory.slot - 1 - age) % len(memory.products)
    return [lax.dynamic_slice_in_dim(rows, 2 * slot, 2) for rows in memory.pairs.parts]


def _times(memory: Secants, y: Vector, g: Vector) -> tuple[Array, Array]:
    """Return the pairs times y and times g, `(age, s or Ky, part)`.

    Reading the pairs is what takes time, so each part's four sums run as one. XLA would also store
    the terms of a single sum before adding them.
    """

    def of_pair(age: Array, found: Array) -> Array:
        sums = []
        for rows, *others in zip(_pair(memory, age), y.parts, g.parts, strict=True):
            terms = [(a.conj() * b).real.astype(found.dtype) for b in others for a in rows]
            zeros, axes = [jnp.zeros((), found.dtype)] * 4, range(terms[0].ndim)
            sums.append(lax.reduce(terms, zeros, partial(jax.tree.map, jnp.add), axes))
        table = jnp.array(sums).T.reshape(2, 2, -1)
        return lax.dynamic_update_index_in_dim(found, table, age, 1)

    nothing = jnp.zeros((2, *memory.products.shape[1:]), memory.products.dtype)
    with_y, with_g = lax.fori_loop(0, memory.count, of_pair, nothing)
    return with_y, with_g
