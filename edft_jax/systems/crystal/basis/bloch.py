"""The orbitals of one k-point, by their Miller indices, so that they can change basis.

If x → Wx + t is a symmetry, then ψ(Wx + t) is an orbital too. In scaled coordinates, its wave
q W has the coefficient of q times exp(2πi q·t). Time reversal adds −q W, with the conjugate.
Spinors are turned as well.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edft_jax.systems.crystal.basis.kpoints import zone_labels
from edft_jax.systems.crystal.basis.plane_waves import Basis, rows_of
from edft_jax.systems.crystal.model.spin import spinor_rotation
from edft_jax.systems.crystal.symmetry.group import Symmetry
from edft_jax.systems.crystal.symmetry.spins import time_signs


class Bloch(NamedTuple):
    k: np.ndarray  # Scaled.
    millers: np.ndarray  # (m, 3)
    levels: np.ndarray  # (spins, n)
    # (spins or a spinor's components, m, n): the coefficients of exp(i (k + G)·r) / √Ω.
    orbitals: np.ndarray

    @classmethod
    def of(cls, basis: Basis, block: int, levels: Any, orbitals: Any) -> "Bloch":
        """Take one block's arrays, with the spins first."""
        used = basis.used[block]
        if basis.spin.has_spinors:
            orbitals = np.stack([orbitals[0, ::2], orbitals[0, 1::2]])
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

    def image(self, W: np.ndarray, t: np.ndarray, sign: int, turn: np.ndarray) -> "Bloch":
        moved = self.orbitals * np.exp(2j * np.pi * (self.millers + self.k) @ t)[:, None]
        moved = moved if sign > 0 else moved.conj()
        if len(moved) > len(self.levels):
            moved = np.tensordot(spinor_rotation(turn), moved, 1)
        return self._replace(orbitals=moved).in_cell(sign * W.T)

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
    turn: np.ndarray  # Its O; see `symmetry/spins.py`.


class Operations(NamedTuple):
    W: np.ndarray
    t: np.ndarray
    turns: np.ndarray | None = None  # For spinors.

    def with_signs(self, signs: Sequence[int]) -> list[tuple[Any, ...]]:
        """List the rest of an `Image` for each, and again with time reversal if that is given."""
        turns = np.broadcast_to(np.eye(3), self.W.shape) if self.turns is None else self.turns
        rows = list(zip(self.W, self.t, time_signs(turns).astype(int), turns, strict=True))
        return [(W, t, sign * own, sign * turn) for sign in signs for W, t, own, turn in rows]


def group_operations(
    symmetry: Symmetry | None, cell: np.ndarray, positions: np.ndarray
) -> Operations:
    """Return a group's, after the identity."""
    W, t = np.eye(3)[None], np.zeros((1, 3))
    if symmetry is None:
        return Operations(W, t)
    scaled = positions @ np.linalg.inv(cell)
    rotations = np.rint(cell @ symmetry.rotations @ np.linalg.inv(cell)).mT
    steps = scaled[symmetry.images[:, 0]] - rotations @ scaled[0]
    turns = None if symmetry.spins is None else np.concatenate([W, symmetry.spins])
    return Operations(np.concatenate([W, rotations]), np.concatenate([t, steps]), turns)


def find_images(
    known: np.ndarray, group: Operations, wanted: np.ndarray, signs: Sequence[int]
) -> list[Image | None]:
    """Return the first operation that gives each wanted point from a known one, if any does."""
    operations = group.with_signs(signs)
    backward = np.array([sign * np.linalg.inv(w) for w, _, sign, _ in operations])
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


def as_rows(basis: Basis, orbitals: Any) -> Any:
    """Turn `(spins or components, k, m, n)` into the shape of X."""
    if basis.spin.has_spinors:
        return orbitals.transpose(1, 2, 0, 3).reshape(orbitals.shape[1], -1, orbitals.shape[-1])
    return np.resize(orbitals, (*basis.spin.axes, *orbitals.shape[1:]))
