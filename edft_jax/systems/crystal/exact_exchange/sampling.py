"""Which k-points exchange with which, and with what weight. All of this is on the host.

The orbitals at a point k meet those at k − q, which a symmetry makes from a block of X. Points q
that the little group of k relates are met just once; `energy.py` then averages over that group.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from edft_jax.support.arrays import resize
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.bloch import Operations, find_images
from edft_jax.systems.crystal.basis.kpoints import zone_labels
from edft_jax.systems.crystal.model.lattice import EXACT, SHELL_DECIMALS, is_whole, lattice_points
from edft_jax.systems.crystal.model.spin import spinor_rotation

# A smaller weight is the rounding of zero.
NEGLIGIBLE = 1e-12
# The nearest image of a vector lies within this many supercells.
IMAGE_REACH = 2


class Moves(NamedTuple):
    """Operations that each carry one block's orbitals to another point; see `basis/bloch.py`."""

    sources: Any
    matrices: Any  # The wave G goes to G @ matrix + shift.
    shifts: Any
    steps: Any  # t
    signs: Any
    spinors: Any  # (moves, 2, 2)
    targets: Any  # The block that they then meet.


class Pairs(NamedTuple):
    moves: Moves
    offsets: Any  # Scaled: the target's k less the moved one's.
    counts: Any  # The points q that each stands for. Zero for padding.
    shares: Any  # Of each of those in the q-mesh.
    weights: Any  # (pairs, 2, 2, 2): the same after extrapolation, for even and odd G.


class Sampling(NamedTuple):
    pairs: Pairs
    little_groups: Moves
    averages: Any  # The weight of each of those moves in its group.
    # The offsets and weights of one target's whole mesh, which fix the correction at q = 0.
    mesh: tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Meshes:
    """The k-points of a solve, as exchange sees them."""

    cell: np.ndarray
    kpoints: np.ndarray  # One for each block.
    group: Operations
    signs: tuple[int, ...]
    sizes: Shape
    qpts: Shape
    extrapolates: bool

    def sampling(self, targets: np.ndarray) -> Sampling:
        """Return it for the blocks themselves, or for any one point."""
        found = [self._of_point(*own) for own in enumerate(targets)]
        return jax.tree.map(lambda *own: np.concatenate(own), *found)._replace(mesh=found[0].mesh)

    def padded(self, sampling: Sampling) -> Sampling:
        """Give that of one point the most pairs and moves that any can have."""

        def with_count(tree: Any, count: int) -> Any:
            return jax.tree.map(lambda own: resize(own, (count, *own.shape[1:])), tree)

        moves, averages = with_count(sampling[1:3], len(self._operations[0]))
        return Sampling(
            with_count(sampling.pairs, math.prod(self.sizes)), moves, averages, sampling.mesh
        )

    def _of_point(self, block: int, k: np.ndarray) -> Sampling:
        is_known = find_images(self.kpoints, self.group, k[None], self.signs)[0] is not None
        steps = np.indices(self.sizes).reshape(3, -1).T / self.sizes
        points = (k if is_known else self.kpoints[0]) + steps
        offsets = (k - points) - np.rint(k - points)
        shares, weights = self._weights(offsets)
        little, firsts = self._little_group(k, points)
        kept, counts = np.unique(firsts, return_counts=True)
        is_met = abs(shares[kept]) + abs(weights[kept]).sum((1, 2, 3)) > NEGLIGIBLE
        kept, counts = kept[is_met], counts[is_met]
        images = find_images(self.kpoints, self.group, points[kept], self.signs)
        if not all(images):
            raise ValueError(
                "exact exchange needs k − q among the k-points for each q of the mesh "
                f"{self.qpts}; "
                "take a k-mesh with the crystal's symmetry, or fewer qpts"
            )
        sources, *operations = map(np.array, zip(*images, strict=True))
        moves = _moves(sources, self.kpoints[sources], operations, k - offsets[kept], block)
        pairs = Pairs(moves, offsets[kept], 1.0 * counts, shares[kept], weights[kept])
        little = little if counts.max() > 1 else little[:1]
        operations = [own[little] for own in self._operations]
        group = _moves(np.full(len(little), block), k, operations, k, block)
        return Sampling(pairs, group, np.full(len(little), 1 / len(little)), (offsets, weights))

    def _little_group(self, k: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the operations that keep k and the meshes, and the first point of each orbit."""
        labels, firsts, kept = zone_labels(points), np.arange(len(points)), []
        order, (W, _, signs, _), qpts = np.argsort(labels), self._operations, np.array(self.qpts)
        for index, matrix in enumerate(W * signs[:, None, None]):
            if is_whole(k @ matrix - k, EXACT) and is_whole(matrix / qpts[:, None] * qpts, EXACT):
                images = zone_labels(points @ matrix)
                found = order[np.searchsorted(labels[order], images) % len(order)]
                if (labels[found] == images).all():
                    firsts = np.minimum(firsts, found)
                    kept.append(index)
        return np.array(kept), firsts

    @cached_property
    def _operations(self) -> list[np.ndarray]:
        """W, t, sign and O of each distinct one, with the identity first."""
        rows = self.group.with_signs(self.signs)
        labels = [
            np.append(W, [sign, *np.floor(1e3 * turn.ravel() + 0.318)]) for W, _, sign, turn in rows
        ]
        distinct = np.sort(np.unique(labels, axis=0, return_index=True)[1])
        return [np.array(own)[distinct] for own in zip(*rows, strict=True)]

    def _weights(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the mesh these are pw.x's. Between its points they are their Fourier interpolation.

        Extrapolation takes 8/7 of the sum over the q-mesh, less 1/7 of that over a mesh twice as
        coarse (Nguyen and de Gironcoli, Phys. Rev. B 79, 205114).
        """
        waves = offsets[:, None] + np.array(list(itertools.product((0, 1), repeat=3)))

        def comb(teeth: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            return np.cos(2 * np.pi * waves @ teeth[0].T) @ teeth[1] / math.prod(self.sizes)

        fine, coarse = map(comb, self._teeth)
        return fine[:, 0], ((8 * fine - coarse) / 7 if self.extrapolates else fine).reshape(
            -1, 2, 2, 2
        )

    @cached_property
    def _teeth(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For both meshes: the supercells' vectors nearest to the origin, and their shares."""
        found, sizes = [], np.array(self.sizes)
        for period in np.array(self.qpts), np.array(self.qpts) / 2:
            steps = np.indices(np.rint(sizes / period).astype(int)).reshape(3, -1).T * period
            images = steps[:, None] + lattice_points(np.full(3, IMAGE_REACH)) * sizes
            lengths = np.linalg.norm(images @ self.cell, axis=-1).round(SHELL_DECIMALS // 2)
            is_nearest = lengths == lengths.min(1, keepdims=True)
            found.append((images[is_nearest], (is_nearest.T / is_nearest.sum(1)).T[is_nearest]))
        return found


def _moves(
    sources: np.ndarray,
    start: np.ndarray,
    operations: list[np.ndarray],
    end: np.ndarray,
    target: int,
) -> Moves:
    W, t, signs, turns = operations
    matrices = W * signs[:, None, None]
    shifts = (start[..., None, :] @ matrices)[:, 0] - end
    sources, matrices, shifts = (
        np.rint(own).astype(np.int32) for own in (sources, matrices, shifts)
    )
    spinors, targets = np.array([*map(spinor_rotation, turns)]), np.full_like(sources, target)
    return Moves(sources, matrices, shifts, t, 1.0 * signs, spinors, targets)
