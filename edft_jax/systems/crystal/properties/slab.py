"""A slab's potential, averaged over each plane, and the vacuum level beside each face."""

from typing import Any, NamedTuple

import jax
import numpy as np

from edft_jax.support.units import EV
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.model.vacuum import FACE_BLUR, Extent, extent
from edft_jax.systems.crystal.properties.isolated import dipole_moment

# In bohr: the vacuum level is averaged over this much, which evens out the grid's ripples.
WINDOW = 1.0
# A potential that drops by less than this across the vacuum is flat.
FLAT = 2e-3 * EV
# In electrons.
NEUTRAL = 1e-9


class PlanarAverage(NamedTuple):
    heights: np.ndarray  # Above the origin, along the planes' normal.
    values: np.ndarray


def planar_average(energy: CrystalEnergy, field: np.ndarray, axis: int | None) -> PlanarAverage:
    """Average a field over the planes that the other two cell vectors span."""
    if axis not in (None, 0, 1, 2):
        raise ValueError(f"axis={axis!r}: pass 0, 1 or 2")
    axis = _open_axis(energy, "; pass an axis") if axis is None else axis
    values = np.moveaxis(field, axis, 0).mean((1, 2))
    return PlanarAverage(
        np.arange(len(values)) * _extent(energy).heights[axis] / len(values), values
    )


def vacuum_levels(energy: CrystalEnergy, potential: np.ndarray) -> np.ndarray:
    """Return the potential below the slab and above it, just short of where it jumps."""
    axis, found, field = _open_axis(energy), _extent(energy), energy.part("field")
    edges, height = np.full(2, found.faces[axis]), found.heights[axis]
    if field is not None:
        edges = field.sawtooth.top + np.array([field.sawtooth.width, 0])
    if energy.part("images") is not None:
        edges += np.array([1, -1]) * FACE_BLUR / height
    z, values = planar_average(energy, potential, axis)
    inwards = np.array([[1], [-1]]) * (z - height * edges[:, None]) % height
    is_near = inwards <= max(WINDOW, z[1])
    return is_near @ values / is_near.sum(1)


def require_flat_vacuum(energy: CrystalEnergy, X: Any, f: Any, charge: float) -> None:
    """Refuse a slab in a field, which has no vacuum level."""
    axis, field, images = _open_axis(energy), energy.part("field"), energy.part("images")
    if abs(charge) > NEUTRAL or energy.part("applied field") or (field and field.sawtooth.field):
        raise ValueError(
            "a slab that is charged or in a field has no vacuum level, and so no work function"
        )
    esm = images and images.boundaries.esm
    if (field and field.sawtooth.cancels_dipole) or (images and not (esm and esm.kind == "bc2")):
        return
    area = abs(np.linalg.det(energy.cell)) / _extent(energy).heights[axis]
    dipole: Any = dipole_moment(energy, X, f)
    if (drop := 4 * np.pi * np.linalg.norm(dipole) / area) > FLAT:
        raise ValueError(
            f"the slab's dipole tilts the vacuum's potential by {drop / EV:.3f} eV; isolate it "
            f"with atoms.pbc[{axis}] = False, or in a pw.x input with dipfield or esm_bc = 'bc1'"
        )


def _open_axis(energy: CrystalEnergy, remedy: str = "") -> int:
    if len(axes := np.flatnonzero(_extent(energy).vacuum > 0)) != 1:
        raise ValueError(
            f"this is no slab: it has a vacuum along {len(axes)} cell vectors, not 1{remedy}"
        )
    return int(axes[0])


def _extent(energy: CrystalEnergy) -> Extent:
    """Return it for the cell that the atoms had."""
    cell, positions, layout = jax.device_get((energy.cell, energy.positions, energy.layout))
    find = extent if (images := energy.part("images")) is None else images.boundaries.extent
    return find(np.linalg.solve(layout.kpoints.change, cell), positions, layout.radii)
