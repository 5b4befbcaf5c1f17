"""Functions centred on atoms, radial part × spherical harmonic, as columns of plane waves."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.pytree import pytree, static
from edft_jax.systems.crystal.basis import Basis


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


def centre(momenta: Sequence[Sequence[int]], species: np.ndarray) -> AtomCentred:
    """Put on each atom the radial functions of its species, whose angular momenta are given.

    Radial functions are numbered through all species in turn.
    """
    first = np.cumsum([0, *map(len, momenta)])
    columns = [
        (atom, first[kind] + i, ell, ell**2 + m)
        for atom, kind in enumerate(species)
        for i, ell in enumerate(momenta[kind])
        for m in range(2 * ell + 1)
    ]
    atom, radial, momentum, harmonic = np.array(columns, np.int32).reshape(-1, 4).T
    return AtomCentred(atom, radial, momentum, harmonic, int(momentum.max(initial=0)))


def solid_harmonics(q: Any, highest: int) -> Array:
    """Return the real qˡ Y_lm for l up to `highest`. As polynomials, they are smooth at q = 0."""
    x, y, z = q[..., 0], q[..., 1], q[..., 2]
    xx, yy, zz = x * x, y * y, z * z
    # Each polynomial with the square of its factor, times 4π.
    table = [
        (1, jnp.ones_like(x)),
        (3, y),
        (3, z),
        (3, x),
        (15, x * y),
        (15, y * z),
        (5 / 4, 2 * zz - xx - yy),
        (15, x * z),
        (15 / 4, xx - yy),
        (35 / 8, y * (3 * xx - yy)),
        (105, x * y * z),
        (21 / 8, y * (4 * zz - xx - yy)),
        (7 / 4, z * (2 * zz - 3 * xx - 3 * yy)),
        (21 / 8, x * (4 * zz - xx - yy)),
        (105 / 4, z * (xx - yy)),
        (35 / 8, x * (xx - 3 * yy)),
    ][: (highest + 1) ** 2]
    return jnp.stack([math.sqrt(square / (4 * math.pi)) * p for square, p in table], -1)


def harmonic_rotations(rotations: Any, ell: int) -> Array:
    """Return the matrices D with Y_l(r R) = Y_l(r) D, by a fit at points in general position."""
    points = np.random.default_rng(0).normal(size=(8 * ell + 4, 3))
    before, after = (solid_harmonics(r, ell)[..., ell**2 :] for r in (points, points @ rotations))
    return jnp.linalg.solve(before.T @ before, before.T) @ after
