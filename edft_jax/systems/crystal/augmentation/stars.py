"""The waves at which the augmentation charge is worked out: one from each star of the sphere.

A star is a set of waves that the space group and G → −G map onto each other. Its first wave carries
the whole star's charge, which the density's average over the group then shares out.
"""

from typing import Any

import numpy as np

from edft_jax.support.arrays import resize
from edft_jax.support.pytree import pytree
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.density_waves import DensityWaves, frequencies, multiplicities
from edft_jax.systems.crystal.symmetry.group import Symmetry

# Waves in a chunk, which is as many as keep its Q_ij(G) in a CPU's cache.
CHUNK = 1024


@pytree
class Stars:
    """The waves, in chunks. Those that fill the last chunks up have no weight."""

    millers: Any  # (chunks, 3, waves)
    places: Any  # (chunks, waves): in the flattened array of the grid's waves.
    weights: Any  # (chunks, waves)

    def __len__(self) -> int:
        return len(self.places)

    def padded(self, chunks: int) -> "Stars":
        arrays = self.millers, self.places, self.weights
        return Stars(*(resize(array, (chunks, *array.shape[1:])) for array in arrays))


def find_stars(waves: DensityWaves, grid: Shape, symmetry: Symmetry | None) -> Stars:
    """List them, on the host."""
    inside = waves.inside(grid)
    places = np.flatnonzero(inside)
    millers = np.array(
        [own[index] for own, index in zip(frequencies(grid), np.nonzero(inside), strict=True)]
    )
    weights = np.ones(len(places))
    if symmetry is not None:
        # A wave's label is linear in it and changes sign with it, so a star has one least |label|.
        digits = (2.0 * max(grid)) ** np.arange(3)
        first = own = abs(digits @ millers)
        for turn in np.rint(waves.cell @ symmetry.rotations @ np.linalg.inv(waves.cell)):
            first = np.minimum(first, abs(digits @ turn @ millers))
        counts, stars = multiplicities(grid, np)[inside], np.unique(first, return_inverse=True)[1]
        kept = own == first
        weights = (np.bincount(stars, counts)[stars] / np.where(own > 0, 2, 1))[kept]
        places, millers = places[kept], millers[:, kept]
    size = -(-len(places) // CHUNK) * CHUNK
    millers, places, weights = (
        resize(array, (size,)).reshape(*array.shape[:-1], -1, CHUNK)
        for array in (millers, places.astype(np.int32), weights)
    )
    return Stars(millers.swapaxes(0, 1), places, weights)
