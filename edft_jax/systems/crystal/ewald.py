"""The energy of point ions in a neutralising background.

E = ½ Σ Z Z′ erfc(η d) / d + (2π/Ω) Σ |S(G)|² exp(−G²/4η²) / G² − η Σ Z² / √π − π (Σ Z)² / 2Ωη²
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from edft_jax.pytree import pytree, static
from edft_jax.systems.crystal.basis import grid_vectors, reach, reciprocal, structure_factor, volume
from edft_jax.systems.crystal.structure import NEIGHBOUR_CELLS, reduction

# Both sums stop where their terms have fallen by exp(−DECAY²).
DECAY = 5.8


@pytree
class Ewald:
    """Splits the sum so that its real-space part ends within the 27 nearest reduced cells."""

    reduction: Any
    eta: Any
    grid: tuple[int, ...] = static()

    def __call__(self, charges: Array, cell: Array, positions: Array) -> Array:
        cell, eta = self.reduction @ cell, self.eta
        offsets = (positions[:, None] - positions) @ reciprocal(cell).T / (2 * jnp.pi)
        images = ((offsets - jnp.round(offsets))[:, :, None] + NEIGHBOUR_CELLS) @ cell
        itself = jnp.eye(len(charges), dtype=bool)[..., None] & ~NEIGHBOUR_CELLS.any(1)
        d = jnp.sqrt(jnp.where(itself, 1, jnp.sum(images**2, -1)))
        near = charges @ jnp.where(itself, 0, erfc(eta * d) / d).sum(-1) @ charges / 2

        G2 = jnp.sum(grid_vectors(cell, self.grid) ** 2, 0)
        S = structure_factor(charges[None], cell, positions, self.grid)[0]
        far = jnp.sum(coulomb(G2) * jnp.exp(-G2 / (4 * eta**2)) * (S.real**2 + S.imag**2)) / 2
        background = jnp.pi * charges.sum() ** 2 / (2 * eta**2)
        return near + (far - background) / volume(cell) - eta / jnp.pi**0.5 * charges @ charges


def make_ewald(cell: np.ndarray) -> Ewald:
    """Choose η and the reciprocal grid, whose shape depends on the cell's proportions alone."""
    matrix = reduction(cell)
    cell = matrix @ cell
    thickness = 1 / np.linalg.norm(np.linalg.inv(cell), axis=0).max()
    eta = DECAY / (1.5 * thickness)
    return Ewald(matrix, eta, tuple(2 * int(n) + 1 for n in reach(cell, 2 * eta * DECAY)))


def coulomb(G2: Array) -> Array:
    """Return 4π / G², and zero at G = 0."""
    return jnp.where(G2 > 0, 4 * jnp.pi / jnp.where(G2 > 0, G2, 1), 0)
