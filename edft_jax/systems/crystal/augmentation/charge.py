"""The augmentation charge: n(G) = (1/Ω) Σₐ exp(−i G·Rₐ) Σ ρ_ij Q_ij(G), within the density cutoff.

ρ_ij = Σ w f ⟨p_i|ψ⟩⟨ψ|p_j⟩ is an atom's occupancy matrix. The sum is taken a chunk of waves at a
time, so that Q_ij(G), with its hundreds of components, is never stored.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from edft_jax.sharding.axes import Split
from edft_jax.sharding.kernels import locally, replicate
from edft_jax.sharding.mesh import EVERY
from edft_jax.support.platform import by_platform
from edft_jax.support.pytree import pytree, replace, static
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.augmentation.overlap import Overlap, make_overlap
from edft_jax.systems.crystal.augmentation.stars import Stars, find_stars
from edft_jax.systems.crystal.basis.centred import AtomCentred
from edft_jax.systems.crystal.basis.density_waves import frequencies, to_grid
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.harmonics import by_column, polynomials, solid_harmonics
from edft_jax.systems.crystal.basis.spinors import SpinorFunctions, spinor_harmonics
from edft_jax.systems.crystal.model.lattice import reciprocal
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.observables.observable import Geometry
from edft_jax.systems.crystal.pseudopotentials.interface import Radial
from edft_jax.systems.crystal.symmetry.group import Symmetry
from edft_jax.systems.crystal.symmetry.sites import (
    SiteSymmetry,
    site_matrices,
    site_symmetry,
    spinor_site_matrices,
)

# The chunks of waves that an accelerator takes at once.
ACCELERATOR_CHUNKS = 128

ByChunk = Annotated[Array, Split((EVERY, None, None))]  # (chunks, anything, waves)


@pytree
class AugmentedSpecies:
    """The atoms of one species, with the fields of their `Augmentation`."""

    atoms: Any
    free: Any
    q: Any
    radials: Radial
    charge_radials: Radial
    couplings: Any
    harmonics: Any  # For spinors; see `spinor_harmonics`.
    momenta: tuple[int, ...] = static()
    charge_momenta: tuple[int, ...] = static()  # Ascending.

    def between_projectors(self, matrix: Any) -> Any:
        """Carry a matrix such as q to the projectors as the orbitals meet them."""
        if (U := self.harmonics) is None:
            return matrix
        return U.conj().T @ jnp.kron(matrix, jnp.eye(2)) @ U

    def charges_at(self, G: Array) -> Array:
        """Return Q_ij(G) for one wave vector, and an atom at the origin."""
        radial, harmonic = by_column(self.charge_momenta)
        Y = solid_harmonics(G, max(self.charge_momenta))[harmonic]
        turns = (-1j) ** np.array(self.charge_momenta)[radial]
        forms = self.charge_radials(jnp.sum(G**2)[None])[0, radial] * Y * turns
        return self.between_projectors(self.couplings @ forms)


class Waves(NamedTuple):
    """One species' tables."""

    radials: ByChunk  # Each radial function, times the wave's weight over Ω.
    cosines: ByChunk  # Of G·R, for each atom.
    sines: ByChunk


class Table(NamedTuple):
    overlap: Overlap
    G: ByChunk
    waves: list[Waves]
    groups: list[SiteSymmetry | None]


@pytree
class AugmentedAtoms:
    """All of a crystal's ultrasoft and PAW atoms. Their projectors come species by species."""

    species: tuple[AugmentedSpecies, ...]
    stars: Stars
    spin: Spin = static()

    def padded(self, chunks: int) -> "AugmentedAtoms":
        return replace(self, stars=self.stars.padded(chunks))

    def tabulate(self, geometry: Geometry) -> Table:
        atoms, momenta = zip(*((kind.atoms, kind.momenta) for kind in self.species), strict=True)
        P: Any = geometry.functions(
            AtomCentred(atoms, momenta), [kind.radials for kind in self.species]
        )
        if self.spin.has_spinors:
            P = SpinorFunctions(P, tuple(kind.harmonics for kind in self.species))
        q = block_diag(
            *(
                jnp.kron(jnp.eye(len(kind.atoms)), kind.between_projectors(kind.q))
                for kind in self.species
            )
        )
        G, waves = reciprocal(geometry.cell).T @ self.stars.millers, []
        for kind in self.species:
            radials = _each_chunk(_radials, kind.charge_radials, jnp.sum(G**2, 1))
            radials *= self.stars.weights[:, None] / geometry.volume
            angles = geometry.positions[kind.atoms] @ G
            waves.append(Waves(radials, jnp.cos(angles), jnp.sin(angles)))
        groups = [
            site_symmetry(geometry.symmetry, kind.atoms, kind.momenta) for kind in self.species
        ]
        return Table(make_overlap(P, q), G, waves, groups)

    def charges_at(self, G: Array, positions: Array) -> Array:
        """Return Q(G) between all the projectors. At G = 0 it is q."""
        phases = jnp.exp(-1j * (positions @ G))
        return block_diag(
            *(jnp.kron(jnp.diag(phases[kind.atoms]), kind.charges_at(G)) for kind in self.species)
        )

    def occupancies(self, table: Table, projections: Array, occupations: Array) -> list[Array]:
        """Return ρ for each species, `(fields, atoms, columns, columns)`, from P†ψ and w f."""
        matrices, P = site_matrices, table.overlap.P
        if isinstance(P, SpinorFunctions):
            matrices, projections = spinor_site_matrices, P.by_spin(projections)
        sizes = [len(kind.atoms) * len(kind.q) * self.spin.components for kind in self.species]
        pairs = zip(self.species, jnp.split(projections, np.cumsum(sizes)[:-1], -2), strict=True)
        # Q is symmetric, and so sees only the real part.
        return [
            matrices(own, occupations, len(kind.atoms)).real[: self.spin.fields]
            for kind, own in pairs
        ]

    def free_occupancies(self, shares: Array) -> list[Array]:
        """Return ρ for free atoms, of whose electrons each field has `(fields, atoms)`."""
        return [shares[:, kind.atoms, None, None] * jnp.diag(kind.free) for kind in self.species]

    def charge(self, table: Table, occupancies: Sequence[Array], grid: Shape) -> Array:
        """Return electrons per bohr³, `(spins, grid...)`, before the average over the group."""
        momenta = [kind.charge_momenta for kind in self.species]
        pairs = zip(self.species, occupancies, strict=True)
        amplitudes = [jnp.tensordot(rho, kind.couplings) for kind, rho in pairs]
        found = _each_chunk(partial(_charge, momenta), amplitudes, (table.G, table.waves))
        # (chunks, real or imaginary part, spins, waves). Real numbers scatter sooner on a GPU.
        found = replicate(found).transpose(0, 3, 1, 2)
        shape = tuple(map(len, frequencies(grid)))
        parts = jnp.zeros((math.prod(shape), *found.shape[2:])).at[self.stars.places].add(found)
        return to_grid(lax.complex(parts[:, 0], parts[:, 1]).T.reshape(-1, *shape), grid)


