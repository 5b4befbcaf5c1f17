"""A certificate for grid models, which are convex in the density matrix."""

from typing import Any

import numpy as np
from scipy import linalg

from benchmarks.numpy_model import NumpyModel, entropy, occupy


def duality_gap(
    result: Any, nuclei: Any, electrons: float, points: int, temperature: float
) -> float:
    """Bound how far a result lies above the true minimum with as many orbitals.

    The repulsion lies above its tangent, and the tangent problem is solved by diagonalising.
    """
    model = NumpyModel(nuclei, points)
    X, f = np.asarray(result.orbitals), np.asarray(result.occupations)
    H = model.bare.toarray() + np.diag(model.hartree(X**2 @ f))
    levels = linalg.eigvalsh(H, subset_by_index=(0, len(f) - 1))
    best = occupy(levels, electrons, temperature)
    return np.sum(X * (H @ X) * f) - levels @ best - temperature * (entropy(f) - entropy(best))
