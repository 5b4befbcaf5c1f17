"""Where the atoms end and the vacuum begins, along each cell vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edft_jax.support.arrays import numpy_for
from edft_jax.support.extras import require
from edft_jax.systems.crystal.model.lattice import reciprocal

# In Å, for the few heavy elements that the table lacks.
USUAL_RADIUS = 2.5
# In bohr. Electrons this near to a face count partly on each side, so that the energy is smooth.
FACE_BLUR = 1.0


class Extent(NamedTuple):
    """The atoms lie between a face and its image, which cut the vacuum in half."""

    scaled: Any  # (atoms, 3): their places there.
    faces: Any  # Scaled.
    vacuum: Any  # In bohr: what the atoms' spheres leave free. Negative if no plane parts them.
    heights: Any  # In bohr: from a face to its image.

    def planes(self, axis: int, count: int) -> tuple[Any, Any]:
        """Return each plane of a grid near the lower face, and its share that is one cell up."""
        xp = numpy_for(self.faces)
        offsets = np.arange(count) / count - self.faces[axis]
        offsets -= xp.round(offsets)
        depths = xp.clip(offsets * self.heights[axis] / FACE_BLUR, -1, 1)
        return self.faces[axis] + offsets, (1 - xp.sin(np.pi / 2 * depths)) / 2


def atomic_radii(elements: Sequence[str]) -> np.ndarray:
    """Return the van der Waals radii of Alvarez, Dalton Trans. 42, 8617, in bohr."""
    table = np.nan_to_num(require("ase.data.vdw_alvarez").vdw_radii, nan=USUAL_RADIUS)
    numbers = [require("ase.data").atomic_numbers[element] for element in elements]
    return np.append(table, USUAL_RADIUS).take(numbers, mode="clip") / require("ase.units").Bohr


def extent(cell: Any, positions: Any, radii: Any) -> Extent:
    """Take the atoms as they are given if that leaves a vacuum, and else part them at the widest.

    The second joins a molecule or a slab that was wrapped around the cell.
    """
    xp = numpy_for(cell, positions, radii)
    across = reciprocal(xp.asarray(cell)) / (2 * np.pi)
    scaled, heights = xp.asarray(positions) @ across.T, 1 / xp.linalg.norm(across, axis=1)
    reach, axes = radii[:, None] / heights, np.arange(3)
    order = xp.argsort(scaled % 1, 0)
    inside, own = (scaled % 1)[order, axes], reach[order, axes]
    # With the cut just below each atom in turn, those before it move up by a cell.
    bottoms = _least_past_cuts(xp, inside - own, 1)
    tops = -_least_past_cuts(xp, -inside - own, -1)
    bottoms = xp.concatenate([(scaled - reach).min(0)[None], bottoms])
    free = 1 + bottoms - xp.concatenate([(scaled + reach).max(0)[None], tops])
    best = xp.where(free[0] > 0, 0, free.argmax(0))
    bottom, free = bottoms[best, axes], free[best, axes]
    placed = xp.where(best == 0, scaled, scaled - xp.floor(scaled - bottom))
    return Extent(placed, bottom - free / 2, free * heights, heights)


def _least_past_cuts(xp: Any, values: Any, step: int) -> Any:
    """Return for each row the least of all values, once those before it have taken the step."""
    from_here = xp.minimum.accumulate(values[::-1], axis=0)[::-1]
    moved = xp.minimum.accumulate(values + step, axis=0)
    return xp.minimum(from_here, xp.concatenate([from_here[:1], moved[:-1]]))
