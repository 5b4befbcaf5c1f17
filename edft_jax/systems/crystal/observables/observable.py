"""What an observable is, what it is given, and the values of all of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from edft_jax.systems.crystal.augmentation.overlap import Overlap
from edft_jax.systems.crystal.basis.capacity import Capacity
from edft_jax.systems.crystal.basis.centred import AtomCentred, CentredFunctions
from edft_jax.systems.crystal.basis.density_waves import grid_vectors, to_waves
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.model.lattice import volume
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.spin import charges, magnetization
from edft_jax.systems.crystal.pseudopotentials.interface import Radial
from edft_jax.systems.crystal.symmetry.group import Symmetry


@dataclass(frozen=True)
class Geometry:
    """The cell and the atoms, in bohr. Forces and stress are derivatives by these two."""

    basis: Basis
    cell: Array
    positions: Array
    # The density is averaged over this group. Another observable averages itself.
    symmetry: Symmetry | None = None
    overlap: Overlap | None = None  # S, unless it is 1.
    signed: bool = False  # Whether occupations may be negative.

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


class Observables(NamedTuple):
    """All that the terms can read of the electrons. It is linear in X diag(f) X†."""

    density: Any  # Electrons per bohr³, `(fields, grid...)`; see `Spin.fields`.
    expectations: dict[str, Any]  # Each `Observable`'s, by its name.
    # Σ w f ⟨p_i|ψ⟩⟨ψ|p_j⟩ for each ultrasoft or PAW species, `(fields, atoms, columns, columns)`.
    occupancies: Sequence[Any] = ()


@dataclass(frozen=True)
class Observed:
    """The `Observables` as a term reads them. The terms share the density's transforms."""

    fields: Array
    expectations: Mapping[str, Any]
    occupancies: Sequence[Array]
    voxel_volume: Array

    @property
    def density(self) -> Array:
        """The fields that add up to the electrons: one, or one for each collinear spin."""
        return charges(self.fields)

    @property
    def magnetization(self) -> Array:
        """`(1 or 3, grid...)`."""
        return magnetization(self.fields).reshape(-1, *self.fields.shape[1:])

    @cached_property
    def spectra(self) -> Array:
        """n(G) of each field, with n(r) = Σ n(G) exp(i G·r), for half of the waves."""
        return to_waves(self.fields)

    @cached_property
    def coefficients(self) -> Array:
        """n(G) of both spins together. A sum over all waves needs their `multiplicities`."""
        return charges(self.spectra).sum(0)


class Observable:
    """Something to measure of the orbitals. Its fields are what stays the same when atoms move."""

    name: ClassVar[str]

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        """Return it for a crystal, or None if that has no use for it."""
        return cls()

    def tabulate(self, geometry: Geometry) -> Any:
        """Return the arrays that depend on the geometry. A solve computes them once.

        Each device gets a copy, unless a named tuple declares a split; see `sharding/axes.py`.
        """
        return None

    def expectation(self, table: Any, X: Array, occupations: Array) -> Any:
        """Return what these bands add to its value, which must be linear in X diag(f) X†.

        X holds the orbitals' plane waves, `(k, m, n)`, or `(2, k, m, n)` with collinear spin;
        spinors have 2m rows. `occupations` are f times the weights. X may be in single precision,
        as the work on it then should.
        """
        return None

    def symmetrised(self, table: Any, value: Any) -> Any:
        """Add the k-points that symmetry left out. A scalar has them already."""
        return value

    def for_start(self) -> Self | None:
        """Return what stands in for it in the start's Hamiltonian, with the same table."""
        return self

    def for_model(self) -> Self:
        """Return what stands in for it in a hybrid's cheap model, with the same table."""
        return self

    def free_expectation(self, zero: Any) -> Any:
        """Return free atoms' value. It matters only if the energy is not linear in it."""
        return zero

    @property
    def steers_start(self) -> bool:
        """Whether the start is to be made again, with `steered_expectation`."""
        return False

    def steered_expectation(self, first: Any) -> Any:
        """Return the value to start from, given that of a first start."""
        return first

    def padded(self, capacity: Capacity) -> Self:
        """Return it at these sizes, if any of its own grow with the cell."""
        return self
