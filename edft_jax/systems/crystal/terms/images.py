"""Take away the periodic images along each open axis: E = ½ ∬ ρ(r) w(r − r′) ρ(r′).

ρ is the charge of electrons and ions between the cell's faces, and w is the Coulomb kernel without
those images, less the periodic one. In a cell that is doubled along the open axes, this is a sum
over waves, however much of the cell the charge fills (Hockney, Methods Comput. Phys. 9, 135).

The two kernels differ in their long-range parts alone, erf(r / 2√b) / r, which need few waves.
"""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf

from edft_jax.geometry.stiefel import squared
from edft_jax.support.pytree import pytree, static
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.density_waves import (
    coulomb,
    frequencies,
    grid_vectors,
    multiplicities,
    structure_factor,
)
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.grids import PRODUCT_CUTOFF, default_grid
from edft_jax.systems.crystal.model.boundaries import Boundaries
from edft_jax.systems.crystal.model.lattice import reciprocal, volume
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.terms.term import Term

# In hartree, for the waves. The kernels' short-range parts then end within the vacuum.
CUTOFF = 10.0
# The charge is blurred by a Gaussian that has fallen by exp(−DECAY) at that cutoff.
DECAY = 14
# The rest of b blurs the kernel. With this share, sampling that is just as exact.
KERNEL_SHARE = 0.25
# A wire's periods are added one by one this far on each side, in bohr, and as an integral beyond.
WIRE_REACH, FEWEST_PERIODS = 60.0, 12


class Table(NamedTuple):
    kernel: Array  # w(G) / 2Ω of the doubled cell, times the waves that each G stands for.
    ions: Array
    transforms: list[Array]  # For each axis, from the planes of the density's grid to the waves.


@pytree
class Images(Term):
    name: ClassVar = "images"
    keeps_symmetry: ClassVar = True

    charges: Any
    radii: Any
    blur: Any  # b in exp(−b G²).
    boundaries: Boundaries = static()
    repeats: Shape = static()  # 2 along an open axis, and else 1.
    grid: Shape = static()  # Of the doubled cell.
    periods: int = static()  # Of a wire.

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        structure = model.structure
        if not (open_axes := structure.boundaries.open_axes):
            return None
        repeats, cutoff = (
            1 + np.isin(range(3), open_axes),
            min(CUTOFF, discretisation.density_cutoff),
        )
        grid = default_grid(repeats[:, None] * structure.cell, cutoff / PRODUCT_CUTOFF)
        blur = np.float64(DECAY / (2 * cutoff) / (1 - KERNEL_SHARE))
        period = np.linalg.norm(structure.cell[repeats.argmin()])
        periods = FEWEST_PERIODS * math.ceil(WIRE_REACH / period / FEWEST_PERIODS)
        boundaries = structure.boundaries.without_fields()
        return cls(
            model.charges, structure.radii, blur, boundaries, tuple(repeats.tolist()), grid, periods
        )

    def tabulate(self, geometry: Geometry) -> Table:
        cell = np.array(self.repeats)[:, None] * geometry.cell
        found, millers = (
            self.boundaries.extent(geometry.cell, geometry.positions, self.radii),
            frequencies(self.grid),
        )
        G2 = jnp.sum(grid_vectors(cell, self.grid) ** 2, 0)
        periodic = coulomb(G2) * jnp.exp(-self.blur * G2) - 4 * jnp.pi * self.blur * (G2 == 0)
        # Only the waves that repeat with the cell itself have a periodic kernel.
        shares = (count * (n % count == 0) for n, count in zip(millers, self.repeats, strict=True))
        w = self._open_kernel(cell, G2) - periodic * math.prod(np.ix_(*shares))
        ions = structure_factor(self.charges[None], cell, found.scaled @ geometry.cell, self.grid)
        transforms = []
        for axis, count in enumerate(self.repeats):
            places, above = found.planes(axis, geometry.basis.grid[axis])
            turns = -2j * np.pi * millers[axis][:, None] / count
            transforms.append(jnp.exp(turns * places) * (1 - above + above * np.exp(turns)))
        return Table(w * multiplicities(self.grid) / (2 * volume(cell)), ions[0], transforms)

    def energy(self, table: Table, seen: Observed) -> Array:
        (x, y, z), n = table.transforms, seen.density.sum(0) * seen.voxel_volume
        along_z = lax.complex(n @ z.real.T, n @ z.imag.T)
        electrons = jnp.einsum("ai,bj,ijc->abc", x, y, along_z)
        return jnp.sum(table.kernel * squared(electrons - table.ions))

    def _open_kernel(self, cell: Array, G2: Array) -> Array:
        """Return the transform of the long-range kernel within the doubled cell."""
        if self.repeats.count(2) == 1:
            return _sheet(cell, self.grid, self.repeats.index(2)) * jnp.exp(-self.blur * G2)
        r = jnp.stack(jnp.meshgrid(*map(np.fft.fftfreq, self.grid), indexing="ij"), -1) @ cell
        width = 2 * jnp.sqrt(KERNEL_SHARE * self.blur)
        if 1 in self.repeats:
            values = _wire(r, cell[self.repeats.index(1)], self.periods, width)
        else:
            values = _blurred(r, width)
        transform = jnp.fft.rfftn(values, norm="forward").real * volume(cell)
        return transform * jnp.exp(-(1 - KERNEL_SHARE) * self.blur * G2)


def _blurred(r: Array, width: Array) -> Array:
    """Return the potential of a Gaussian charge."""
    distance = jnp.sqrt(jnp.sum(r**2, -1) + jnp.finfo(r.dtype).eps)
    return erf(distance / width) / distance


def _wire(r: Array, period: Array, count: int, width: Array) -> Array:
    """Return the potential of a row of them, up to a constant, by Euler and Maclaurin's formula."""

    def add(total: Array, n: Array) -> tuple[Array, None]:
        return total + _blurred(r + n * period, width), None

    total, _ = lax.scan(add, jnp.zeros(r.shape[:-1]), jnp.arange(-count, count + 1.0))
    length = jnp.linalg.norm(period)
    for outwards in (period, -period):
        end = r + (count + 0.5) * outwards
        along, distance = end @ outwards / length, jnp.linalg.norm(end, axis=-1)
        total -= jnp.log(along + distance) / length + length / 24 * along / distance**3
    return total


def _sheet(cell: Array, grid: Shape, axis: int) -> Array:
    """Return the transform of 1/r within half the cell's height h of a plane.

    At G = 0 it has the constant that pw.x takes, after Sohier, Calandra and Mauri, Phys. Rev. B 96,
    075448. Only a charged sheet's energy depends on that.
    """
    G, across = grid_vectors(cell, grid), reciprocal(cell)[axis]
    h, G2 = jnp.pi / jnp.linalg.norm(across), jnp.sum(G**2, 0)
    normal = jnp.tensordot(across, G, 1) * (h / jnp.pi)
    on_axis = ~np.delete(np.indices(G2.shape), axis, 0).any(0)
    parallel = jnp.sqrt(jnp.where(on_axis, 1, G2 - normal**2))
    ends = normal / parallel * jnp.sin(normal * h) - jnp.cos(normal * h)
    ends = jnp.where(on_axis, -jnp.cos(normal * h), ends * jnp.exp(-parallel * h))
    return coulomb(G2) * (1 + ends) - jnp.pi * h**2 * (G2 == 0)
