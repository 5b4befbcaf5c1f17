"""The non-local part of correlation: E = (Ω/2) Σ_G θ(G)† φ(|G|) θ(G), with θₐ = w pₐ(q).

The pₐ interpolate in q; see `xc/kernels.py`. φ is a matrix for each wave, too many to store. So the
waves are sorted into blocks, each within one interval of φ's spline, where it is four matrices.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.support.pytree import pytree, static
from edft_jax.systems.crystal.basis.density_waves import DensityWaves, multiplicities, to_waves
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.quadrature import sum_of_chunks
from edft_jax.systems.crystal.basis.transforms.batches import move_rows_unfused
from edft_jax.systems.crystal.model.deformation import MOST_STRETCH
from edft_jax.systems.crystal.observables.observable import Geometry
from edft_jax.systems.xc.functional import libxc_arguments
from edft_jax.systems.xc.kernels import KERNELS, WAVE_STEP, splines

# A sphere of waves fills no more than this share of a grid that holds it.
SPHERE = math.pi / 6
# The fewest and the most waves in a block, and about as many as are worked on at once.
BLOCK, CHUNK = (8, 128), 1024


class Blocks(NamedTuple):
    sources: Array  # The wave at each place of the blocks, and the place of each wave.
    slots: Array
    intervals: Array  # (chunks, blocks)
    powers: Array  # (chunks, blocks, waves, 4): of the place within the interval, with its weight.


@pytree
class VanDerWaals:
    shares: Any
    phi: Any
    waves: DensityWaves
    kernel: str = static()
    shape: tuple[int, ...] = static()  # Chunks, the blocks of one, and their waves.

    @classmethod
    def build(cls, kernel: str, discretisation: Discretisation) -> Self:
        shares, phi = splines(KERNELS[kernel].phi, KERNELS[kernel].mesh)
        phi = phi[
            : math.ceil(MOST_STRETCH * (2 * discretisation.density_cutoff) ** 0.5 / WAVE_STEP)
        ]
        inside = discretisation.density_waves.inside(discretisation.grid)
        count = max(int(inside.sum()), math.ceil(SPHERE * inside.size))
        size = int(np.clip(2 ** round(math.log2(count / len(phi) / 4)), *BLOCK))
        # Each interval may leave one block unfilled.
        shape = math.ceil((count + size * len(phi)) / CHUNK), CHUNK // size, size
        return cls(shares, phi, discretisation.density_waves, kernel, shape)

    def tabulate(self, geometry: Geometry) -> Blocks:
        grid, last, size = geometry.basis.grid, len(self.phi), self.shape[-1]
        G2, places = jnp.sum(geometry.G**2, 0).ravel(), math.prod(self.shape)
        k = jnp.minimum(jnp.sqrt(jnp.where(G2 > 0, G2, 1)) * (G2 > 0) / WAVE_STEP, last - 0.5)
        own = jnp.where(jnp.ravel(self.waves.inside(grid)), k.astype(np.int32), last)
        ascending, order = lax.sort_key_val(own, waves := jnp.arange(len(k), dtype=np.int32))
        firsts = jnp.searchsorted(ascending, jnp.arange(last + 1))
        ends = jnp.cumsum(-(-jnp.diff(firsts) // size))
        moves = size * jnp.pad(ends, (1, 0)) - firsts
        to = jnp.where(ascending < last, waves + moves[ascending], places).astype(np.int32)
        sources = jnp.full(places, len(k), np.int32).at[to].set(order, mode="drop")
        intervals = jnp.searchsorted(ends, jnp.arange(places // size), "right").clip(max=last - 1)
        weights = geometry.volume / 2 * jnp.ravel(multiplicities(grid))
        powers = jnp.stack([weights * (k - own) ** power for power in range(4)], 1)
        slots = waves.at[order].set(to)
        powers = move_rows_unfused(powers, sources, slots).reshape(*self.shape, 4)
        return Blocks(sources, slots, intervals.reshape(self.shape[:2]), powers)

    def energy(self, table: Blocks, density: Array, gradient: Array, voxel_volume: Array) -> Array:
        kernel, grid = KERNELS[self.kernel], density.shape[1:]
        w, q = kernel.local(*libxc_arguments(jnp.maximum(density, 0), gradient))
        mesh = np.array(kernel.mesh)
        below = jnp.searchsorted(mesh[1:-1], q, method="compare_all")
        t = (q - jnp.take(mesh, below)) / jnp.take(np.diff(mesh), below)
        w, t, below = lax.optimization_barrier((w, t, below))
        a, b, c, d = (jnp.take(own, below, 1, mode="clip") for own in self.shares)
        theta = to_waves((w * (a + t * (b + t * (c + t * d)))).reshape(-1, *grid))
        rows = move_rows_unfused(theta.reshape(len(mesh), -1).T, table.sources, table.slots)
        chunks = rows.reshape(*self.shape, -1), table.intervals, table.powers
        return (
            sum_of_chunks(_of_blocks, self.phi, chunks) + kernel.beta * voxel_volume * density.sum()
        )


def _of_blocks(phi: Array, chunk: tuple[Array, Array, Array]) -> Array:
    theta, intervals, powers = chunk
    parts, powers = jnp.concatenate([theta.real, theta.imag], 1), jnp.tile(powers, (1, 2, 1))
    products = parts @ phi[intervals].reshape(len(parts), parts.shape[-1], -1)
    by_power = jnp.split(products, 4, -1)
    return jnp.sum(parts * sum(powers[..., [n]] * own for n, own in enumerate(by_power)))
