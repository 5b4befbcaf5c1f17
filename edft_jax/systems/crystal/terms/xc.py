"""Exchange and correlation: E = ∫ e(n↑, n↓, ∇n↑, ∇n↓), summed on the grid.

With a nonlinear core correction, each spin also holds half of the atoms' frozen core density.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.basis.density_waves import (
    DensityWaves,
    multiplicities,
    shift_phases,
    structure_factor,
    to_grid,
)
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.quadrature import integral
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.pseudopotentials.interface import Radial
from edft_jax.systems.crystal.terms.term import Term
from edft_jax.systems.xc.functional import Functional, find_functional


@pytree
class Cores:
    """The atoms' core densities."""

    members: Any  # (species that have a core, atoms)
    radials: tuple[Radial, ...]
    waves: DensityWaves

    def spectrum(self, geometry: Geometry) -> Array:
        """Return n(G)."""
        G2, grid = jnp.sum(geometry.G**2, 0), geometry.basis.grid
        forms = jnp.stack([radial(G2)[..., 0] for radial in self.radials])
        sites = structure_factor(self.members, geometry.cell, geometry.positions, grid)
        return jnp.sum(forms * sites, 0) * (self.waves.inside(grid) / geometry.volume)


class Table(NamedTuple):
    G: Array | None
    core: Array | None
    core_spectrum: Array | None
    # With a space group, one point of each orbit is enough: its index, and the orbit's size.
    orbits: tuple[Array, Array] | None
    phases: Array | None  # To the grid of the orbits, if that is offset.


@pytree
class ExchangeCorrelation(Term):
    name: ClassVar = "xc"
    keeps_symmetry: ClassVar = True

    functional: Functional
    cores: Cores | None = None

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self:
        found = [potential.core(discretisation.density_cutoff) for potential in model.potentials]
        if not (radials := tuple(core for core in found if core is not None)):
            return cls(model.functional)
        members = model.structure.members[[core is not None for core in found]]
        return cls(model.functional, Cores(members, radials, discretisation.density_waves))

    def tabulate(self, geometry: Geometry) -> Table:
        grid, group = geometry.basis.grid, geometry.symmetry
        G = geometry.G * (multiplicities(grid) > 0) if self.functional.uses_gradient else None
        orbits = None if group is None else (group.first_points, group.orbit_sizes)
        offset = None if group is None else group.offset
        phases = None if offset is None else shift_phases(offset, grid)
        if self.cores is None:
            return Table(G, None, None, orbits, phases)
        spectrum = self.cores.spectrum(geometry) * (1 if phases is None else phases)
        return Table(G, to_grid(spectrum, grid), spectrum, orbits, phases)

    def energy(self, table: Table, seen: Observed) -> Array:
        def with_core(valence: Array, core: Array | None) -> Array:
            return valence if core is None else valence + core / len(valence)

        def at_points(field: Array) -> Array:
            flat = field.reshape(*field.shape[:-3], -1)
            return flat if table.orbits is None else flat[..., table.orbits[0]]

        values, spectra, grid = seen.density, seen.spectra, seen.density.shape[1:]
        if table.phases is not None:
            values = to_grid(spectra := spectra * table.phases, grid)
        values, gradient = at_points(with_core(values, table.core)), None
        if table.G is not None:
            n = with_core(spectra, table.core_spectrum)[:, None]
            iGn = lax.complex(-table.G * n.imag, table.G * n.real)
            gradient = at_points(to_grid(iGn, grid))
        weights = jnp.ones(values.shape[1]) if table.orbits is None else table.orbits[1]
        total = integral(_integrand, self.functional, (values, gradient), weights)
        return seen.voxel_volume * total


def _integrand(functional: Functional, point: tuple[Array, Array | None]) -> Array:
    return signed_energy(functional, *point)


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
