"""Atom-centred spinors: each radial function with the harmonics of one total momentum j.

A fully relativistic projector acts within its j alone. A scalar one keeps both spins of each
harmonic. Either way the spinors are combinations of the ordinary columns times spin.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import dagger
from edft_jax.support.pytree import pytree
from edft_jax.support.rounding import in_precision_of
from edft_jax.systems.crystal.basis.centred import CentredFunctions
from edft_jax.systems.crystal.basis.harmonics import angular_momentum
from edft_jax.systems.crystal.model.spin import PAULI


@pytree
class SpinorFunctions:
    """Like `CentredFunctions`, for orbitals that are spinors."""

    scalar: CentredFunctions
    harmonics: tuple[Any, ...]  # For each of its species; see `spinor_harmonics`.

    def project(self, X: Array) -> Array:
        k, rows, n = X.shape
        by_spin = self.scalar.project(X.reshape(k, rows // 2, 2 * n)).reshape(k, -1, n)
        return self._coupled(by_spin)

    def combine(self, coefficients: Array) -> Array:
        k, _, n = coefficients.shape
        return self.scalar.combine(self.by_spin(coefficients).reshape(k, -1, 2 * n)).reshape(
            k, -1, n
        )

    def gram(self) -> Array:
        return self._coupled(dagger(self._coupled(for_both_spins(self.scalar.gram()))))

    def by_spin(self, coefficients: Array) -> Array:
        """Spell the spinors out, in two rows for each ordinary column."""
        return self._on_each_atom(self.harmonics, coefficients)

    def _coupled(self, by_spin: Array) -> Array:
        return self._on_each_atom([dagger(own) for own in self.harmonics], by_spin)

    def _on_each_atom(self, matrices: Sequence[Any], array: Array) -> Array:
        (k, _, n), first, parts = array.shape, 0, []
        for factors, matrix in zip(self.scalar.species, matrices, strict=True):
            atoms = factors.sines.shape[-1]
            rows = array[:, first : (first := first + atoms * matrix.shape[1])]
            found = in_precision_of(array, matrix) @ rows.reshape(k, atoms, -1, n)
            parts.append(found.reshape(k, -1, n))
        return jnp.concatenate(parts, 1)


def for_both_spins(A: Array) -> Array:
    """Return A ⊗ 1, with two rows and two columns for each of A's."""
    *blocks, rows, columns = A.shape
    spread = A[..., :, None, :, None] * jnp.eye(2, dtype=A.dtype)[:, None]
    return spread.reshape(*blocks, 2 * rows, 2 * columns)


def spinor_harmonics(
    momenta: Sequence[int], js: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return one atom's spinors, `(2 × columns, spinors)`, and the radial function of each."""
    from scipy.linalg import block_diag  # Slow to import.

    blocks = [_of_shell(ell, None if js is None else js[i]) for i, ell in enumerate(momenta)]
    radial = np.repeat(np.arange(len(blocks)), [own.shape[1] for own in blocks])
    return block_diag(np.zeros((0, 0), complex), *blocks), radial


@functools.cache
def _of_shell(ell: int, j: float | None) -> np.ndarray:
    """L·σ is l for j = l + ½, and −(l + 1) for j = l − ½."""
    if j is None:
        return np.eye(4 * ell + 2)
    values, vectors = np.linalg.eigh(sum(map(np.kron, angular_momentum(ell), PAULI[1:])))
    return vectors[:, (values > -0.5) == (j > ell)]
