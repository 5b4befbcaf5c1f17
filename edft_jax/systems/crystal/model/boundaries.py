"""What lies around the cell, if not just its periodic images."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edft_jax.support.arrays import numpy_for
from edft_jax.systems.crystal.model.lattice import is_whole
from edft_jax.systems.crystal.model.vacuum import Extent, extent

# An operation shifts the sawtooth if it moves it by more than this share of the cell.
SAME_PLACE = 1e-5
# Likewise for the atoms' centre and extent, which a tolerance on the symmetry blurs.
SAME_PIECE = 0.03


@dataclass(frozen=True)
class Sawtooth:
    """A uniform field across one family of lattice planes, reversed in a layer of vacuum."""

    axis: int
    field: float = 0.0
    top: float = 0.5  # Where the reversed layer begins, as a share of the cell.
    width: float = 0.1  # Of that layer, likewise.
    cancels_dipole: bool = False

    def heights(self, scaled: Any) -> Any:
        """Return the sawtooth at these places along its axis, as shares of the cell."""
        past, width = (scaled - self.top) % 1, self.width
        rising = (past - width) / (1 - width) - 0.5
        return numpy_for(past).where(past <= width, 0.5 - past / width, rising) * (1 - width)


@dataclass(frozen=True)
class ESM:
    """A screening medium: vacuum on both sides (bc1), metal on both (bc2), or metal above (bc3)."""

    kind: str
    face: float  # The scaled coordinate at which the cell ends, along the open axis.
    gap: float  # In bohr, from there to the metal.


@dataclass(frozen=True)
class Boundaries:
    open_axes: tuple[int, ...] = ()  # Those that are not periodic.
    sawtooth: Sawtooth | None = None
    forces: tuple[tuple[float, ...], ...] = ()  # On each atom, from outside.
    has_field: bool = False  # Across a slab.
    esm: ESM | None = None

    @property
    def has_metal(self) -> bool:
        return self.esm is not None and self.esm.kind != "bc1"

    def without_fields(self) -> "Boundaries":
        """Return what `extent` reads, so that other fields and forces share a program."""
        return Boundaries(self.open_axes, esm=self.esm)

    def extent(self, cell: Any, positions: Any, radii: Any) -> Extent:
        """Return where the atoms lie. With electrodes, they are just below the plane `face` + 1.

        The electrons are still parted in the middle of the vacuum, unless metal comes first.
        """
        found = extent(cell, positions, radii)
        if self.esm is None or not self.has_metal:
            return found
        is_open, xp = np.isin(range(3), self.open_axes), numpy_for(found.scaled)
        cells = is_open * xp.floor(found.scaled.max(0) - self.esm.face + SAME_PLACE)
        faces = (
            xp.minimum(found.faces - cells, self.esm.face)
            if self.esm.kind == "bc3"
            else self.esm.face
        )
        return found._replace(
            scaled=found.scaled - cells, faces=xp.where(is_open, faces, found.faces)
        )

    def is_kept_by(self, W: np.ndarray, t: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        """Mark the operations, from scaled x to W x + t, that leave all this as it is.

        `scaled` holds the atoms, in one piece along each open axis.
        """
        kept = np.ones(len(W), bool)
        for axis in self.open_axes:
            kept &= ~np.delete(W[:, axis], self.open_axes, 1).any(1)
            # An operation must not exchange some of the atoms with their images.
            images = W[:, axis] @ scaled.T + t[:, [axis]]
            kept &= abs(np.ptp(images, axis=1) - np.ptp(scaled[:, axis])) < SAME_PIECE
            kept &= is_whole(images.mean(1, keepdims=True) - scaled[:, axis].mean(), SAME_PIECE, 1)
            if self.has_field or (self.esm and self.esm.kind == "bc3"):
                kept &= W[:, axis, axis] == 1
            if self.esm and self.esm.kind == "bc2":
                moved = (W[:, axis, [axis]] - 1) * self.esm.face + t[:, [axis]]
                kept &= is_whole(moved, SAME_PLACE, 1)
        if self.sawtooth is not None:
            axis = self.sawtooth.axis
            kept &= (W[:, axis] == np.eye(3)[axis]).all(1) & is_whole(t[:, [axis]], SAME_PLACE, 1)
        if self.forces:
            kept &= (np.eye(3) == W).all((1, 2)) & is_whole(t, SAME_PLACE, 1)
        return kept


PERIODIC = Boundaries()
