"""The electrons' repulsion: E = (Ω/2) Σ_G 4π |n(G)|² / G², without G = 0."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.stiefel import squared
from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.basis.density_waves import coulomb, multiplicities
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.terms.term import Term


@pytree
class Hartree(Term):
    name: ClassVar = "hartree"
    keeps_symmetry: ClassVar = True

    def tabulate(self, geometry: Geometry) -> Array:
        kernel = coulomb(jnp.sum(geometry.G**2, 0))
        return geometry.volume / 2 * kernel * multiplicities(geometry.basis.grid)

    def energy(self, table: Array, seen: Observed) -> Array:
        return jnp.sum(table * squared(seen.coefficients))
