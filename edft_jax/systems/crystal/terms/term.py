"""What a term of the energy is."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Observable, Observed


class Term(Observable):
    """One part of the energy. It may measure something itself, and can read what any other does."""

    # Those that it needs besides the density, the occupancies and the terms' own.
    reads: ClassVar[tuple[type[Observable], ...]] = ()
    # Whether the energy is the same after any operation of the space group. If a term does not say
    # so, the space group is not used.
    keeps_symmetry: ClassVar[bool] = False

    def energy(self, table: Any, seen: Observed) -> Array:
        """Return the term's energy for one cell; by default, its own expectation value."""
        return seen.expectations[self.name]


def build_parts(model: Model, discretisation: Discretisation) -> tuple[Observable, ...]:
    """Return the terms that a model has, and then the observables that they read."""
    terms = [own for kind in model.terms if (own := kind.build(model, discretisation))]
    needed = dict.fromkeys(kind for term in terms for kind in term.reads)
    parts = *terms, *(kind.build(model, discretisation) for kind in needed)
    if len({part.name for part in parts}) < len(parts):
        raise TypeError(f"two terms have one name: {[part.name for part in parts]}")
    return parts


def total(energies: dict[str, Array]) -> Array:
    """Add the terms up."""
    return functools.reduce(jnp.add, energies.values())
