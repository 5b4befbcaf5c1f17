"""Functions centred on atoms, radial part × spherical harmonic, as columns of plane waves."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.pytree import pytree, static
from edft_jax.systems.crystal.basis import Basis
from edft_jax.systems.crystal.harmonics import by_column, solid_harmonics


@pytree
class AtomCentred:
    """For each column: its atom, its radial function, l, and l² + l + m."""

    atom: Any
    radial: Any
    momentum: Any
    harmonic: Any
    highest: int = static()

    def __call__(self, radials: Array, basis: Basis, q: Array, positions: Array) -> Array:
        """Return (−i)ˡ radial(q) qˡ Y_lm(q) exp(−i q·R), `(k, m, columns)`, at q = k + G."""
        harmonics, phases = solid_harmonics(q, self.highest), jnp.exp(-1j * (q @ positions.T))
        shape = (
            radials
            @ _choice(self.radial, radials)
            * (harmonics @ _choice(self.harmonic, harmonics))
        )
        columns = phases @ (_choice(self.atom, phases) * jnp.array([1, -1j, -1, 1j])[self.momentum])
        columns = columns.real - columns.imag if basis.real else columns
        return columns * (shape * basis.used[..., None])


def _choice(columns: Any, table: Array) -> Array:
    """Return the matrix that picks columns of a table. Unoptimised, indexing is far slower."""
    return (jnp.arange(table.shape[-1])[:, None] == columns).astype(float)


def centre(momenta: Sequence[Sequence[int]], species: np.ndarray, atoms: Any = None) -> AtomCentred:
    """Put on each atom the radial functions of its species, whose angular momenta are given.

    Radial functions are numbered through all species in turn. By default, `species` is given for
    all atoms in their order.
    """
    first = np.cumsum([0, *map(len, momenta)])
    by_species = [np.transpose(by_column(own)).tolist() for own in momenta]
    columns = [
        (atom, first[kind] + i, momenta[kind][i], harmonic)
        for atom, kind in zip(range(len(species)) if atoms is None else atoms, species, strict=True)
        for i, harmonic in by_species[kind]
    ]
    atom, radial, momentum, harmonic = np.array(columns, np.int32).reshape(-1, 4).T
    return AtomCentred(atom, radial, momentum, harmonic, int(momentum.max(initial=0)))