def augmented_atoms(
    model: Model, discretisation: Discretisation, symmetry: Symmetry | None
) -> AugmentedAtoms | None:
    """Gather the species that are not norm-conserving, if there are any."""
    species = []
    for kind, own in discretisation.augmentations(model).items():
        atoms = np.flatnonzero(model.structure.species == kind)
        arrays = own.free, own.q, own.radials, own.charge_radials, own.couplings
        harmonics = spinor_harmonics(own.momenta, own.js)[0] if model.spin.has_spinors else None
        species.append(
            AugmentedSpecies(
                atoms, *arrays, harmonics, tuple(own.momenta), tuple(own.charge_momenta)
            )
        )
    if not species:
        return None
    stars = find_stars(discretisation.density_waves, discretisation.grid, symmetry)
    return AugmentedAtoms(tuple(species), stars, model.spin)


def _each_chunk(function: Callable[[Any, Any], Array], shared: Any, chunks: Any) -> Array:
    """Map over chunks, each device over its own. The backward pass works each out again."""

    def mapped(together: int | None, shared: Any, chunks: Any) -> Array:
        of_chunk = jax.checkpoint(partial(function, shared), prevent_cse=False)
        return lax.map(of_chunk, chunks, batch_size=together)

    local = partial(
        by_platform, cpu=partial(mapped, None), accelerator=partial(mapped, ACCELERATOR_CHUNKS)
    )
    count = len(jax.tree.leaves(chunks)[0])
    return locally(local, [(), (EVERY,)], (EVERY,))(shared, chunks)[:count]


def _radials(radial: Radial, G2: Array) -> Array:
    # Or XLA would transpose within the splines' own kernel, which is several times slower.
    return lax.optimization_barrier(radial(G2)).T


def _charge(
    momenta: list[tuple[int, ...]], amplitudes: list[Array], chunk: tuple[Array, list[Waves]]
) -> Array:
    """Return the real and imaginary parts of n(G), `(2, spins, waves)`."""
    (x, y, z), tables = chunk
    # Or XLA would work each polynomial out again for every radial function.
    Y = lax.optimization_barrier(jnp.stack(polynomials(x, y, z, max(map(max, momenta)))))
    parts = []
    for own_momenta, own_amplitudes, table in zip(momenta, amplitudes, tables, strict=True):
        real, imaginary = _forms(own_momenta, own_amplitudes, table.radials, Y)
        cos, sin = table.cosines, table.sines
        parts.append(jnp.stack([real * cos + imaginary * sin, imaginary * cos - real * sin]))
    return jnp.concatenate(parts, 2).sum(2)


def _forms(momenta: tuple[int, ...], amplitudes: Array, radials: Array, Y: Array) -> list[Array]:
    """Return both parts of Σ amplitude (−i)ᴸ radial(G) Gᴸ Y_LM(G), `(spins, atoms, waves)`."""
    parts: list[Any] = [jnp.zeros((*amplitudes.shape[:2], Y.shape[1]))] * 2
    function = column = 0
    for L, members in itertools.groupby(momenta):
        count = len(list(members))
        shapes = radials[function : function + count, None] * Y[L**2 : (L + 1) ** 2]
        shapes = lax.optimization_barrier(shapes.reshape(-1, Y.shape[1]))
        sign = (1, -1, -1, 1)[L % 4]
        parts[L % 2] += (sign * amplitudes[..., column : column + len(shapes)]) @ shapes
        function, column = function + count, column + len(shapes)
    return parts
