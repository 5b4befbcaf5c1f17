"""The orbitals of one k-point, by their Miller indices, so that they can change basis.

If x → Wx + t is a symmetry, then ψ(Wx + t) is an orbital too. In scaled coordinates, its wave
q W has the coefficient of q times exp(2πi q·t). Time reversal adds −q W, with the conjugate.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edft_jax.systems.crystal.basis.kpoints import zone_labels
from edft_jax.systems.crystal.basis.plane_waves import Basis, rows_of


class Bloch(NamedTuple):
    k: np.ndarray  # Scaled.
    millers: np.ndarray  # (m, 3)
    levels: np.ndarray  # (spins, n)
    orbitals: np.ndarray  # (spins, m, n): the coefficients of exp(i (k + G)·r) / √Ω.

    @classmethod
    def of(cls, basis: Basis, block: int, levels: Any, orbitals: Any) -> "Bloch":
        """Take one block's arrays, with the spins first."""
        used = basis.used[block]
        found = cls(
            basis.kpoints[block],
            basis.millers[block][used],
            levels,
            orbitals[:, : len(used)][:, used],
        )
        if not basis.real:
            return found
        # cos + sin = ((1 − i) exp(i G·r) + (1 + i) exp(−i G·r)) / 2
        mirrored = found.on(found.k, -found.millers)
        return found._replace(orbitals=(0.5 - 0.5j) * found.orbitals + (0.5 + 0.5j) * mirrored)

    def in_cell(self, change: np.ndarray) -> "Bloch":
        """Return them for the cell `change` @ their own."""
        millers = np.rint(self.millers @ change.T).astype(int)
        return self._replace(k=self.k @ change.T, millers=millers)

    def image(self, W: np.ndarray, t: np.ndarray, sign: int) -> "Bloch":
        moved = self.orbitals * np.exp(2j * np.pi * (self.millers + self.k) @ t)[:, None]
        return self._replace(orbitals=moved if sign > 0 else moved.conj()).in_cell(sign * W.T)

    def on(self, k: np.ndarray, millers: np.ndarray) -> np.ndarray:
        """Return the coefficients of other waves, at this point or one near it in any zone."""
        wanted = millers + np.rint(k - self.k).astype(int)
        rows = rows_of(wanted[None], self.millers[None], np.ones((1, len(self.millers)), bool))[0]
        return self.orbitals[:, rows] * (rows >= 0)[:, None]


class Image(NamedTuple):
    """How a known k-point leads to another."""

    source: int
    W: np.ndarray
    t: np.ndarray
    sign: int


def find_images(
    known: np.ndarray, W: np.ndarray, t: np.ndarray, wanted: np.ndarray, signs: Sequence[int]
) -> list[Image | None]:
    """Return the first operation that gives each wanted point from a known one, if any does."""
    operations = [(*own, sign) for sign in signs for own in zip(W, t, strict=True)]
    backward = np.array([sign * np.linalg.inv(w) for w, _, sign in operations])
    sources = {label: index for index, label in enumerate(zone_labels(known).tolist())}
    return [
        next(
            (
                Image(sources[own], *op)
                for own, op in zip(labels, operations, strict=True)
                if own in sources
            ),
            None,
        )
        for labels in zone_labels(wanted @ backward).T.tolist()
    ]
