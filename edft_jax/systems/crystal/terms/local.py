"""The ions' local potential: E = ∫ V n = Σ_G n(G) Σₐ Vₐ(G) exp(i G·Rₐ).

At G = 0, Vₐ keeps what is finite once −4πZ / G² is taken away. The rest cancels against the Hartree
and Ewald terms.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.basis.density_waves import coulomb, multiplicities, structure_factor
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.pseudopotentials.interface import Radial
from edft_jax.systems.crystal.terms.term import Term


@pytree
class Local(Term):
    name: ClassVar = "local"
    keeps_symmetry: ClassVar = True

    members: Any  # (species, atoms): 1 where the atom is of the species.
    charges: Any
    short_range: tuple[Radial, ...]

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self:
        return cls(
            model.structure.members,
            np.array([potential.charge for potential in model.potentials], float),
            tuple(
                potential.short_range(discretisation.density_cutoff)
                for potential in model.potentials
            ),
        )

    def tabulate(self, geometry: Geometry) -> Array:
        """Return Ω V(G), times the waves that each G stands for."""
        G2, grid = jnp.sum(geometry.G**2, 0), geometry.basis.grid
        forms = jnp.stack([radial(G2)[..., 0] for radial in self.short_range])
        forms -= self.charges[:, None, None, None] * coulomb(G2)
        sites = structure_factor(self.members, geometry.cell, geometry.positions, grid)
        return jnp.sum(forms * sites, 0) * multiplicities(grid)

    def energy(self, table: Array, seen: Observed) -> Array:
        return jnp.sum((table.conj() * seen.coefficients).real)
