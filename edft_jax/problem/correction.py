"""An operator that is known on some orbitals alone, and is a constant outside their span."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.stiefel import diagonal, hermitian_part, overlap
from edft_jax.sharding.axes import ByBand, Orbitals
from edft_jax.support.pytree import pytree
from edft_jax.support.rounding import in_precision_of


@pytree
class Correction:
    """V = level + X Y† + Y X†, which takes X to the VX that it was made from."""

    X: Orbitals
    Y: Orbitals
    level: ByBand  # (blocks..., 1)

    @classmethod
    def on(cls, X: Array, VX: Array, level: Array | None = None) -> Self:
        """By default, the states outside the span rise as much as any within it, and never fall.

        Otherwise they could sink below those, merely because the operator is not known on them.
        """
        h = hermitian_part(overlap(X, VX))
        level = jnp.maximum(diagonal(h).real.max(-1, keepdims=True), 0) if level is None else level
        return cls(X, VX - X @ h / 2 - level[..., None] / 2 * X, level)

    def __call__(self, Z: Array) -> Array:
        X, Y, level = (in_precision_of(Z, own) for own in (self.X, self.Y, self.level))
        return level[..., None] * Z + X @ overlap(Y, Z) + Y @ overlap(X, Z)

    def levels(self, Z: Array) -> Array:
        """Return ⟨z|V|z⟩ for each column."""
        products = overlap(self.X, Z).conj() * overlap(self.Y, Z)
        return self.level * jnp.sum((Z.conj() * Z).real, -2) + 2 * products.real.sum(-2)
