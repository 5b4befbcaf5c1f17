"""Dispersion between the atoms, by one of Grimme's corrections in `dispersion/`."""

from typing import ClassVar, Self

from jax import Array

from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.dispersion.d2 import D2
from edft_jax.systems.crystal.dispersion.d3 import D3
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.terms.term import Term


@pytree
class Dispersion(Term):
    name: ClassVar = "dispersion"
    keeps_symmetry: ClassVar = True

    correction: D2 | D3

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        if (settings := model.dispersion) is None:
            return None
        return cls((D2 if settings["kind"] == "d2" else D3).build(model.structure, settings))

    @property
    def work(self) -> int:
        """Return the triangles for each pair of atoms, roughly."""
        return max(self.correction.corners, 1) if isinstance(self.correction, D3) else 1

    def tabulate(self, geometry: Geometry) -> Array:
        return self.correction(geometry.cell, geometry.positions)

    def energy(self, table: Array, seen: Observed) -> Array:
        return table
