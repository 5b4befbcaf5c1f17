"""All of a crystal that stays the same when its atoms move or its cell is strained."""

from typing import Any

import jax

from edft_jax.support.pytree import pytree, replace, static
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.augmentation.charge import AugmentedAtoms
from edft_jax.systems.crystal.basis import Basis
from edft_jax.systems.crystal.capacity import Capacity, reserve
from edft_jax.systems.crystal.kpoints import KMesh
from edft_jax.systems.crystal.symmetry import Symmetry
from edft_jax.systems.crystal.terms.term import Term


@pytree
class Model:
    """The terms of the energy, and how it is discretised."""

    terms: tuple[Term, ...]
    augmented: AugmentedAtoms | None
    cutoff: Any
    cell: Any  # That in which the cutoff chooses the plane waves.
    basis: Basis
    mesh: KMesh
    symmetry: Symmetry | None
    # The needed `Capacity` and an ample one, as an array, so that new values do not recompile.
    capacities: Any
    bands_follow_cell: bool = static()
    spins: int = static()
    composition: Shape = static()  # How many species, and how many atoms.
    former_bands: int | None = static(default=None)  # Version 0.1's default, if it was fewer.
    signed: bool = static(default=False)  # Whether occupations may be negative.

    @property
    def weights(self) -> Any:
        """The electrons in a full band of each k-point."""
        return self.basis.shares * (2 / self.spins)

    @property
    def rows(self) -> Shape:
        """The shape of X, without its bands."""
        return (2,) * (self.spins - 1) + self.basis.used.shape

    def term(self, name: str) -> Any:
        return next(term for term in self.terms if term.name == name)

    def capacity(self) -> Capacity:
        """Return the sizes that this crystal's programs are compiled for."""
        needed, ample = map(Capacity.from_flat, jax.device_get(self.capacities))
        blocks = self.spins * len(self.basis.kpoints)
        bands = None if self.bands_follow_cell else needed.bands
        family = (
            self.basis.grid,
            self.basis.band_grid,
            self.basis.real,
            blocks,
            self.composition,
            bands,
        )
        return reserve(family, needed, ample, blocks)

    def padded(self, capacity: Capacity) -> "Model":
        """Return the same model at these sizes."""
        terms = tuple(term.padded(capacity) for term in self.terms)
        basis = self.basis.padded(capacity.rows, capacity.box)
        return replace(self, terms=terms, basis=basis, former_bands=None)
