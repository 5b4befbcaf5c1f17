"""From Gaussian basis functions to the solver's orthonormal orbitals, and back."""

from typing import Any

import numpy as np
from jax import Array

from edft_jax.problem.curvature.preconditioner import Preconditioner
from edft_jax.problem.energy import Traits
from edft_jax.support.pytree import pytree

# As in PySCF, a combination of basis functions with a smaller norm² than this is left out.
LEAST_OVERLAP = 1e-6
# X is square, and a Fock build costs far more than minimising a model.
MOLECULAR_TRAITS = Traits(density_matrix_only=True, default_method="density-model")
# In hartree: by about this much, a valence level rises as it fills.
WIDTH = 0.2


@pytree
class LevelShift(Preconditioner):
    """X spans the whole basis, so only a level shift is needed."""

    def width(self) -> float:
        return WIDTH


def orthonormal_basis(overlap: np.ndarray) -> np.ndarray:
    """Return B, `(nao, m)`, with B†SB = 1: Löwdin's, unless functions must be left out."""
    sizes, vectors = np.linalg.eigh(overlap)
    kept = sizes > LEAST_OVERLAP
    B = vectors[:, kept] / np.sqrt(sizes[kept])
    # Löwdin's functions follow the atoms smoothly, so one geometry's result can start the next.
    return B @ vectors.T if kept.all() else B


def density_matrix(basis: Any, X: Array, f: Array) -> Array:
    """Return PySCF's density matrix: one for both spins, or one for each."""
    C = basis @ X
    return (C * (f if X.ndim == 3 else 2 * f)[..., None, :]) @ C.mT
