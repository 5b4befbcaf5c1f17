"""Take away the periodic images of a molecule or a sheet: E = (Ω/2) Σ_G w(G) |n(G) − ions(G)|².

w is a Coulomb kernel that ends halfway across the cell, less the periodic one. So the charge must
span under half the cell. For a molecule see Martyna and Tuckerman, J. Chem. Phys. 110, 2810;
for a sheet, Sohier, Calandra and Mauri, Phys. Rev. B 96, 075448.

Within that half, w(r) is harmonic but for the periodic kernel's background. So blurring it by a
Gaussian, which lets the grid hold it, only adds a constant.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf

from edft_jax.geometry.stiefel import squared
from edft_jax.support.pytree import pytree, static
from edft_jax.systems.crystal.basis import reciprocal
from edft_jax.systems.crystal.density_waves import coulomb, multiplicities, structure_factor
from edft_jax.systems.crystal.nearest import distances, grid_points
from edft_jax.systems.crystal.structure import reduction
from edft_jax.systems.crystal.terms.term import Density, Geometry, Setup, Term

# The Gaussian has fallen by exp(−DECAY) at the density's cutoff.
DECAY = 16


class Table(NamedTuple):
    kernel: Array  # Ω w / 2, times the waves that each G stands for.
    ions: Array


@pytree
class Images(Term):
    name: ClassVar = "images"
    keeps_symmetry: ClassVar = True

    charges: Any
    reduction: Any
    blur: Any  # b in exp(−b G²).
    is_sheet: bool = static()

    @classmethod
    def build(cls, setup: Setup) -> "Images | None":
        if (axes := setup.structure.surroundings.periodic_axes) == 3:
            return None
        blur = np.float64(DECAY / (2 * setup.density_cutoff))
        return cls(setup.charges, reduction(setup.structure.cell), blur, axes == 2)

    def tabulate(self, geometry: Geometry) -> Table:
        G2, grid = jnp.sum(geometry.G**2, 0), geometry.basis.grid
        w = _sheet(geometry, G2) if self.is_sheet else self._molecule(geometry, G2)
        w = w * jnp.exp(-self.blur * G2) + 4 * jnp.pi * self.blur * (G2 == 0)
        ions = structure_factor(self.charges[None], geometry.cell, geometry.positions, grid)
        return Table(geometry.volume / 2 * w * multiplicities(grid), ions[0] / geometry.volume)

    def energy(self, table: Table, density: Density, expectation: None) -> Array:
        return jnp.sum(table.kernel * squared(density.coefficients - table.ions))

    def _molecule(self, geometry: Geometry, G2: Array) -> Array:
        """The two kernels differ in their long-range parts alone, erf(r / 2√b) / r."""
        from_origin = partial(distances, reduced=self.reduction @ geometry.cell)
        r = lax.map(from_origin, grid_points(geometry.cell, geometry.basis.grid))
        width = 2 * jnp.sqrt(self.blur)
        truncated = jnp.fft.rfftn(erf(r / width) / r).real * (geometry.volume / r.size)
        periodic = coulomb(G2) * jnp.exp(-self.blur * G2) - 4 * jnp.pi * self.blur * (G2 == 0)
        return truncated - periodic


def _sheet(geometry: Geometry, G2: Array) -> Array:
    """Return −(4π/G²) exp(−G∥ L/2) cos(G⊥ L/2), where L is the distance between sheets."""
    across = reciprocal(geometry.cell)[2]
    length = jnp.linalg.norm(across)
    normal = jnp.tensordot(across / length, geometry.G, 1)
    on_axis = ~np.indices(G2.shape)[:2].any(0)
    parallel = jnp.where(on_axis, 0, jnp.sqrt(jnp.where(on_axis, 1, G2 - normal**2)))
    return -coulomb(G2) * jnp.exp(-parallel * jnp.pi / length) * jnp.cos(normal * jnp.pi / length)
