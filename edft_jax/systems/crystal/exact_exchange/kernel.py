"""The interaction v(p) between pair densities, at the waves p = k − k′ + G.

Its sum over a mesh misses the integral around p = 0. As in pw.x, the point p = 0 makes up for that
(Gygi and Baldereschi, Phys. Rev. B 34, 4405). For a k between the mesh's points, the nearest waves
share that correction, so that bands pass smoothly through the levels of the mesh.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.support.pytree import pytree, static
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.model.lattice import TIE_BREAK, reciprocal, volume

# Per bohr²: a smaller p² is zero.
ZERO = 1e-14
# pw.x's test function is exp(−a p²), with a this over the orbitals' cutoff.
TEST_WIDTH = 5.0
# And its sphere has this share of the supercell's shortest vector as its radius.
SPHERE = 0.49


class Kernel(NamedTuple):
    """What depends on the cell."""

    cell: Array
    correction: Array
    nearness: Array  # The sum of `Interaction._nearness` over all waves.


@pytree
class Interaction:
    screening: Any  # ω in erfc(ωr)/r, or None.
    cutoff: Any  # Of the pair densities, in the cell of the set-up.
    orbital_cutoff: Any
    cell: Any
    spacing: Any  # Of the k-mesh.
    qpts: Shape = static()
    divergence: str = static()

    def tabulate(self, cell: Array, mesh: tuple[Array, Array], grid: Shape) -> Kernel:
        """The grid must hold the products of orbitals."""
        a, waves = TEST_WIDTH / self.orbital_cutoff, axes_of(grid, False)

        @jax.checkpoint
        def of_point(point: tuple[Array, Array]) -> Array:
            p2, weights = squares(cell, point[0], waves), _by_parity(point[1], waves)
            v, near, test = weights * self._bare(cell, p2), self._nearness(p2), jnp.exp(-a * p2)
            at_zero = -4 * np.pi * a * weights * (self.screening is None)
            excess = jnp.where(p2 > ZERO, v * jnp.expm1(-a * p2), at_zero)
            far = v * test * (p2 > ZERO)
            return jnp.stack([near.sum(), far.sum(), jnp.sum(near * (excess - far))])

        nearness, summed, nearest = lax.map(of_point, mesh).sum(0)
        integral = (np.pi * a) ** -0.5
        if self.screening is not None:
            integral -= (np.pi * (a + 1 / (4 * self.screening**2))) ** -0.5
        return Kernel(cell, volume(cell) * integral - summed - nearest / nearness, nearness)

    def __call__(
        self, table: Kernel, offset: Array, weights: Array, waves: list[np.ndarray]
    ) -> Array:
        """Return v/Ω times the weight, at these Miller indices along each axis."""
        p2 = squares(table.cell, offset, waves)
        v = _by_parity(weights, waves) * self._bare(table.cell, p2)
        if self.divergence == "gygi-baldereschi":
            v += (table.correction - v) * (self._nearness(p2) / table.nearness)
        is_inside = squares(self.cell, offset, waves) / 2 <= self.cutoff * (1 + TIE_BREAK)
        return jnp.where(is_inside, v / volume(table.cell), 0)

    def _bare(self, cell: Array, p2: Array) -> Array:
        safe = jnp.where(p2 > ZERO, p2, 1)
        if self.divergence == "spherical":
            radius = SPHERE * jnp.min(np.array(self.qpts) * jnp.linalg.norm(cell, axis=1))
            cut = (1 - jnp.cos(radius * jnp.sqrt(safe))) / safe
            return 4 * np.pi * jnp.where(p2 > ZERO, cut, radius**2 / 2)
        if self.screening is None:
            return jnp.where(p2 > ZERO, 4 * np.pi / safe, 0)
        scale = 4 * self.screening**2
        return 4 * np.pi * jnp.where(p2 > ZERO, -jnp.expm1(-safe / scale) / safe, 1 / scale)

    def _nearness(self, p2: Array) -> Array:
        """This is so steep that v times one less its share vanishes at p = 0."""
        return jnp.exp(-p2 / self.spacing**2) / (p2 + ZERO) ** 2


def axes_of(grid: Shape, is_half: bool) -> list[np.ndarray]:
    """Return a transform's Miller indices along each axis, shaped to broadcast."""
    x, y, z = (np.rint(np.fft.fftfreq(n) * n).astype(int) for n in grid)
    return list(np.ix_(x, y, np.arange(grid[2] // 2 + 1) if is_half else z))


def wave_vectors(cell: Any, offset: Any, waves: list[Any]) -> list[Any]:
    """Return the three components of p."""
    return [
        sum((n + offset[i]) * row[i] for i, n in enumerate(waves)) for row in reciprocal(cell).T
    ]


def squares(cell: Any, offset: Any, waves: list[Any]) -> Array:
    x, y, z = wave_vectors(cell, offset, waves)
    return x**2 + y**2 + z**2


def _by_parity(table: Any, waves: list[np.ndarray]) -> Array:
    if not waves:
        return table
    even, odd = (_by_parity(own, waves[1:]) for own in table)
    return jnp.where(waves[0] % 2, odd, even)
