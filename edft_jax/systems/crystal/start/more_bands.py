"""Trial orbitals for the bands above a solution's."""

from typing import Any

import jax
import numpy as np

from edft_jax.systems.crystal.basis.plane_waves import Basis


def with_more_bands(basis: Basis, cell: Any, X: Any, count: int) -> Any:
    """Add random mixtures of the lowest plane waves, so that no symmetry hides a level."""
    basis, cell, X = jax.device_get((basis, cell, X))
    count = min(count, basis.by_row(basis.used).sum(1).min())
    if (added := count - X.shape[-1]) <= 0:
        return X
    kinetic = basis.kinetic_energies(basis.wave_vectors(cell))
    knee = np.sort(kinetic)[:, count - 1, None]
    envelope = basis.by_row(basis.used) / (1 + (kinetic / knee) ** 3)
    real, imaginary = np.random.default_rng(0).normal(size=(2, X.shape[-2], added))
    Y = envelope[..., None] * (real if basis.real else real + 1j * imaginary)
    Y = Y - X @ (X.conj().mT @ Y)
    return np.concatenate([X, Y / np.linalg.norm(Y, axis=-2, keepdims=True)], -1)
