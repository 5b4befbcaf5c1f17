"""A penalty that holds the atoms' moments near given values: E = λ Σ (m − target)².

Each m is the magnetization within a sphere around its atom.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.spheres import Spheres
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.terms.term import Term


@pytree
class MomentPenalty(Term):
    name: ClassVar = "moment penalty"
    keeps_symmetry: ClassVar = True

    spheres: Spheres
    strengths: Any  # For each atom; zero for one that is free.
    targets: Any

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        held = [model.species[kind].held_moment for kind in model.structure.species]
        if not any(held):
            return None
        columns = zip(*(own or (0.0, 0.0) for own in held), strict=True)
        arrays = (numpy_for(*own).array(own, np.float64) for own in columns)
        return cls(Spheres.around(model.structure, discretisation.grid), *arrays)

    def tabulate(self, geometry: Geometry) -> tuple[Array, Array]:
        return self.spheres.weights(geometry.cell, geometry.positions, geometry.basis.grid)

    def energy(self, table: tuple[Array, Array], seen: Observed) -> Array:
        (points, weights), (up, down) = table, seen.density
        moments = seen.voxel_volume * jnp.sum((up - down).ravel()[points] * weights, 1)
        return jnp.sum(self.strengths * (moments - self.targets) ** 2)
