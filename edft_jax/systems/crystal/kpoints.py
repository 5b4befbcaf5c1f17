"""The k-points that were asked for, as a mesh or as a list, and which of them are equivalent."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edft_jax.support.pytree import pytree
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis import TIE_BREAK, reciprocal

# A ratio of small integers is whole if it is this near to it.
EXACT = 1e-8
# Bytes for each k-point while its images are sorted.
UNFOLDING_BYTES = 96 * 80


@pytree
class KMesh:
    """The whole k-mesh, scaled by the cell that it was asked for in."""

    points: Any
    weights: Any
    blocks: Any  # For each point, the block of X that stands for it.
    change: Any  # As in `Sampling`.
    # Of the mesh that was asked for, whose points come before any images of them. 0 for a list.
    sizes: Any

    def irreducible(self, change: Any) -> np.ndarray:
        """Return one point a block, scaled by the cell `change @ cell`, near the origin."""
        first = np.unique(self.blocks, return_index=True)[1]
        return near_origin(np.asarray(self.points)[first] @ change.T)

    def shares(self) -> np.ndarray:
        """Return each block's part of the zone."""
        return np.bincount(self.blocks, self.weights) / np.sum(self.weights)


@dataclass(frozen=True)
class Sampling:
    """A k-mesh as it was asked for. The structure's cell is `change` @ the mesh's cell."""

    sizes: Shape
    shift: np.ndarray
    change: np.ndarray

    def points(self) -> np.ndarray:
        """Return the whole mesh, scaled by its own cell."""
        return (np.indices(self.sizes).reshape(3, -1).T + self.shift) / self.sizes

    def weights(self) -> np.ndarray:
        return np.ones(np.prod(self.sizes))

    def first_equivalent(self, rotations: np.ndarray) -> tuple[np.ndarray, list[bool]]:
        """Return the first point equivalent to each, and which rotations keep the mesh."""
        points, to_mesh = self.points() @ self.change.T, np.linalg.inv(self.change).T * self.sizes
        first, useful = np.arange(len(points)), []
        for W in rotations:
            mapped = [sign * points @ W @ to_mesh - self.shift for sign in (1, -1)]
            whole = [np.rint(k).astype(int) for k in mapped if is_whole(k, EXACT)]
            for k in whole:
                first = np.minimum(first, np.ravel_multi_index(k.T, self.sizes, mode="wrap"))
            useful.append(bool(whole))
        return first, useful

    def is_kept_by(self, rotations: np.ndarray) -> bool:
        """Tell whether all the rotations keep the mesh. One point and its neighbours decide."""
        points = (np.eye(4, 3) + self.shift) / self.sizes @ self.change.T
        images = points @ rotations @ (np.linalg.inv(self.change).T * self.sizes)
        kept = [is_whole(sign * images - self.shift, EXACT, (1, 2)) for sign in (1, -1)]
        return bool(np.any(kept, 0).all())

    def completed(self, rotations: np.ndarray) -> "KPoints":
        """Add the images of the points under any rotations that do not keep the mesh."""
        if self.is_kept_by(rotations):
            return self
        on_mesh = self.change.T @ rotations @ np.linalg.inv(self.change).T
        identity_first = on_mesh[np.argsort(abs(on_mesh - np.eye(3)).sum((1, 2)))]
        whole = unfolded(self.points(), self.weights(), identity_first.round())
        return replace(whole, change=self.change, sizes=self.sizes)


@dataclass(frozen=True, eq=False)
class KList:
    """Distinct weighted points over the whole zone, with the methods of a `Sampling`."""

    listed: np.ndarray
    shares: np.ndarray
    change: np.ndarray
    sizes: Shape = (0, 0, 0)

    def points(self) -> np.ndarray:
        return self.listed

    def weights(self) -> np.ndarray:
        return self.shares

    def first_equivalent(self, rotations: np.ndarray) -> tuple[np.ndarray, list[bool]]:
        points = self.listed @ self.change.T
        labels = zone_labels(points)
        order, first, useful = np.argsort(labels), np.arange(len(points)), []
        for W in rotations:
            useful.append(False)
            for images in (zone_labels(sign * points @ W) for sign in (1, -1)):
                found = order[np.searchsorted(labels, images, sorter=order) % len(order)]
                if (labels[found] == images).all() and np.allclose(
                    self.shares[found], self.shares, EXACT, 0
                ):
                    first, useful[-1] = np.minimum(first, found), True
        return first, useful


KPoints = Sampling | KList


def unfolded(points: np.ndarray, weights: np.ndarray, rotations: np.ndarray) -> KList:
    """Share each point's weight among its images under these rotations and time reversal."""
    images = (points @ np.concatenate([rotations, -rotations])).reshape(-1, 3)
    _, first, which = np.unique(zone_labels(images), return_index=True, return_inverse=True)
    shares, order = np.bincount(which, np.resize(weights, len(images))), np.argsort(first)
    return KList(images[first[order]], shares[order] / shares.sum(), np.eye(3))


def merged(sampling: KPoints, first: np.ndarray) -> KMesh:
    """Give one block to all the points that have the same first equivalent."""
    blocks, sizes = np.unique(first, return_inverse=True)[1], np.array(sampling.sizes)
    return KMesh(sampling.points(), sampling.weights(), blocks, sampling.change, sizes)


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


def is_whole(values: np.ndarray, tolerance: Any, axis: Any = None) -> Any:
    return (abs(values - np.rint(values)) < tolerance).all(axis)
