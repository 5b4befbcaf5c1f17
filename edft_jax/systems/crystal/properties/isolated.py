"""What the density says of a vacuum: the dipole, the images' energy, and whether it is enough."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from edft_jax.support.extras import require
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.model.spin import charges as charge_fields
from edft_jax.systems.crystal.model.vacuum import Extent, extent

# In electrons per bohr³. That is half the density at an atom's van der Waals surface.
MOST_AT_A_FACE = 5e-4
# By ASE's name for each cubic lattice: its constant for the cube's edge, and the cells in a cube.
MADELUNG = {"CUB": (2.837297, 1), "FCC": (4.584862, 4), "BCC": (3.639233, 2)}


def dipole_moment(energy: CrystalEnergy, X: Any, f: Any) -> np.ndarray | None:
    """Return the part across a vacuum, in electrons times bohr. A crystal has none."""
    cell, found, density = _on_host(energy, X, f)
    if (is_periodic := found.vacuum <= 0).all():
        return None
    scaled = energy.part("ewald").charges @ found.scaled
    for axis, count in enumerate(density.shape):
        electrons = np.moveaxis(density, axis, 0).mean((1, 2)) * abs(np.linalg.det(cell)) / count
        scaled[axis] -= electrons @ sum(found.planes(axis, count))
    along = cell[is_periodic]
    return scaled @ cell @ (np.eye(3) - np.linalg.pinv(along) @ along)


def sawtooth_dipoles(energy: CrystalEnergy, density: np.ndarray) -> tuple[float, float]:
    """Return ∫ z of the ions' charge, and of the electrons' density, for the field's sawtooth z."""
    field, cell, positions = jax.device_get((energy.part("field"), energy.cell, energy.positions))
    axis, heights = field.sawtooth.axis, field.sawtooth.heights
    across, planes = (
        np.linalg.inv(cell)[:, axis],
        np.moveaxis(charge_fields(density).sum(0), axis, 0).mean((1, 2)),
    )
    electrons = planes @ heights(np.arange(len(planes)) / len(planes)) / len(planes)
    ions, spacing = field.charges @ heights(positions @ across), 1 / np.linalg.norm(across)
    return spacing * ions, spacing * electrons * abs(np.linalg.det(cell))


def makov_payne(energy: CrystalEnergy, X: Any, f: Any) -> float:
    """Return what to add for a molecule's images in a cubic lattice; Phys. Rev. B 51, 4014."""
    cell, found, density = _on_host(energy, X, f)
    if (lattice := require("ase.cell").Cell(cell).get_bravais_lattice().name) not in MADELUNG:
        raise ValueError("Makov and Payne's correction needs a cubic lattice")
    if energy.part("images") is not None:
        raise ValueError("this structure is isolated already; the correction is for a periodic one")
    charges, volume = energy.part("ewald").charges, abs(np.linalg.det(cell))
    centre = charges @ found.scaled / charges.sum()
    points = np.indices(density.shape).reshape(3, -1).T / density.shape - centre
    r = np.concatenate([points - points.round(), found.scaled - centre]) @ cell
    q = np.concatenate([-density.ravel() * volume / density.size, charges])
    madelung, cells = MADELUNG[lattice]
    edge = (volume * cells) ** (1 / 3)
    moments = q.sum() * (q @ np.sum(r**2, 1)) - np.sum((q @ r) ** 2)
    return madelung * q.sum() ** 2 / (2 * edge) - 2 * math.pi / 3 * moments / volume


def crowded_faces(energy: CrystalEnergy, X: Any, f: Any) -> Iterator[Warning]:
    """Say if the electrons of an isolated structure reach their images."""
    if (images := energy.part("images")) is None:
        return
    _, found, density = _on_host(energy, X, f, images.boundaries.extent)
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


def _on_host(
    energy: CrystalEnergy, X: Any, f: Any, find: Callable[..., Extent] = extent
) -> tuple[np.ndarray, Extent, np.ndarray]:
    cell, positions, density = jax.device_get((energy.cell, energy.positions, energy.density(X, f)))
    both_spins = charge_fields(np.array(density, ndmin=4)).sum(0)
    return cell, find(cell, positions, energy.layout.radii), both_spins
