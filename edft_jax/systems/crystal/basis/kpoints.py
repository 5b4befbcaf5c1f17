"""The k-points that were asked for, as a mesh or as a list, and which of them are equivalent."""

import itertools
from typing import Any

import numpy as np

from edft_jax.support.pytree import pytree, replace, static
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.model.lattice import EXACT, TIE_BREAK, reciprocal
from edft_jax.systems.crystal.model.spin import Spin

# Bytes for each k-point while its images are sorted.
UNFOLDING_BYTES = 96 * 80
IDENTITY = np.eye(3)


@pytree
class KPoints:
    """Distinct weighted points over the whole zone, scaled by the cell that they were given in.

    A rotation W acts on scaled positions in the cell that is solved, `change` @ that cell.
    """

    points: Any
    weights: Any
    blocks: Any  # For each point, the block of X that stands for it.
    sizes: Any  # Of the mesh that was asked for, whose points come first. 0 for a list.
    change: Any
    signs: tuple[int, ...] = static()  # See `Spin.k_signs`.

    def irreducible(self, change: Any = IDENTITY) -> np.ndarray:
        """Return one point a block, near the origin, scaled by `change` @ the given cell."""
        first = np.unique(self.blocks, return_index=True)[1]
        return near_origin(np.asarray(self.points)[first] @ change.T)

    def shares(self) -> np.ndarray:
        """Return each block's part of the zone."""
        return np.bincount(self.blocks, self.weights) / np.sum(self.weights)

    @property
    def block_count(self) -> int:
        return int(self.blocks.max()) + 1

    def merged(self, rotations: np.ndarray) -> tuple["KPoints", np.ndarray]:
        """Give equivalent points one block. Mark the rotations that map the set onto itself."""
        points = self.points @ self.change.T
        labels, first = zone_labels(points), np.arange(len(points))
        order, is_kept = np.argsort(labels), np.zeros(len(rotations), bool)
        for (index, W), sign in itertools.product(enumerate(rotations), self.signs):
            images = zone_labels(points @ (sign * W))
            found = order[np.searchsorted(labels[order], images) % len(order)]
            is_alike = abs(self.weights[found] - self.weights) <= EXACT * self.weights
            if (is_alike & (labels[found] == images)).all():
                first, is_kept[index] = np.minimum(first, found), True
        return replace(self, blocks=np.unique(first, return_inverse=True)[1]), is_kept

    def with_whole_stars(self, rotations: np.ndarray) -> "KPoints":
        """If the rotations do not keep the set, share each point's weight among its images."""
        return self if self.merged(rotations)[1].all() else self.unfolded(rotations)

    def unfolded(self, rotations: np.ndarray) -> "KPoints":
        """Do that in any case. The points themselves stay first."""
        identity_first = np.argsort((rotations != IDENTITY).any((1, 2)), kind="stable")
        W = (self.change.T @ rotations[identity_first] @ np.linalg.inv(self.change).T).round()
        images = (self.points @ np.concatenate([sign * W for sign in self.signs])).reshape(-1, 3)
        _, first, which = np.unique(zone_labels(images), return_index=True, return_inverse=True)
        weights, order = np.bincount(which, np.resize(self.weights, len(images))), np.argsort(first)
        points, blocks = images[first[order]], np.arange(len(order))
        return replace(self, points=points, weights=weights[order] / weights.sum(), blocks=blocks)


def mesh(sizes: Shape, shift: Any, spin: Spin, change: np.ndarray = IDENTITY) -> KPoints:
    """Return a Γ-centred mesh, offset by this share of its steps."""
    points = (np.indices(sizes).reshape(3, -1).T + shift) / sizes
    count = len(points)
    return KPoints(points, np.ones(count), np.arange(count), np.array(sizes), change, spin.k_signs)


def listed(rows: np.ndarray, spin: Spin, change: np.ndarray = IDENTITY) -> KPoints:
    """Return the points in rows of three coordinates and a weight, with any that time reverses."""
    given = KPoints(rows[:, :3], rows[:, 3], None, np.zeros(3, int), change, spin.k_signs)
    return given.unfolded(IDENTITY[None])


def mesh_for_spacing(cell: np.ndarray, spacing: float) -> Shape:
    """Return the coarsest mesh with no longer steps. The reciprocal vectors include 2π."""
    spacing = max(spacing, TIE_BREAK)  # Such a mesh is refused for its size, but can be counted.
    sizes = np.ceil(np.linalg.norm(reciprocal(cell), axis=1) / spacing * (1 - TIE_BREAK))
    return tuple(map(int, sizes.clip(1)))


def near_origin(kpoints: np.ndarray) -> np.ndarray:
    return kpoints - np.rint(kpoints - TIE_BREAK)


def zone_labels(kpoints: np.ndarray) -> np.ndarray:
    """Number points of the zone. The offset keeps simple fractions away from the bins' edges."""
    bins = 2**20
    return np.floor(kpoints * bins + 0.318).astype(np.int64) % bins @ bins ** np.arange(3)
