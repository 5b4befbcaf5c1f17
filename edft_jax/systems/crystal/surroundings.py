"""What lies around the cell, if not just its periodic images. pw.x's inputs can ask for this."""

from dataclasses import dataclass

import numpy as np

from edft_jax.systems.crystal.kpoints import is_whole

# The key in `atoms.info`.
SURROUNDINGS = "edft_jax.surroundings"
# An operation shifts the sawtooth if it moves it by more than this share of the cell.
SAME_PLACE = 1e-5


@dataclass(frozen=True)
class Sawtooth:
    """A uniform field across one family of lattice planes, reversed in a layer of vacuum."""

    axis: int
    field: float
    top: float  # Where the reversed layer begins, as a share of the cell.
    width: float  # Of that layer, likewise.
    cancels_dipole: bool


@dataclass(frozen=True)
class Surroundings:
    periodic_axes: int = 3  # With 2, the first two.
    sawtooth: Sawtooth | None = None
    forces: tuple[tuple[float, ...], ...] = ()  # On each atom, from outside.

    def is_kept_by(self, W: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Mark the operations, from scaled x to W x + t, that leave all this as it is."""
        kept = np.ones(len(W), bool)
        if self.periodic_axes == 2:
            kept &= ~W[:, 2, :2].any(1)
        if self.sawtooth is not None:
            axis = self.sawtooth.axis
            kept &= (W[:, axis] == np.eye(3)[axis]).all(1) & is_whole(t[:, [axis]], SAME_PLACE, 1)
        if self.forces:
            kept &= (np.eye(3) == W).all((1, 2)) & is_whole(t, SAME_PLACE, 1)
        return kept
