"""DFT+U after Dudarev et al., Phys. Rev. B 57, 1505: E = Σ (U/2) tr(n − n²) by site and spin."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Observed
from edft_jax.systems.crystal.observables.occupation_matrices import OccupationMatrices
from edft_jax.systems.crystal.terms.term import Term


@pytree
class Hubbard(Term):
    name: ClassVar = "hubbard"
    reads: ClassVar = (OccupationMatrices,)
    keeps_symmetry: ClassVar = True

    U: tuple[Any, ...]  # For each species that has one.

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        U = tuple(own.hubbard.U for own in model.species if own.hubbard)
        return cls(U) if U else None

    def energy(self, table: None, seen: Observed) -> Array:
        pairs = zip(self.U, seen.expectations[OccupationMatrices.name], strict=True)
        # A single matrix stands for both spins.
        parts = [U / len(n) * jnp.sum(n * (jnp.eye(n.shape[-1]) - n)) for U, n in pairs]
        return jnp.stack(parts).sum()
