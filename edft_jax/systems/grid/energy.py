"""The paper's model energy, for spinless electrons and nuclei in the unit box.

E = tr(X†(−L/2)X diag f) + v·n + ½ n·Vn   eq. (32), less its entropy
n = |X|² f                                eq. (33)
v = −Σ Z / (|r − R| + α)                  eq. (35)
V = 1 / (|r − r′| + α)                    eq. (36)
"""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import squared
from edft_jax.problem.energy import SystemEnergy, Traits
from edft_jax.programs.program import program
from edft_jax.support.pytree import pytree
from edft_jax.support.rounding import FEW_ULPS, eps
from edft_jax.systems.fft_sizes import quick_size
from edft_jax.systems.grid import box

# The paper's regularisation of the Coulomb potential.
ALPHA = 0.05
# An orbital's level rises by about this as it fills: V is of order 1 across the unit box.
WIDTH = 1.0


@pytree
class GridEnergy(SystemEnergy):
    """The model's energy. Rows of X are the grid's points, in C order."""

    traits: ClassVar = Traits(density_matrix_only=True, default_method="density-model")

    potential: Array  # v, with one axis a dimension.
    interaction: Array  # The spectrum of V on the padded grid, weighted for Parseval's sum.

    def __call__(self, X: Array, f: Array) -> Array:
        density = self.density(X, f)
        kinetic = box.kinetic_energies(X, density.shape) @ f
        return kinetic + jnp.vdot(self.potential, density) + self.hartree(density)

    def density(self, X: Array, f: Array) -> Array:
        """Return n, the charge at each point."""
        return (squared(X) @ f).reshape(self.potential.shape)

    def hartree(self, density: Array) -> Array:
        """Return ½ n·Vn. Padding with zeros keeps the periodic images apart."""
        size = _padded(len(density))
        spectrum = jnp.fft.rfft(density, size)
        for axis in range(density.ndim - 1):
            spectrum = jnp.fft.fft(spectrum, size, axis)
        return jnp.sum(self.interaction * squared(spectrum)) / 2


def _padded(points: int) -> int:
    return 2 * quick_size(points)


@functools.lru_cache(maxsize=2)
def discretisation(shape: tuple[int, ...], n: int) -> tuple[Any, float, box.BoxPreconditioner]:
    """Return what depends on the grid alone: V's spectrum, its mean over all pairs, and K."""
    real = jax.dtypes.canonicalize_dtype(float)
    size = _padded(shape[0])
    offsets = np.fft.fftfreq(size) * size / (shape[0] + 1)
    distance = np.sqrt(functools.reduce(np.add.outer, [offsets**2] * len(shape)))
    interaction = np.fft.rfftn(1 / (distance + ALPHA)).real / distance.size
    interaction[..., 1:-1] *= 2  # These stand for their mirror images too.
    uniform = np.fft.rfftn(np.full(shape, 1 / math.prod(shape)), distance.shape, range(len(shape)))

    energies = box.mode_energies(shape)
    top = np.partition(energies, n - 1, axis=None)[n - 1]
    arrays: list[Any] = [np.asarray(x, real) for x in (energies, top, 0, WIDTH)]
    mean = float(np.sum(interaction * abs(uniform) ** 2))
    return interaction.astype(real), mean, box.BoxPreconditioner(*arrays)


@program(static=("shape",))
def external_potential(
    charges: Array, positions: Array, shape: tuple[int, ...], repulsion: Array
) -> tuple[Array, Array]:
    """Return v, and its mean together with the electrons' mean repulsion."""
    axes = jnp.meshgrid(*[box.coordinates(shape[0])] * len(shape), indexing="ij", sparse=True)
    squares: Any = sum((axis[..., None] - positions[:, i]) ** 2 for i, axis in enumerate(axes))
    # A nucleus on a grid point sits on a cusp; its slope there is taken as 0, the mean of both.
    on_point = squares < (FEW_ULPS / 2 * eps(squares)) ** 2
    distance = jnp.where(on_point, 0, jnp.sqrt(jnp.where(on_point, 1, squares)))
    potential = -jnp.sum(charges / (distance + ALPHA), -1)
    return potential, jax.lax.stop_gradient(potential.mean() + repulsion)
