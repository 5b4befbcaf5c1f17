"""A penalty λ Σ d² that holds moments near given values; see `model/held_moments.py` for each d.

An atom's moment is the magnetization within a sphere around it.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.spheres import Spheres
from edft_jax.systems.crystal.model.held_moments import HeldMoments
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.terms.term import Term


@pytree
class MomentPenalty(Term):
    name: ClassVar = "moment penalty"
    keeps_symmetry: ClassVar = True

    spheres: Spheres
    held: HeldMoments

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        if model.held is None:
            return None
        return cls(Spheres.around(model.structure, discretisation.grid), model.held)

    def tabulate(self, geometry: Geometry) -> tuple[Array, Array]:
        return self.spheres.weights(geometry.cell, geometry.positions, geometry.basis.grid)

    def energy(self, table: tuple[Array, Array], seen: Observed) -> Array:
        return self.held.penalty(*self._moments(table, seen))

    def moments_and_torques(
        self, table: tuple[Array, Array], seen: Observed
    ) -> tuple[Array, Array]:
        """At a minimum, the penalty's torque on each moment balances that of the crystal."""
        moments, total = self._moments(table, seen)
        return moments, jnp.cross(moments, sum(jax.grad(self.held.penalty, (0, 1))(moments, total)))

    def _moments(self, table: tuple[Array, Array], seen: Observed) -> tuple[Array, Array]:
        """Return each atom's, `(atoms, 1 or 3)`, and the cell's."""
        (points, weights), m = table, seen.magnetization
        m = seen.voxel_volume * m.reshape(len(m), -1)
        return jnp.sum(m[:, points] * weights, -1).T, m.sum(1)
