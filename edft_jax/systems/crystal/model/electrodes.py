"""What `field`, `esm` and `fermi_level` put around a slab."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from edft_jax.problem.reservoir import Reservoir
from edft_jax.support.pytree import is_traced
from edft_jax.systems.crystal.model.boundaries import ESM
from edft_jax.systems.crystal.model.structure import Structure

# In bohr: about how far outside a metal's last atoms its surplus charge lies.
IMAGE_PLANE = 3.0


def with_surroundings(structure: Structure, given: SimpleNamespace) -> Structure:
    """A Fermi level needs a counter-electrode, and by default has one above the slab."""
    has_field = given.field is not None and (is_traced(given.field) or bool(given.field))
    esm = given.esm or (None if given.fermi_level is None else {"kind": "bc3"})
    if not (has_field or esm):
        return structure
    if len(structure.boundaries.open_axes) != 1:
        name = "field" if has_field else "fermi_level" if given.esm is None else "esm"
        raise ValueError(
            f"{name} needs a slab, which is periodic along two cell vectors; set atoms.pbc = "
            "(True, True, False), or --pbc T T F"
        )
    if given.sawtooth is not None:
        raise ValueError(
            "a sawtooth is for a periodic cell; with field or electrodes, leave it out"
        )
    if has_field and esm and esm["kind"] == "bc3":
        raise ValueError("one electrode holds no field; pass esm='bc2', or give the slab a charge")
    placed = (
        ESM(esm["kind"], _face(structure, esm.get("face")), esm.get("gap", 0.0)) if esm else None
    )
    boundaries = replace(structure.boundaries, has_field=has_field, esm=placed)
    return replace(structure, boundaries=boundaries)


def make_reservoir(
    structure: Structure, given: SimpleNamespace, valence: float
) -> Reservoir | None:
    if given.fermi_level is None:
        return None
    (axis,), esm = structure.boundaries.open_axes, structure.boundaries.esm
    if esm is None or esm.kind == "bc1":
        raise ValueError("fermi_level needs a counter-electrode; pass esm='bc2' or 'bc3'")
    if given.magnetization is not None or given.occupations is not None:
        raise ValueError(
            "fermi_level frees the occupations; leave out magnetization and occupations"
        )
    if "tetrahedra" in (given.smearing or ""):
        raise ValueError("fermi_level needs a smearing, and not tetrahedra")
    height = structure.extent().heights[axis]
    z = (structure.scaled_positions[:, axis] - esm.face) % 1 * height
    gaps = np.maximum(np.array([height - z.max(), z.min()]) + esm.gap - IMAGE_PLANE, 1)
    per_area = np.sum(1 / gaps[: 1 + (esm.kind == "bc2")]) / (4 * math.pi)
    return Reservoir(given.fermi_level, np.float64(valence), per_area * structure.volume / height)


def _face(structure: Structure, given: float | None) -> float:
    """Take the cell's own face. A slab around the origin, as pw.x has it, takes the one halfway."""
    (axis,) = structure.boundaries.open_axes
    scaled, height = structure.scaled_positions[:, axis], structure.extent().heights[axis]
    for face in (0.0, 0.5) if given is None else (given,):
        if (abs((scaled - face + 0.5) % 1 - 0.5) * height > structure.radii).all():
            return face
    raise ValueError(
        "an atom touches the plane where the cell meets the screening medium; centre the slab in "
        f"its cell, with atoms.center(axis={axis}), or in a pw.x input around z = 0"
    )
