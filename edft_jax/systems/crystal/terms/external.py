"""Fields and forces from outside: E = −field · P + 2π P² / Ω − Σ F·R.

P = ∫ (ions − n) z is the cell's dipole, where z is a sawtooth. The second part, if it is asked for,
cancels the field of the images' dipoles (Bengtsson, Phys. Rev. B 59, 12301). An isolated slab needs
no sawtooth: z rises from one face of the cell to the other.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.pytree import pytree, static
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.model.boundaries import Boundaries, Sawtooth
from edft_jax.systems.crystal.model.lattice import reciprocal
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.terms.term import Term


class Table(NamedTuple):
    heights: Array  # z of each plane of the grid.
    ions: Array  # Their dipole.
    volume: Array


@pytree
class Field(Term):
    name: ClassVar = "field"
    keeps_symmetry: ClassVar = True

    charges: Any
    sawtooth: Sawtooth = static()

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        sawtooth = model.structure.boundaries.sawtooth
        return None if sawtooth is None else cls(model.charges, sawtooth)

    def tabulate(self, geometry: Geometry) -> Table:
        axis, heights = self.sawtooth.axis, self.sawtooth.heights
        across, planes = reciprocal(geometry.cell)[axis] / (2 * jnp.pi), geometry.basis.grid[axis]
        spacing = 1 / jnp.linalg.norm(across)
        ions = spacing * self.charges @ heights(geometry.positions @ across)
        return Table(spacing * heights(jnp.arange(planes) / planes), ions, geometry.volume)

    def energy(self, table: Table, seen: Observed) -> Array:
        dipole = _dipole(table, seen, self.sawtooth.axis)
        images = self.sawtooth.cancels_dipole * 2 * jnp.pi * dipole**2 / table.volume
        return images - self.sawtooth.field * dipole


@pytree
class AppliedField(Term):
    name: ClassVar = "applied field"
    keeps_symmetry: ClassVar = True

    field: Any
    charges: Any
    radii: Any
    boundaries: Boundaries = static()

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        if not (own := model.structure.boundaries).has_field:
            return None
        return cls(model.field, model.charges, model.structure.radii, own.without_fields())

    def tabulate(self, geometry: Geometry) -> Table:
        """The potential is zero at the upper electrode, or else in the middle of the slab."""
        (axis,), esm = self.boundaries.open_axes, self.boundaries.esm
        found = self.boundaries.extent(geometry.cell, geometry.positions, self.radii)
        spacing, places = found.heights[axis], sum(found.planes(axis, geometry.basis.grid[axis]))
        zero = found.faces[axis] + (1 + esm.gap / spacing if esm and esm.kind == "bc2" else 0.5)
        ions = spacing * self.charges @ (found.scaled[:, axis] - zero)
        return Table(spacing * (places - zero), ions, geometry.volume)

    def energy(self, table: Table, seen: Observed) -> Array:
        return -self.field * _dipole(table, seen, *self.boundaries.open_axes)


def _dipole(table: Table, seen: Observed, axis: int) -> Array:
    others = [other for other in range(4) if other != axis + 1]
    return table.ions - seen.voxel_volume * seen.density.sum(others) @ table.heights


@pytree
class Forces(Term):
    name: ClassVar = "external forces"
    keeps_symmetry: ClassVar = True

    forces: Any

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        forces = model.structure.boundaries.forces
        return cls(np.array(forces)) if forces else None

    def tabulate(self, geometry: Geometry) -> Array:
        return -jnp.sum(self.forces * geometry.positions)

    def energy(self, table: Array, seen: Observed) -> Array:
        return table
