"""The augmentation charge: n(G) = (1/Ω) Σₐ exp(−i G·Rₐ) Σ ρ_ij Q_ij(G), within the density cutoff.

ρ_ij = Σ w f ⟨p_i|ψ⟩⟨ψ|p_j⟩ is an atom's occupancy matrix. The sum is taken a plane of the grid at
a time, so that Q_ij(G), with its hundreds of components, is never stored.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from edft_jax.support.pytree import pytree, static
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.augmentation.overlap import Overlap, make_overlap
from edft_jax.systems.crystal.basis import DensityWaves, frequencies, reciprocal
from edft_jax.systems.crystal.centred import AtomCentred, centre
from edft_jax.systems.crystal.harmonics import polynomials
from edft_jax.systems.crystal.pseudopotentials.interface import Radial
from edft_jax.systems.crystal.sites import SiteSymmetry, site_matrices, site_symmetry
from edft_jax.systems.crystal.terms.term import GRID_AXES, Geometry, Setup


@pytree
class Species:
    """The atoms of one species, with the fields of their `Augmentation`."""

    atoms: Any
    free: Any
    q: Any
    radials: Radial
    charge_radials: Radial
    couplings: Any
    momenta: tuple[int, ...] = static()
    charge_momenta: tuple[int, ...] = static()  # Ascending.


class Planes(NamedTuple):
    """One species' tables for each plane of the half grid that a real FFT takes."""

    radials: Array  # (planes, functions, points), over Ω, and zero past the cutoff.
    phases: Array  # (planes, atoms): exp(−i G·R) at each plane's origin.


class Table(NamedTuple):
    overlap: Overlap
    origins: Array  # (planes, 3)
    in_plane: Array  # (3, points): G less its plane's origin.
    phases: list[Array]  # (atoms, points)
    planes: list[Planes]
    groups: list[SiteSymmetry | None]


@pytree
class AugmentedAtoms:
    """All of a crystal's ultrasoft and PAW atoms. Their projectors come species by species."""

    species: tuple[Species, ...]
    columns: AtomCentred
    waves: DensityWaves

    def tabulate(self, geometry: Geometry) -> Table:
        P = geometry.functions(self.columns, [kind.radials for kind in self.species])
        q = block_diag(*(jnp.kron(jnp.eye(len(kind.atoms)), kind.q) for kind in self.species))
        grid, vectors = geometry.basis.grid, reciprocal(geometry.cell)
        x, y, z = frequencies(grid)
        y, z = np.meshgrid(y, abs(z[: len(z) // 2 + 1]), indexing="ij")
        origins, in_plane = (
            x[:, None] * vectors[0],
            vectors[1:].T @ np.stack([y.ravel(), z.ravel()]),
        )
        scales = self.waves.inside(grid)[..., : z.shape[1]].reshape(len(x), -1) / geometry.volume

        @partial(jax.checkpoint, prevent_cse=False)
        def radials(plane: tuple[Array, Array]) -> list[Array]:
            origin, scale = plane
            G2 = jnp.sum((origin[:, None] + in_plane) ** 2, 0)
            return [kind.charge_radials(G2).T * scale for kind in self.species]

        sites = [geometry.positions[kind.atoms] for kind in self.species]
        pairs = zip(lax.map(radials, (origins, scales)), sites, strict=True)
        return Table(
            make_overlap(P, q),
            origins,
            in_plane,
            [jnp.exp(-1j * (R @ in_plane)) for R in sites],
            [Planes(values, jnp.exp(-1j * (origins @ R.T))) for values, R in pairs],
            [site_symmetry(geometry.symmetry, kind.atoms, kind.momenta) for kind in self.species],
        )

    def occupancies(self, projections: Array, occupations: Array, spins: int) -> list[Array]:
        """Return ρ for each species, `(spins, atoms, columns, columns)`, from P†ψ and w f."""
        ends = np.cumsum([len(kind.atoms) * len(kind.q) for kind in self.species])
        pairs = zip(self.species, jnp.split(projections, ends[:-1], -2), strict=True)
        return [site_matrices(own, occupations, spins, len(kind.atoms)) for kind, own in pairs]

    def free_occupancies(self, shares: Array) -> list[Array]:
        """Return ρ for free atoms, of whose electrons each spin has `(spins, atoms)`."""
        return [shares[:, kind.atoms, None, None] * jnp.diag(kind.free) for kind in self.species]

    def charge(self, table: Table, occupancies: Sequence[Array], grid: Shape) -> Array:
        """Return electrons per bohr³, `(spins, grid...)`."""
        highest = max(kind.charge_momenta[-1] for kind in self.species)
        pairs = zip(self.species, occupancies, strict=True)
        amplitudes = [jnp.tensordot(rho, kind.couplings) for kind, rho in pairs]

        @partial(jax.checkpoint, prevent_cse=False)
        def in_plane(plane: tuple[Array, list[Planes]]) -> Array:
            origin, tables = plane
            x, y, z = origin[:, None] + table.in_plane
            # Or XLA would work each polynomial out again for every radial function.
            Y = lax.optimization_barrier(jnp.stack(polynomials(x, y, z, highest)))
            parts = zip(self.species, amplitudes, tables, table.phases, strict=True)
            by_species = [
                jnp.sum(_forms(kind, c, own.radials, Y) * (own.phases[:, None] * phases), 1)
                for kind, c, own, phases in parts
            ]
            return reduce(jnp.add, by_species)

        spectrum = lax.map(in_plane, (table.origins, table.planes)).swapaxes(0, 1)
        spectrum = spectrum.reshape(len(spectrum), *grid[:2], -1)
        return jnp.fft.irfftn(spectrum, grid, GRID_AXES) * math.prod(grid)


def augmented_atoms(setup: Setup) -> AugmentedAtoms | None:
    """Gather the species that are not norm-conserving, if there are any."""
    structure, species = setup.structure, []
    for kind, own in setup.augmentations.items():
        atoms = np.flatnonzero(structure.species == kind)
        arrays = own.free, own.q, own.radials, own.charge_radials, own.couplings
        species.append(Species(atoms, *arrays, tuple(own.momenta), tuple(own.charge_momenta)))
    if not species:
        return None
    atoms = np.concatenate([kind.atoms for kind in species])
    kinds = np.repeat(range(len(species)), [len(kind.atoms) for kind in species])
    columns = centre([kind.momenta for kind in species], kinds, atoms)
    return AugmentedAtoms(tuple(species), columns, setup.density_waves)


def _forms(kind: Species, amplitudes: Array, radials: Array, Y: Array) -> Array:
    """Return Σ amplitude (−i)ᴸ radial(G) Gᴸ Y_LM(G), `(spins, atoms, points)`, by real products."""
    parts: list[Any] = [jnp.zeros((*amplitudes.shape[:2], Y.shape[1]))] * 2
    function = column = 0
    for L, members in itertools.groupby(kind.charge_momenta):
        count = len(list(members))
        shapes = radials[function : function + count, None] * Y[L**2 : (L + 1) ** 2]
        shapes = shapes.reshape(-1, Y.shape[1])
        sign = (1, -1, -1, 1)[L % 4]
        parts[L % 2] += (sign * amplitudes[..., column : column + len(shapes)]) @ shapes
        function, column = function + count, column + len(shapes)
    return lax.complex(*parts)
