"""Exchange and correlation: E = ∫ e(n↑, n↓, ∇n↑, ∇n↓, τ↑, τ↓), summed on the grid.

With a nonlinear core correction, each spin also holds half of the atoms' frozen core density, and
of its τ. A van der Waals functional adds a non-local part.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.support.pytree import pytree, replace
from edft_jax.systems.crystal.basis.density_waves import (
    DensityWaves,
    multiplicities,
    shift_phases,
    structure_factor,
    to_grid,
    to_waves,
)
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.quadrature import integral
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.spin import PAULI
from edft_jax.systems.crystal.observables.kinetic_density import KineticDensity
from edft_jax.systems.crystal.observables.observable import Geometry, Observable, Observed
from edft_jax.systems.crystal.pseudopotentials.interface import Radial
from edft_jax.systems.crystal.terms.holes import linear_in_holes
from edft_jax.systems.crystal.terms.term import Term
from edft_jax.systems.crystal.terms.van_der_waals import Blocks, VanDerWaals
from edft_jax.systems.xc.functional import Functional, find_functional
from edft_jax.systems.xc.noncollinear import local_sigmas, local_spins


@pytree
class Cores:
    """The densities of the atoms' cores, or their τ."""

    members: Any  # (species that have a core, atoms)
    radials: tuple[Radial, ...]
    waves: DensityWaves

    @classmethod
    def build(cls, found: list[Radial | None], discretisation: Discretisation) -> Self | None:
        members = discretisation.structure.members[[own is not None for own in found]]
        radials = tuple(own for own in found if own is not None)
        return cls(members, radials, discretisation.density_waves) if radials else None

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
    core_tau: Array | None
    # With a space group, one point of each orbit is enough: its index, and the orbit's size.
    orbits: tuple[Array, Array] | None
    phases: Array | None  # To the grid of the orbits, if that is offset.
    blocks: Blocks | None


@pytree
class ExchangeCorrelation(Term):
    name: ClassVar = "xc"
    keeps_symmetry: ClassVar = True

    functional: Functional
    cores: Cores | None = None
    core_taus: Cores | None = None
    van_der_waals: VanDerWaals | None = None

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self:
        functional, kernel = model.functional, model.functional.kernel
        cutoff, with_tau = discretisation.density_cutoff, model.potentials * functional.uses_tau
        return cls(
            functional,
            Cores.build([own.core(cutoff) for own in model.potentials], discretisation),
            Cores.build([own.core_tau(cutoff) for own in with_tau], discretisation)
            if with_tau
            else None,
            None if kernel is None else VanDerWaals.build(kernel, discretisation),
        )

    @property
    def reads(self) -> tuple[type[Observable], ...]:  # type: ignore[override]
        return (KineticDensity,) if self.functional.uses_tau else ()

    def for_start(self) -> Self:
        """Overlapping atoms have no τ, and PBE is as good a guess as any."""
        if self.functional.uses_tau or self.functional.exact or self.van_der_waals is not None:
            own = find_functional("pbe" if self.functional.uses_gradient else "lda")
            return replace(self, functional=own, van_der_waals=None)
        return self

    def for_model(self) -> Self:
        return replace(self, functional=self.functional.semilocal())

    def tabulate(self, geometry: Geometry) -> Table:
        grid, group = geometry.basis.grid, geometry.symmetry
        G = geometry.G * (multiplicities(grid) > 0) if self.functional.uses_gradient else None
        orbits = None if group is None else (group.first_points, group.orbit_sizes)
        offset = None if group is None else group.offset
        phases = None if offset is None else shift_phases(offset, grid)
        blocks = None if self.van_der_waals is None else self.van_der_waals.tabulate(geometry)
        spectra = [
            None if own is None else own.spectrum(geometry) * (1 if phases is None else phases)
            for own in (self.cores, self.core_taus)
        ]
        core, core_tau = jax.tree.map(lambda own: to_grid(own, grid), spectra)
        return Table(G, core, spectra[0], core_tau, orbits, phases, blocks)

    def energy(self, table: Table, seen: Observed) -> Array:
        def at_points(field: Array) -> Array:
            flat = field.reshape(*field.shape[:-3], -1)
            return flat if table.orbits is None else flat[..., table.orbits[0]]

        values, spectra, grid = seen.fields, seen.spectra, seen.fields.shape[1:]
        if table.phases is not None:
            values = to_grid(spectra := spectra * table.phases, grid)
        values, gradient, tau = with_core(values, table.core), None, None
        if table.G is not None:
            n = with_core(spectra, table.core_spectrum)[:, None]
            gradient = to_grid(lax.complex(-table.G * n.imag, table.G * n.real), grid)
        if self.functional.uses_tau:
            tau = seen.expectations[KineticDensity.name]
            tau = tau if table.phases is None else to_grid(to_waves(tau) * table.phases, grid)
            tau = with_core(tau, table.core_tau)
        if gradient is not None:
            values, gradient, tau = linear_in_holes((values, gradient, tau), n[:, 0], table.G)
        points = jax.tree.map(at_points, (values, gradient, tau))
        weights = jnp.ones(points[0].shape[1]) if table.orbits is None else table.orbits[1]
        total = seen.voxel_volume * integral(_integrand, self.functional, points, weights)
        if self.van_der_waals is None:
            return total
        assert table.blocks is not None and gradient is not None
        return total + self.van_der_waals.energy(table.blocks, values, gradient, seen.voxel_volume)


def with_core(fields: Array, core: Array | None) -> Array:
    """Add an unpolarised density."""
    if core is None:
        return fields
    return fields.at[0].add(core) if len(fields) == len(PAULI) else fields + core / len(fields)


def _integrand(functional: Functional, point: tuple[Array, Array | None, Array | None]) -> Array:
    return signed_energy(functional, *point)


def signed_energy(
    functional: Functional, density: Array, gradient: Array | None, tau: Array | None = None
) -> Array:
    """Return the energy per volume, for a density that may dip below zero.

    A core or an augmentation charge rings once it is cut off in reciprocal space. As in pw.x, the
    energy is then minus that of the absolute density; with spin, in the LDA. Each spin's dip counts
    by itself, since clipping the polarisation would leave kinks that stall the search.
    """
    if len(density) == 1:
        sign = jnp.where(density[0] < 0, -1, 1)
        return sign * functional(sign * density, gradient, tau)
    spins = local_spins(density) if len(density) == len(PAULI) else density
    above, below = jnp.where(spins < 0, 0, spins), jnp.where(spins < 0, -spins, 0)
    dips = find_functional("lda")(2 * below[None]).mean(0)
    if spins is density or gradient is None or not functional.uses_gradient:
        return functional(above, gradient, tau) - dips
    sigmas, weights = local_sigmas(density, gradient)
    both = jnp.stack([above, above], 1).reshape(2, -1), sigmas.swapaxes(0, 1).reshape(3, -1)
    return jnp.sum(weights * functional.at(*both).reshape(weights.shape), 0) - dips
