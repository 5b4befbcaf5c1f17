"""Carry orbitals to the plane waves of a strained cell, or to the k-points of a smaller group.

`basis/bloch.py` says how an operation acts on them.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from edft_jax.support.arrays import numpy_for
from edft_jax.systems.crystal.basis.bloch import Operations, find_images, group_operations
from edft_jax.systems.crystal.basis.plane_waves import rows_of
from edft_jax.systems.crystal.model.spin import spinor_rotation


@dataclass(frozen=True)
class Transfer:
    """For each new k-point, the old one that it is an image of, and how."""

    blocks: np.ndarray
    rows: np.ndarray  # (k, m)
    phases: np.ndarray  # (k, m): zero for a wave that the old basis lacks.
    reversed: np.ndarray
    is_lossless: bool  # Whether the two bases hold the same waves.
    spinors: np.ndarray | None  # (k, 2, 2): how they turn.

    def orbitals(self, X: Any) -> Any:
        """Return X in the new basis. It loses some waves, and so is not quite orthonormal."""
        xp = numpy_for(X)
        X, n = xp.asarray(X), X.shape[-1]
        X = X if self.spinors is None else X.reshape(len(X), -1, 2 * n)
        X = X[..., self.blocks[:, None], self.rows, :] * self.phases[..., None]
        X = xp.where(self.reversed[:, None, None], X.conj(), X)
        if self.spinors is None:
            return X
        return (self.spinors[:, None] @ X.reshape(len(X), -1, 2, n)).reshape(len(X), -1, n)

    def by_band(self, values: Any) -> Any:
        """Return levels or occupations for the new k-points."""
        return np.asarray(values)[..., self.blocks, :]


def find_transfer(old: Any, new: Any, change: np.ndarray) -> Transfer | None:
    """Match two energies' bases, unless their meshes differ. The new cell is ≈ `change` @ old."""
    before, after = jax.device_get((old.basis, new.basis))
    if before.real != after.real or old.spin is not new.spin:
        return None
    to_old = np.linalg.inv(change).T
    images = find_images(before.kpoints, operations(old), after.kpoints @ to_old, old.spin.k_signs)
    if not all(images):
        return None
    blocks, W, t, signs, turns = map(np.array, zip(*images, strict=True))
    q = (after.millers + after.kpoints[:, None]) @ (
        signs[:, None, None] * to_old @ np.linalg.inv(W)
    )
    G = np.rint(q - before.kpoints[blocks, None]).astype(int)
    rows = rows_of(G, before.millers[blocks], before.used[blocks])
    phases = 1.0 if after.real else np.exp(2j * np.pi * np.sum(q * t[:, None], -1))
    shared = after.used & (rows >= 0)
    is_lossless = bool(shared.sum() == after.used.sum() == before.used[blocks].sum())
    spinors = np.array([*map(spinor_rotation, turns)]) if old.spin.has_spinors else None
    return Transfer(blocks, rows.clip(0), phases * shared, signs < 0, is_lossless, spinors)


def operations(energy: Any) -> Operations:
    """Return those in use."""
    symmetry, cell, positions = jax.device_get((energy.symmetry, energy.cell, energy.positions))
    return group_operations(symmetry, cell, positions)
