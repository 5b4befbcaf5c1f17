"""Predict a crystal's orbitals and occupations from those of its last few geometries.

In a metal the orbitals do not change smoothly: levels cross, and the highest leave the span. But
g(H) = Σ |ψ⟩ (ceiling − level)³ ⟨ψ|, over the levels below a ceiling, does. So g(H) and the density
matrix are extrapolated, and the orbitals are the eigenvectors of the first.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edft_jax.problem.point import NEARLY_EMPTY
from edft_jax.support.arrays import numpy_for, resize

# In bohr: the distance over which the electrons' response to an atom stays smooth.
SMOOTH_LENGTH = 1.0
# The squared error of a converged state, which keeps close geometries from amplifying it.
NOISE = 1e-10
# In hartree. A full top band has a gap above it, so the ceiling may lie this far higher. Then
# g(H) is nearly the density matrix, and the levels' own errors hardly matter.
GAP = 1.0
# Orbitals within this of the ceiling, in hartree, mostly stay as they were.
CEILING_MARGIN = 0.02


class Solution(NamedTuple):
    """A solution. The last two are on the host."""

    orbitals: Any
    occupations: np.ndarray
    levels: np.ndarray


def coefficients(displacements: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1, from the old geometries less the new, `(states, points, 3)`.

    This is Gaussian-process regression with one kernel for each point. Along a smooth path it gives
    the polynomial through the states, and it takes the irregular steps of a relaxation too.
    """
    points = np.concatenate([displacements, 0 * displacements[:1]]) / SMOOTH_LENGTH
    K = np.expm1(-np.sum((points[:, None] - points) ** 2, -1) / 2).sum(-1)
    last = len(displacements) - 1
    K = K - K[last] - K[:, last, None]  # The covariance of changes since the last state.
    earlier = np.linalg.solve(K[:last, :last] + NOISE * np.eye(last), K[:last, -1])
    return np.append(earlier, 1 - earlier.sum())


def extrapolate(states: Sequence[Solution], weights: np.ndarray, X: Any) -> tuple[Any, Any]:
    """Return orbitals and occupations. X is the last orbitals, with the columns wanted."""
    xp = numpy_for(X, *(state.orbitals for state in states))
    X, bases = xp.asarray(X), [xp.asarray(state.orbitals) for state in states]
    tops = [state.levels[..., -1:] + GAP * state.occupations[..., -1:] ** 2 for state in states]
    g = [
        weight * np.maximum(np.min(tops, 0) - state.levels, 0) ** 3
        for weight, state in zip(weights, states, strict=True)
    ]

    # One step of subspace iteration from the last orbitals, then Rayleigh-Ritz.
    Y = CEILING_MARGIN**3 * X
    for basis, values in zip(bases, g, strict=True):
        Y = Y + basis @ (values[..., None] * (basis.conj().mT @ X))
    # Empty orbitals are converged loosely, and extrapolating would magnify their errors.
    is_empty = resize(states[-1].occupations, X.shape[-1:]) < NEARLY_EMPTY
    Y = xp.linalg.qr(xp.where(is_empty[..., None, :], X, Y))[0]
    overlaps = [basis.conj().mT @ Y for basis in bases]
    projected = sum(
        S.conj().mT @ (values[..., None] * S) for S, values in zip(overlaps, g, strict=True)
    )
    U = xp.linalg.eigh(-projected)[1]
    f = sum(
        weight * (state.occupations[..., None] * abs(S @ U) ** 2).sum(-2)
        for weight, state, S in zip(weights, states, overlaps, strict=True)
    )
    return Y @ U, xp.clip(f, 0, 1)
