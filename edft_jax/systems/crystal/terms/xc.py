"""Exchange and correlation: E = ∫ e(n↑, n↓, ∇n↑, ∇n↓), summed on the grid.

With a nonlinear core correction, each spin also holds half of the atoms' frozen core density.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.basis import TIE_BREAK, grid_vectors, structure_factor
from edft_jax.systems.crystal.pseudopotentials.interface import Radial
from edft_jax.systems.crystal.terms.term import GRID_AXES, Density, Geometry, Setup, Term
from edft_jax.systems.xc.functional import Functional


@pytree
class Cores:
    """The core densities, in the waves that the valence density has in the cell of the set-up.

    The corners of the grid are left out, since the space group does not map them onto each other.
    """

    members: Any  # (species that have a core, atoms)
    radials: tuple[Radial, ...]
    cell: Any
    largest_G2: Any

    def spectrum(self, geometry: Geometry) -> Array:
        """Return the unscaled FFT."""
        G2, grid = jnp.sum(geometry.G**2, 0), geometry.basis.grid
        forms = jnp.stack([radial(G2)[..., 0] for radial in self.radials])
        sites = structure_factor(self.members, geometry.cell, geometry.positions, grid)
        inside = jnp.sum(grid_vectors(self.cell, grid) ** 2, 0) <= self.largest_G2
        return jnp.sum(forms * sites, 0) * (inside * G2.size / geometry.volume)


class Table(NamedTuple):
    G: Array | None
    core: Array | None
    core_spectrum: Array | None


@pytree
class ExchangeCorrelation(Term):
    name: ClassVar = "xc"
    keeps_symmetry: ClassVar = True

    functional: Functional
    cores: Cores | None = None

    @classmethod
    def build(cls, setup: Setup) -> "ExchangeCorrelation":
        found = [potential.core(setup.cutoff) for potential in setup.potentials]
        if not (radials := tuple(core for core in found if core is not None)):
            return cls(setup.functional)
        members = setup.structure.members[[core is not None for core in found]]
        largest_G2 = np.float64(8 * setup.cutoff * (1 + TIE_BREAK))
        return cls(setup.functional, Cores(members, radials, setup.structure.cell, largest_G2))

    def tabulate(self, geometry: Geometry) -> Table:
        G = geometry.G if self.functional.uses_gradient else None
        if self.cores is None:
            return Table(G, None, None)
        spectrum = self.cores.spectrum(geometry)
        return Table(G, jnp.fft.ifftn(spectrum).real, spectrum)

    def energy(self, table: Table, density: Density, expectation: None) -> Array:
        def with_core(valence: Array, core: Array | None) -> Array:
            return valence if core is None else valence + core / len(valence)

        gradient = None
        if table.G is not None:
            spectra = with_core(density.spectra, table.core_spectrum)
            gradient = jnp.fft.ifftn(1j * table.G * spectra[:, None], axes=GRID_AXES).real
        values = with_core(density.values, table.core)
        return density.voxel_volume * jnp.sum(self.functional(values, gradient))
