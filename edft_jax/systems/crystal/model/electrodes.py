"""What `field`, `esm` and `fermi_level` put around a slab."""

import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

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
    placed = ESM(esm["kind"], esm.get("face", 0.0), esm.get("gap", 0.0)) if esm else None
    boundaries = replace(structure.boundaries, has_field=has_field, esm=placed)
    structure = replace(structure, boundaries=boundaries)
    if boundaries.has_metal and _distances(structure, structure.radii).min() < 0:
        raise ValueError(
            "an atom touches an electrode, or lies beyond it; centre the slab in its cell, with "
            f"atoms.center(axis={boundaries.open_axes[0]}), or in a pw.x input around z = 0"
        )
    return structure


def make_reservoir(
    structure: Structure, given: SimpleNamespace, valence: float
) -> Reservoir | None:
    if given.fermi_level is None:
        return None
    (axis,), esm = structure.boundaries.open_axes, structure.boundaries.esm
    if esm is None or not structure.boundaries.has_metal:
        raise ValueError("fermi_level needs a counter-electrode; pass esm='bc2' or 'bc3'")
    if given.magnetization is not None or given.occupations is not None:
        raise ValueError(
            "fermi_level frees the occupations; leave out magnetization and occupations"
        )
    if "tetrahedra" in (given.smearing or ""):
        raise ValueError("fermi_level needs a smearing, and not tetrahedra")
    gaps = np.maximum(_distances(structure, IMAGE_PLANE) + esm.gap, 1)
    area = structure.volume / structure.extent().heights[axis]
    return Reservoir(
        given.fermi_level, np.float64(valence), area * np.sum(1 / gaps) / (4 * math.pi)
    )


def _distances(structure: Structure, radii: Any) -> np.ndarray:
    """Return how far spheres around the atoms stay from each face that has metal."""
    (axis,), esm = structure.boundaries.open_axes, structure.boundaries.esm
    assert esm is not None
    found = structure.boundaries.extent(structure.cell, structure.positions, structure.radii)
    z, height = found.scaled[:, axis] - esm.face, found.heights[axis]
    return (np.array([1 - z, z]) * height - radii).min(1)[: 1 + (esm.kind == "bc2")]
