"""The energy of point ions in a neutralising background.

E = ½ Σ Z Z′ erfc(η d) / d + (2π/Ω) Σ |S(G)|² exp(−G²/4η²) / G² − η Σ Z² / √π − π (Σ Z)² / 2Ωη²
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from edft_jax.geometry.stiefel import squared
from edft_jax.support.pytree import pytree, replace, static
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.capacity import Capacity
from edft_jax.systems.crystal.basis.density_waves import (
    coulomb,
    grid_vectors,
    multiplicities,
    structure_factor,
)
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.model.lattice import (
    NEIGHBOUR_CELLS,
    reach,
    reciprocal,
    reduction,
    volume,
)
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.terms.term import Term

# Both sums stop where their terms have fallen by exp(−DECAY²).
DECAY = 5.8
# The 27 nearest cells hold every image within this many times the cell's least thickness.
REACH = 1.5


@pytree
class Ewald(Term):
    """Splits the sum so that its real-space part ends within the 27 nearest reduced cells."""

    name: ClassVar = "ewald"
    keeps_symmetry: ClassVar = True

    charges: Any
    reduction: Any
    eta: Any
    grid: tuple[int, ...] = static()

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self:
        return cls(model.charges, *ewald_split(model.structure.cell))

    def padded(self, capacity: Capacity) -> Self:
        return replace(self, grid=capacity.ewald)

    def energy(self, table: Array, seen: Observed) -> Array:
        return table

    def tabulate(self, geometry: Geometry) -> Array:
        """Return the whole energy, which does not depend on the electrons."""
        cell, positions = self.reduction @ geometry.cell, geometry.positions
        charges, eta = self.charges, self.eta
        offsets = (positions[:, None] - positions) @ reciprocal(cell).T / (2 * jnp.pi)
        images = ((offsets - jnp.round(offsets))[:, :, None] + NEIGHBOUR_CELLS) @ cell
        itself = jnp.eye(len(charges), dtype=bool)[..., None] & ~NEIGHBOUR_CELLS.any(1)
        d = jnp.sqrt(jnp.where(itself, 1, jnp.sum(images**2, -1)))
        near = charges @ jnp.where(itself, 0, erfc(eta * d) / d).sum(-1) @ charges / 2

        G2 = jnp.sum(grid_vectors(cell, self.grid) ** 2, 0)
        S = structure_factor(charges[None], cell, positions, self.grid)[0]
        kernel = coulomb(G2) * jnp.exp(-G2 / (4 * eta**2)) * multiplicities(self.grid)
        far = jnp.sum(kernel * squared(S)) / 2
        background = jnp.pi * charges.sum() ** 2 / (2 * eta**2)
        return near + (far - background) / volume(cell) - eta / jnp.pi**0.5 * charges @ charges


def ewald_split(cell: np.ndarray) -> tuple[np.ndarray, float, Shape]:
    """Return the cell's reduction, η, and a grid whose shape depends on the proportions alone."""
    matrix = reduction(cell)
    cell = matrix @ cell
    thickness = 1 / np.linalg.norm(np.linalg.inv(cell), axis=0).max()
    eta = DECAY / (REACH * thickness)
    return matrix, eta, tuple(2 * int(n) + 1 for n in reach(cell, 2 * eta * DECAY))
