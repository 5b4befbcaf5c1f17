"""What a term of the energy is, and what it is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.systems.crystal.augmentation.overlap import Overlap
from edft_jax.systems.crystal.basis import Basis, volume
from edft_jax.systems.crystal.centred import AtomCentred, CentredFunctions
from edft_jax.systems.crystal.density_waves import DensityWaves, grid_vectors, to_waves
from edft_jax.systems.crystal.pseudopotentials.interface import (
    Augmentation,
    Pseudopotential,
    Radial,
)
from edft_jax.systems.crystal.structure import Structure
from edft_jax.systems.crystal.symmetry import Symmetry
from edft_jax.systems.xc.functional import Functional


@dataclass(frozen=True)
class Setup:
    """What a term is built from, on the host. Atom a has `potentials[structure.species[a]]`."""

    structure: Structure
    potentials: Sequence[Pseudopotential]
    functional: Functional
    cutoff: float
    density_cutoff: float
    hubbard: Mapping[Any, Any]  # U by `structure.keys`.
    hubbard_projectors: str

    @property
    def charges(self) -> np.ndarray:
        """Each ion's."""
        return np.array([own.charge for own in self.potentials], float)[self.structure.species]

    @property
    def density_waves(self) -> DensityWaves:
        return DensityWaves(self.structure.cell, np.float64(self.density_cutoff))

    @property
    def augmentations(self) -> dict[int, Augmentation]:
        """Those of the ultrasoft and PAW species, in the order of `Density.occupancies`."""
        found = (own.augmentation(self.cutoff, self.density_cutoff) for own in self.potentials)
        return {kind: own for kind, own in enumerate(found) if own is not None}


@dataclass(frozen=True)
class Geometry:
    """The cell and the atoms, in bohr. Forces and stress are derivatives by these two."""

    basis: Basis
    cell: Array
    positions: Array
    # The density is averaged over this group already. An expectation value is not.
    symmetry: Symmetry | None = None
    overlap: Overlap | None = None  # S, unless it is 1.

    @cached_property
    def volume(self) -> Array:
        """Ω."""
        return volume(self.cell)

    @cached_property
    def G(self) -> Array:
        """The density's wave vectors, `(3, waves...)`. See `density_waves.py`."""
        return grid_vectors(self.cell, self.basis.grid)

    @cached_property
    def wave_vectors(self) -> Array:
        """The orbitals' k + G, `(k, m, 3)`."""
        return self.basis.wave_vectors(self.cell)

    def functions(self, columns: AtomCentred, radials: Sequence[Radial]) -> CentredFunctions:
        """Return atom-centred functions in the plane waves."""
        q = self.wave_vectors
        values = jnp.concatenate([radial(jnp.sum(q**2, -1)) for radial in radials], -1)
        return columns(values / jnp.sqrt(self.volume), self.basis, q, self.positions)


@dataclass(frozen=True)
class Density:
    """The electron density. The terms share its transforms."""

    values: Array  # Electrons per bohr³, `(spins, grid...)`.
    voxel_volume: Array
    # Σ w f ⟨p_i|ψ⟩⟨ψ|p_j⟩ for each ultrasoft or PAW species, `(spins, atoms, columns, columns)`.
    occupancies: Sequence[Array] = ()

    @cached_property
    def spectra(self) -> Array:
        """n(G) of each spin, with n(r) = Σ n(G) exp(i G·r), for half of the waves."""
        return to_waves(self.values)

    @cached_property
    def coefficients(self) -> Array:
        """n(G) of both spins together. A sum over all waves needs their `multiplicities`."""
        return self.spectra.sum(0)


class Observables(NamedTuple):
    """All that the terms see of the electrons. It is linear in X diag(f) X†."""

    density: Array  # Electrons per bohr³, `(spins, grid...)`.
    expectations: tuple[Any, ...]  # One for each term.
    occupancies: Sequence[Array] = ()  # One for each ultrasoft or PAW species.


class Term:
    """One part of the energy. Its fields are what stays the same when the atoms move.

    It sees the electrons through the density, and through an expectation value of its own.
    """

    name: ClassVar[str]  # In the breakdown.
    # Whether the energy is the same after any operation of the space group. If a term does not say
    # so, the k-mesh is reduced by time reversal alone, which every term must keep.
    keeps_symmetry: ClassVar[bool] = False

    @classmethod
    def build(cls, setup: Setup) -> "Term | None":
        """Return the term for a crystal, or None if that has no such term."""
        return cls()

    def tabulate(self, geometry: Geometry) -> Any:
        """Return the arrays that depend on the geometry. A solve computes them once.

        Each device gets a copy, unless a named tuple declares a split, as in `hubbard.py`.
        """
        return None

    def expectation(self, table: Any, X: Array, occupations: Array) -> Any:
        """Return what the term needs of the orbitals. It must be linear in X diag(f) X†.

        X holds the orbitals' plane waves, `(k, m, n)`, or `(2, k, m, n)` with spin. `occupations`
        are f times the weights. X may be in single precision, as the work on it then should.
        """
        return None

    def free_expectation(self, like: Any) -> Any:
        """Return free atoms' expectation value. It matters only if `energy` is not linear."""
        return jax.tree.map(jnp.zeros_like, like)

    @property
    def steers_start(self) -> bool:
        """Whether the start is to be made again, with `steered_expectation`."""
        return False

    def steered_expectation(self, table: Any, first: Any) -> Any:
        """Return the expectation value to start from, given that of a first start."""
        return first

    def energy(self, table: Any, density: Density, expectation: Any) -> Array:
        """Return the term's energy for one cell; by default, the expectation value itself."""
        return expectation

    def padded(self, capacity: Any) -> "Term":
        """Return the term at the sizes of a `Capacity`, if any of its own grow with the cell."""
        return self


def total(energies: dict[str, Array]) -> Array:
    """Add the terms up."""
    return reduce(jnp.add, energies.values())
