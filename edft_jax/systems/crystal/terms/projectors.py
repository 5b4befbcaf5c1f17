"""The ions' nonlocal potential: E = Σ w f Σ_p strength_p |⟨p|ψ⟩|², over each atom's projectors.

Ultrasoft and PAW atoms add Σ D_ij ρ_ij instead, since their occupancies ρ are known already.
"""

from typing import Annotated, Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import dagger, squared
from edft_jax.sharding.axes import Split
from edft_jax.sharding.mesh import BLOCKS, ROWS
from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.centred import AtomCentred, centre
from edft_jax.systems.crystal.pseudopotentials.interface import Radial
from edft_jax.systems.crystal.terms.term import Density, Geometry, Setup, Term


class Table(NamedTuple):
    bras: Annotated[Array, Split((BLOCKS, None, ROWS))]  # (k, projectors, m)


@pytree
class Nonlocal(Term):
    name: ClassVar = "nonlocal"
    keeps_symmetry: ClassVar = True

    radials: tuple[Radial, ...]  # One for each species.
    columns: AtomCentred
    strengths: Any  # One for each column.
    D: list[Any]

    @classmethod
    def build(cls, setup: Setup) -> "Nonlocal":
        projectors = [potential.projectors(setup.cutoff) for potential in setup.potentials]
        momenta, strengths, radials = zip(*projectors, strict=True)
        columns = centre(momenta, setup.structure.species)
        D = [own.D for own in setup.augmentations.values()]
        return cls(radials, columns, np.concatenate(strengths)[columns.radial], D)

    def tabulate(self, geometry: Geometry) -> Table:
        return Table(dagger(geometry.functions(self.columns, self.radials)))

    def expectation(self, table: Table, X: Array, occupations: Array) -> Array:
        return jnp.sum(occupations * jnp.sum(self.strengths[:, None] * squared(table.bras @ X), -2))

    def energy(self, table: Table, density: Density, expectation: Array) -> Array:
        pairs = zip(self.D, density.occupancies, strict=True)
        return sum((jnp.sum(D * rho) for D, rho in pairs), expectation)
