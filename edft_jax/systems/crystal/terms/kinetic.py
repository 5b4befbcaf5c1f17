"""The kinetic energy: E = Σ w f ⟨ψ| −∇²/2 |ψ⟩ = Σ w f Σ_G |k + G|² |X_G|² / 2."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.stiefel import squared
from edft_jax.support.pytree import pytree
from edft_jax.support.rounding import in_precision_of
from edft_jax.systems.crystal.observables.observable import Geometry
from edft_jax.systems.crystal.terms.term import Term


@pytree
class Kinetic(Term):
    name: ClassVar = "kinetic"
    keeps_symmetry: ClassVar = True

    def tabulate(self, geometry: Geometry) -> Array:
        return geometry.basis.kinetic_energies(geometry.wave_vectors)

    def expectation(self, table: Array, X: Array, occupations: Array) -> Array:
        by_band = jnp.sum(in_precision_of(X, table)[..., None] * squared(X), -2)
        return jnp.sum(occupations * by_band)
