"""The ions' nonlocal potential: E = Σ w f Σ_p strength_p |⟨p|ψ⟩|², over each atom's projectors.

Ultrasoft and PAW atoms add Σ D_ij ρ_ij instead, since their occupancies ρ are known already.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import squared
from edft_jax.support.pytree import pytree
from edft_jax.support.rounding import widened
from edft_jax.systems.crystal.basis.centred import AtomCentred, CentredFunctions, centre
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.spinors import SpinorFunctions, spinor_harmonics
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.spin import charges
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.pseudopotentials.interface import Radial
from edft_jax.systems.crystal.terms.term import Term


@pytree
class Nonlocal(Term):
    name: ClassVar = "nonlocal"
    keeps_symmetry: ClassVar = True

    radials: tuple[Radial, ...]  # One for each species.
    columns: AtomCentred
    strengths: Any  # One for each column, or each spinor.
    D: list[Any]
    harmonics: tuple[Any, ...] | None  # As in `SpinorFunctions`.

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self:
        projectors = [potential.projectors(discretisation.cutoff) for potential in model.potentials]
        momenta, strengths, radials, js = zip(*projectors, strict=True)
        columns = centre(momenta, model.structure.species)
        D = [own.D for own in discretisation.augmentations(model).values()]
        if not model.spin.has_spinors:
            return cls(radials, columns, np.concatenate(strengths)[columns.radial], D, None)
        harmonics, radial = zip(*map(spinor_harmonics, momenta, js), strict=True)
        by_species = zip(strengths, radial, columns.atoms, strict=True)
        by_spinor = np.concatenate([np.tile(own[i], len(atoms)) for own, i, atoms in by_species])
        return cls(radials, columns, by_spinor, D, tuple(own for own in harmonics if own.size))

    def tabulate(self, geometry: Geometry) -> CentredFunctions | SpinorFunctions:
        functions = geometry.functions(self.columns, self.radials)
        return functions if self.harmonics is None else SpinorFunctions(functions, self.harmonics)

    def expectation(
        self, table: CentredFunctions | SpinorFunctions, X: Array, occupations: Array
    ) -> Array:
        if not len(self.strengths):
            return jnp.zeros(())
        squares = squared(widened(table.project(X)))
        return jnp.sum(occupations * jnp.sum(self.strengths[:, None] * squares, -2))

    def energy(self, table: Any, seen: Observed) -> Array:
        pairs = zip(self.D, seen.occupancies, strict=True)
        return sum((jnp.sum(D * charges(rho)) for D, rho in pairs), seen.expectations[self.name])
