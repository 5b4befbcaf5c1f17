"""Grounded metal planes beside a slab: the energy of the charges that it induces in them.

This is the effective screening medium of Otani and Sugino, Phys. Rev. B 73, 115407. `images.py`
isolates the slab first, which alone is their bc1. For each wave g along it, a plane at z₁ adds
−(2π/g) exp(−g (2z₁ − z − z′)) to the kernel, and two planes reflect each other too.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import squared
from edft_jax.support.pytree import pytree, static
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.grids import PRODUCT_CUTOFF, default_grid
from edft_jax.systems.crystal.model.boundaries import Boundaries
from edft_jax.systems.crystal.model.lattice import reciprocal
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.terms.term import Term

# In hartree. Shorter waves fall by 1e-8 on their way to a plane 3 bohr off, and back.
CUTOFF = 5.0


class Table(NamedTuple):
    phases: list[Array]  # For each axis along the slab, from the density's grid to the waves.
    # (upper or lower plane, waves..., the grid's planes): how much reaches it. At g = 0 these give
    # the charge and the dipole instead.
    decays: Array
    ions: Array  # The same, summed over the ions.
    kernel: Array  # (2, 2, waves...)


@pytree
class Electrodes(Term):
    name: ClassVar = "electrodes"
    keeps_symmetry: ClassVar = True

    charges: Any
    radii: Any
    boundaries: Boundaries = static()
    counts: tuple[int, ...] = static()  # Of the waves along the slab.

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        structure = model.structure
        if structure.boundaries.esm is None:
            return None
        grid = np.minimum(
            default_grid(structure.cell, CUTOFF / PRODUCT_CUTOFF), discretisation.grid
        )
        counts = (np.delete(grid, structure.boundaries.open_axes) - 1) | 1
        boundaries = structure.boundaries.without_fields()
        return cls(model.charges, structure.radii, boundaries, tuple(counts.tolist()))

    def pull(self, cell: Array, force: Array) -> Array:
        """Return the part of a net force that the metal exerts."""
        if not self.boundaries.has_metal:
            return jnp.zeros(3)
        across = reciprocal(cell)[self.boundaries.open_axes[0]]
        return across * (across @ force) / (across @ across)

    def tabulate(self, geometry: Geometry) -> Table:
        (axis,), esm, grid = self.boundaries.open_axes, self.boundaries.esm, geometry.basis.grid
        assert esm is not None
        found = self.boundaries.extent(geometry.cell, geometry.positions, self.radii)
        along, height = np.delete(range(3), axis), found.heights[axis]
        millers = [np.arange(n) - n // 2 for n in self.counts]
        turns = 2 * np.pi * np.stack(np.meshgrid(*millers, indexing="ij"), -1)
        # The waves lie in the slab's plane, to which the third cell vector need not be normal.
        plane, is_flat = geometry.cell[along], np.asarray(~turns.any(-1))
        vectors = turns @ jnp.linalg.solve(plane @ plane.T, plane)
        g, half = jnp.sqrt(jnp.sum(vectors**2, -1) + is_flat), height / 2 + esm.gap

        def decays(places: Array) -> Array:
            z = (places - esm.face - 0.5) * height
            distances = jnp.maximum(half - jnp.stack([z, -z]), 0)[:, None, None]
            exponents = (
                g[..., None] * distances + 1j * (vectors @ geometry.cell[axis])[..., None] * places
            )
            flat = jnp.stack([jnp.ones_like(z), z])[:, None, None]
            return jnp.where(is_flat[..., None], flat, jnp.exp(-exponents))

        sites = self.charges * jnp.exp(-1j * turns @ found.scaled[:, along].T)
        places, above = found.planes(axis, grid[axis])
        return Table(
            [
                jnp.exp(-2j * np.pi * np.outer(n, range(grid[a])) / grid[a])
                for n, a in zip(millers, along, strict=True)
            ],
            decays(places) * (1 - above) + decays(places + 1) * above,
            jnp.sum(sites * decays(found.scaled[:, axis]), -1),
            _kernel(esm.kind, g, is_flat, half, height) * height / (2 * geometry.volume),
        )

    def energy(self, table: Table, seen: Observed) -> Array:
        n = jnp.moveaxis(seen.density.sum(0), self.boundaries.open_axes[0], -1) * seen.voxel_volume
        waves = jnp.einsum("ai,bj,ijz->abz", *table.phases, n)
        q = table.ions - jnp.sum(table.decays * waves, -1)
        across = 2 * table.kernel[0, 1] * (q[0] * q[1].conj()).real
        return jnp.sum(
            table.kernel[0, 0] * squared(q[0]) + table.kernel[1, 1] * squared(q[1]) + across
        )


def _kernel(kind: str, g: Array, is_flat: np.ndarray, half: Array, height: Array) -> Array:
    """`half` is the distance from the middle of the cell to a plane."""
    waves, flat = jnp.zeros((2, 2, *g.shape)), jnp.zeros((2, 2))
    if kind == "bc3":
        waves, flat = waves.at[0, 0].set(-1 / g), jnp.array([[2 * half, -1], [-1, 0]])
    if kind == "bc2":
        crossing, one = jnp.exp(-2 * g * half), jnp.ones_like(g)
        waves = jnp.array([[-one, crossing], [crossing, -one]]) / (g * (1 - crossing**2))
        flat = jnp.array([[half, 0], [0, -1 / half]])
    # The isolated sheet's kernel has this constant beside −2π |z − z′|.
    flat = flat.at[0, 0].add(-height / 4)
    return 2 * np.pi * jnp.where(is_flat, flat[..., None, None], waves)
