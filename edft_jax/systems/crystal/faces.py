"""What the density says of a cell's vacuum: the dipole moment, and whether the vacuum is enough."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from edft_jax.systems.crystal.vacuum import Extent, extent

# In electrons per bohr³. That is half the density at an atom's van der Waals surface.
MOST_AT_A_FACE = 5e-4


def dipole_moment(energy: Any, X: Any, f: Any) -> np.ndarray | None:
    """Return the part across a vacuum, in electrons times bohr. A crystal has none."""
    cell, found, density = _on_host(energy, X, f)
    if (is_periodic := found.vacuum <= 0).all():
        return None
    scaled = energy.model.term("ewald").charges @ found.scaled
    for axis, count in enumerate(density.shape):
        electrons = np.moveaxis(density, axis, 0).mean((1, 2)) * abs(np.linalg.det(cell)) / count
        scaled[axis] -= electrons @ sum(found.planes(axis, count))
    along = cell[is_periodic]
    return scaled @ cell @ (np.eye(3) - np.linalg.pinv(along) @ along)


def crowded_faces(energy: Any, X: Any, f: Any) -> Iterator[Warning]:
    """Say if the electrons of an isolated structure reach their images."""
    images = energy.model.term("images")
    _, found, density = _on_host(energy, X, f)
    at_faces = {
        axis: density.take(round(found.faces[axis] * count), axis, mode="wrap").max()
        for axis, count in enumerate(density.shape)
        if images.repeats[axis] > 1
    }
    if crowded := [str(axis + 1) for axis, n in at_faces.items() if n > MOST_AT_A_FACE]:
        yield UserWarning(
            f"the density is still {max(at_faces.values()):.1e} per bohr³ where the cell meets its "
            f"image along vector {' and '.join(crowded)}, so the energy depends on the vacuum; "
            "add more"
        )


def _on_host(energy: Any, X: Any, f: Any) -> tuple[np.ndarray, Extent, np.ndarray]:
    cell, positions, density = jax.device_get((energy.cell, energy.positions, energy.density(X, f)))
    return (
        cell,
        extent(cell, positions, energy.model.radii),
        density.reshape(-1, *density.shape[-3:]).sum(0),
    )
