"""Integrals over a sphere around each atom, as pw.x takes them for its moments."""

from typing import Any, Self

import numpy as np

from edft_jax.support.arrays import numpy_for
from edft_jax.support.extras import require
from edft_jax.support.pytree import pytree, static
from edft_jax.support.rounding import TINY
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.model.lattice import lattice_points, reciprocal, reduction
from edft_jax.systems.crystal.model.structure import Structure

# A sphere's weight falls linearly from 1 at its radius, to 0 at this many radii.
EDGE = 1.2
# That edge lies at this share of the distance to the nearest neighbour of any atom of the species.
SHARE = 0.495


@pytree
class Spheres:
    radii: Any
    reach: Shape = static()  # In grid points: no sphere goes further from the nearest one.

    @classmethod
    def around(cls, structure: Structure, grid: Shape) -> Self:
        """Return the largest that do not overlap."""
        cell = reduction(structure.cell) @ structure.cell
        apart = require("ase.geometry").get_distances(structure.positions, cell=cell, pbc=True)[1]
        np.fill_diagonal(apart, np.linalg.norm(cell, axis=1).min())
        by_species = np.where(structure.members, apart.min(1), np.inf).min(1)
        edges = SHARE * by_species[structure.species]
        steps = (
            edges.max() * np.linalg.norm(reciprocal(structure.cell), axis=1) / (2 * np.pi) * grid
        )
        return cls(edges / EDGE, tuple(int(own) + 2 for own in steps))

    def weights(self, cell: Any, positions: Any, grid: Shape) -> tuple[Any, Any]:
        """Return the grid points near each atom, and the weight of each, `(atoms, points)`."""
        xp, sizes = numpy_for(cell, positions), np.array(grid)
        centres = positions @ reciprocal(cell).T / (2 * np.pi) * sizes
        points = xp.rint(centres).astype(int)[:, None] + lattice_points(np.array(self.reach))
        r = xp.sqrt(xp.sum(((points - centres[:, None]) / sizes @ cell) ** 2, -1) + TINY)
        weights = xp.clip((EDGE - r / self.radii[:, None]) / (EDGE - 1), 0, 1)
        return points % sizes @ np.array([grid[1] * grid[2], grid[2], 1]), weights
