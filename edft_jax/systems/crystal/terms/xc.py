"""Exchange and correlation: E = ∫ e(n↑, n↓, ∇n↑, ∇n↓), summed on the grid.

With a nonlinear core correction, each spin also holds half of the atoms' frozen core density.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.basis import DensityWaves, structure_factor
from edft_jax.systems.crystal.pseudopotentials.interface import Radial
from edft_jax.systems.crystal.terms.term import GRID_AXES, Density, Geometry, Setup, Term
from edft_jax.systems.xc.functional import Functional, find_functional


@pytree
class Cores:
    """The atoms' core densities."""

    members: Any  # (species that have a core, atoms)
    radials: tuple[Radial, ...]
    waves: DensityWaves

    def spectrum(self, geometry: Geometry) -> Array:
        """Return the unscaled FFT."""
        G2, grid = jnp.sum(geometry.G**2, 0), geometry.basis.grid
        forms = jnp.stack([radial(G2)[..., 0] for radial in self.radials])
        sites = structure_factor(self.members, geometry.cell, geometry.positions, grid)
        return jnp.sum(forms * sites, 0) * (self.waves.inside(grid) * G2.size / geometry.volume)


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
        found = [potential.core(setup.density_cutoff) for potential in setup.potentials]
        if not (radials := tuple(core for core in found if core is not None)):
            return cls(setup.functional)
        members = setup.structure.members[[core is not None for core in found]]
        return cls(setup.functional, Cores(members, radials, setup.density_waves))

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
        return density.voxel_volume * jnp.sum(signed_energy(self.functional, values, gradient))


def signed_energy(functional: Functional, density: Array, gradient: Array | None) -> Array:
    """Return the energy per volume, for a density that may dip below zero.

    A core or an augmentation charge rings once it is cut off in reciprocal space. As in pw.x, the
    energy is then minus that of the absolute density; with spin, in the LDA. Each spin's dip counts
    by itself, since clipping the polarisation would leave kinks that stall the search.
    """
    if len(density) == 1:
        sign = jnp.where(density[0] < 0, -1, 1)
        return sign * functional(sign * density, gradient)
    above, below = jnp.where(density < 0, 0, density), jnp.where(density < 0, -density, 0)
    return functional(above, gradient) - find_functional("lda")(2 * below[None]).mean(0)
