"""All of a crystal that stays the same when its atoms move or its cell is strained."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from edft_jax.support.pytree import aside, pytree, replace, static
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.augmentation.charge import AugmentedAtoms
from edft_jax.systems.crystal.basis import Basis
from edft_jax.systems.crystal.capacity import Capacity, reserve
from edft_jax.systems.crystal.kpoints import KMesh
from edft_jax.systems.crystal.relatives import Relatives
from edft_jax.systems.crystal.stoner import Stoner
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
    radii: Any  # Each atom's, which say where a vacuum begins.
    symmetry: Symmetry | None
    # The needed `Capacity` and an ample one, as an array, so that new values do not recompile.
    capacities: Any
    has_default_bands: bool = static()
    spins: int = static()
    composition: Shape = static()  # How many species, and how many atoms.
    signed: bool = static(default=False)  # Whether occupations may be negative.
    stoner: Stoner | None = None  # If the user left the spin open.
    relatives: Relatives | None = aside(default=None)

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

    @property
    def family(self) -> Hashable:
        """What crystals must have in common to share programs, whatever their `Capacity`."""
        basis, group = self.basis, self.symmetry
        bands = None if self.has_default_bands else self.sizes()[0].bands
        parts = jax.tree.leaves((self.terms, group))
        return (
            basis.grid,
            basis.real,
            self.spins,
            self.composition,
            bands,
            tuple(map(np.shape, parts)),
        )

    def sizes(self) -> tuple[Capacity, ...]:
        """Return the needed capacity, and an ample one."""
        return tuple(map(Capacity.from_flat, jax.device_get(self.capacities)))

    def capacity(self) -> Capacity:
        """Return the sizes that this crystal's programs are compiled for."""
        needed, ample = self.sizes()
        return reserve(self.family, needed, ample, self.spins)

    def padded(self, capacity: Capacity) -> "Model":
        """Return the same model at these sizes, without what its programs do not read."""
        terms = tuple(term.padded(capacity) for term in self.terms)
        spare = capacity.kpoints - len(self.basis.kpoints)
        basis = replace(self.basis, band_grid=capacity.band_grid).padded(
            capacity.rows, capacity.box, spare
        )
        augmented = self.augmented and self.augmented.padded(capacity.charge_chunks)
        unread = {"mesh": None, "radii": None, "stoner": None, "relatives": None}
        return replace(self, terms=terms, augmented=augmented, basis=basis, **unread)
