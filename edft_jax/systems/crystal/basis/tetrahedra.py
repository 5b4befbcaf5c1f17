"""Occupations from levels that are interpolated linearly within tetrahedra of the k-mesh.

Blöchl, Jepsen and Andersen, Phys. Rev. B 49, 16223, correct the weights for the bands' curvature.
Kawamura, Gohda and Tsuneyuki, Phys. Rev. B 89, 094515, fit the corners to twenty points instead.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from edft_jax.problem.occupations.fermi_level import bisection
from edft_jax.support.shapes import Shape

TETRAHEDRA = "tetrahedra", "linear-tetrahedra", "optimized-tetrahedra"
# The direction of each diagonal of a cell of the mesh. pw.x takes the second for Blöchl's method.
DIAGONALS = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1], [1, 1, 1]])
# Kawamura's points come in fours, each the cyclic shifts of one combination of the corners. The
# second column is their share in the first corner's level, times 1260.
FIT = [
    ([1, 0, 0, 0], [1440, 0, 30, 0]),
    ([2, -1, 0, 0], [-38, 7, 17, -28]),
    ([2, 0, -1, 0], [-56, 9, -46, 9]),
    ([2, 0, 0, -1], [-38, -28, 17, 7]),
    ([-1, 1, 0, 1], [-18, -18, 12, -18]),
]
# In hartree: levels this near are one, and share their weight.
DEGENERATE = 5e-7


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    points: np.ndarray  # (tetrahedra, 4 or 20): the irreducible k-points that each reads.
    fit: np.ndarray  # (4 or 20, 4): from their levels to those of its corners.
    is_corrected: bool

    def fill(self, levels: np.ndarray, states: float) -> tuple[np.ndarray, float]:
        """Return weight × f for levels `(spins, k, n)`, so that it sums to `states`, and μ."""
        by_band = levels.swapaxes(1, 2).reshape(-1, levels.shape[1])
        e = np.array([own[self.points] @ self.fit for own in by_band])
        order = np.argsort(e)
        e = np.take_along_axis(e, order, -1)
        crossing, full = e.reshape(-1, 4), 0

        def excess(mu: float) -> float:
            """Tetrahedra that the bisection has passed are counted once, and then left out."""
            nonlocal crossing, full
            found = (full + _corner_weights(crossing, mu).sum()) / len(self.points) - states
            is_passed = crossing[:, 0] > mu if found > 0 else crossing[:, 3] <= mu
            crossing, full = crossing[~is_passed], full + int(is_passed.sum()) * (found <= 0)
            return found

        mu = bisection(excess, levels.min(), levels.max())
        corners = np.take_along_axis(self._weights(e, mu), np.argsort(order), -1)
        sums = [
            np.bincount(self.points.ravel(), (own @ self.fit.T).ravel(), levels.shape[1])
            for own in corners
        ]
        weights = np.reshape(sums, (len(levels), -1, levels.shape[1])).swapaxes(1, 2)
        return _evened(weights / len(self.points), levels), float(mu)

    def _weights(self, e: np.ndarray, mu: float) -> np.ndarray:
        weights = _corner_weights(e, mu)
        if self.is_corrected:
            step = 1e-30  # An imaginary step gives the count's slope with no cancellation.
            dos = _corner_weights(e, mu + 1j * step).imag.sum(-1, keepdims=True) / step
            weights += dos / 40 * (e.sum(-1, keepdims=True) - 4 * e)
        return weights


def make_tetrahedra(kind: str, cell: np.ndarray, sizes: Shape, blocks: np.ndarray) -> Tetrahedra:
    """Cut each cell of a mesh in six. `blocks` has the irreducible point for each of the mesh."""
    lengths = np.linalg.norm(DIAGONALS / sizes @ np.linalg.inv(cell).T, axis=1)
    is_corrected = kind == "tetrahedra"
    diagonal = DIAGONALS[1 if is_corrected else lengths.round(12).argmin()]
    # Each tetrahedron goes along three edges, from one end of the diagonal to the other.
    edges = itertools.permutations(np.diag(diagonal))
    corners = np.array([np.cumsum([diagonal < 0, *path], 0) for path in edges])
    stencil, fit = np.eye(4, dtype=int), np.eye(4)
    if kind == "optimized-tetrahedra":
        stencil = np.array([np.roll(own, shift) for own, _ in FIT for shift in range(4)])
        fit = np.hstack([[np.roll(own, shift) for shift in range(4)] for _, own in FIT]).T / 1260
    places = np.indices(sizes).reshape(3, -1).T[:, None, None] + stencil @ corners
    on_mesh = np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), sizes, mode="wrap")
    return Tetrahedra(blocks[on_mesh].reshape(-1, len(stencil)), fit, is_corrected)


def _corner_weights(levels: np.ndarray, mu: Any) -> np.ndarray:
    """Return each corner's weight, for levels `(..., 4)` that ascend. A full one has ¼."""
    below = np.sum(levels <= np.real(mu), -1)
    weights = np.zeros(levels.shape, type(mu)) + (below == 4)[..., None]

    def tip(e: np.ndarray) -> np.ndarray:
        """For the part that μ cuts off at the first corner."""
        cuts = (mu - e[:, :1]) / (e[:, 1:] - e[:, :1])
        return cuts.prod(1, keepdims=True) * np.column_stack([4 - cuts.sum(1), cuts])

    weights[below == 1] = tip(levels[below == 1])
    weights[below == 3] = 1 - tip(levels[below == 3][:, ::-1])[:, ::-1]
    # With two corners below μ, the filled part is a wedge of three tetrahedra.
    e = levels[below == 2].T
    a, b, c, d = ((mu - e[i]) / (e[j] - e[i]) for i in (0, 1) for j in (2, 3))
    A, B, C = a * b, b * c * (1 - a), c * d * (1 - b)
    wedge = [
        A + (A + B) * (1 - a) + (A + B + C) * (1 - b),
        A + B + C + (B + C) * (1 - c) + C * (1 - d),
        (A + B) * a + (B + C) * c,
        (A + B + C) * b + C * d,
    ]
    weights[below == 2] = np.column_stack(wedge)
    return weights / 4


def _evened(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Share the weight of a degenerate level equally, since its orbitals come in any order."""
    sets = np.cumsum(np.diff(levels, prepend=-np.inf) > DEGENERATE) - 1
    return (np.bincount(sets, weights.ravel()) / np.bincount(sets))[sets].reshape(weights.shape)
