"""The grid model in NumPy and SciPy with its analytic gradient. It shares no code with edft_jax."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft, optimize, sparse

ALPHA, DELTA = 0.05, 1e-3


class NumpyModel:
    """H = −L/2 + v + Vn on the inner points of the unit box."""

    def __init__(self, nuclei: Sequence[tuple[float, Sequence[float]]], points: int) -> None:
        dimensions, spacing = len(nuclei[0][1]), 1 / (points + 1)
        self.shape = (points,) * dimensions
        self.r = (np.indices(self.shape).reshape(dimensions, -1).T + 1) * spacing
        self.v = -sum(Z / (np.linalg.norm(self.r - at, axis=1) + ALPHA) for Z, at in nuclei)
        line = sparse.diags_array([-0.5, 1.0, -0.5], offsets=[-1, 0, 1], shape=(points, points))
        kinetic = functools.reduce(sparse.kronsum, [line / spacing**2] * dimensions)
        self.bare = sparse.csr_array(kinetic + sparse.diags_array(self.v))
        self.padded = (fft.next_fast_len(2 * points - 1, real=True),) * dimensions
        offsets = np.indices(self.padded)
        distance = np.linalg.norm(np.minimum(offsets, self.padded[0] - offsets), axis=0) * spacing
        self.kernel = fft.rfftn(1 / (distance + ALPHA)).real

    def hartree(self, density: np.ndarray) -> np.ndarray:
        """Return Vn."""
        spectrum = fft.rfftn(density.reshape(self.shape), self.padded)
        return fft.irfftn(self.kernel * spectrum, self.padded)[*map(slice, self.shape)].ravel()

    def value_and_gradient(self, X: np.ndarray, f: np.ndarray) -> tuple[Any, tuple[Any, Any]]:
        """Return E, and its gradients 2 HX diag(f) and diag(X†HX)."""
        density = np.einsum("mi,mi,i->m", X, X, f)
        hartree = self.hartree(density)
        HX = self.bare @ X
        HX += hartree[:, None] * X
        levels = np.einsum("mi,mi->i", X, HX)
        HX *= 2 * f
        return levels @ f - hartree @ density / 2, (HX, levels)


def entropy(f: np.ndarray) -> float:
    """Return the paper's S."""
    return -np.sum(f * np.log(f + DELTA * (1 - f)) + (1 - f) * np.log(1 - f + DELTA * f))


def entropy_slope(f: np.ndarray) -> np.ndarray:
    """Return ∂S/∂f."""
    a, b = f + DELTA * (1 - f), 1 - f + DELTA * f
    return np.log(b / a) + (1 - DELTA) * ((1 - f) / b - f / a)


# The slope falls steadily, so a fine table inverts it.
_F = np.sin(np.linspace(np.pi / 2, 0, 200_001)) ** 2
_SLOPE = entropy_slope(_F)


def occupy(levels: np.ndarray, electrons: float, temperature: float) -> np.ndarray:
    """Return the f that minimises levels·f − TS, for ascending levels."""
    if temperature == 0:
        return np.clip(electrons - np.arange(len(levels)), 0, 1)
    x = (levels - levels[int(np.ceil(electrons)) - 1]) / temperature
    mu = optimize.brentq(
        lambda mu: np.interp(x - mu, _SLOPE, _F).sum() - electrons + 1e-14, -10, 10, xtol=1e-14
    )
    return np.interp(x - mu, _SLOPE, _F)
