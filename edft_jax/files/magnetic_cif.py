"""Magnetic CIFs: the operations of a magnetic space group place atoms and turn their moments."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from edft_jax.files.arithmetic import number
from edft_jax.files.text import FILE_PRECISION

OPERATIONS = "_space_group_symop_magn_operation_xyz"
CENTRINGS = "_space_group_symop_magn_centering_xyz"
TERM = re.compile(r"([+-]?)([0-9./]*)\*?([xyz]?)")
# In cell vectors, and in Bohr magnetons: files round their numbers.
SAME_PLACE, SAME_MOMENT = FILE_PRECISION, 2e-2

# A rotation, a translation, and −1 if time is reversed.
Operation = tuple[np.ndarray, np.ndarray, float]


def is_magnetic(tags: Mapping[str, Any]) -> bool:
    return any(re.match("_space_group(_symop)?_magn|_atom_site_moment", name) for name in tags)


def expand(sites: Any, tags: Mapping[str, Any], ordinary: list[str]) -> Any:
    """Return the whole cell. `ordinary` are the operations of a file with no magnetic ones."""
    if OPERATIONS not in tags and (len(ordinary) > 1 or _names_a_group(tags)):
        raise ValueError(f"its moments need the magnetic operations; list them as {OPERATIONS}")
    operations, centrings = (
        [_operation(text) for text in column(tags, name) or ["x,y,z,+1"]]
        for name in (OPERATIONS, CENTRINGS)
    )
    cell = sites.cell.array
    kinds: list[int] = []
    places: list[np.ndarray] = []
    moments: list[np.ndarray] = []
    for site, (r, m) in enumerate(
        zip(sites.get_scaled_positions(), _moments(sites, tags), strict=True)
    ):
        first = len(places)
        for (C, c, c_time), (W, w, w_time) in itertools.product(centrings, operations):
            place = (C @ (W @ r + w) + c) % 1
            # A moment is an axial vector, and odd under time reversal.
            moment = c_time * w_time * np.linalg.det(C @ W) * (C @ W @ m) @ cell
            offsets = np.reshape(places[first:], (-1, 3)) - place
            same = np.flatnonzero(abs(offsets - offsets.round()).max(1) < SAME_PLACE)
            if not len(same):
                kinds.append(site)
                places.append(place)
                moments.append(moment)
            elif abs(moments[first + same[0]] - moment).max() > SAME_MOMENT:
                label = column(tags, "_atom_site_label")[site]
                raise ValueError(f"the moment of site {label} contradicts its magnetic symmetry")
    atoms = sites[kinds]
    atoms.set_scaled_positions(places)
    atoms.set_initial_magnetic_moments(_along_one_axis(np.array(moments)))
    return atoms


def column(tags: Mapping[str, Any], name: str) -> list[Any]:
    """Return a tag's values, whether or not it is in a loop."""
    values = tags.get(name, [])
    return values if isinstance(values, list) else [values]


def _names_a_group(tags: Mapping[str, Any]) -> bool:
    names = (str(value) for name, value in tags.items() if name.startswith("_space_group_magn_n"))
    return any(name.replace(" ", "") not in ("P1", "1.1", "?", ".") for name in names)


def _operation(text: str) -> Operation:
    *rows, time = parts = str(text).lower().replace(" ", "").split(",")[:4]
    if len(parts) < 4 or time not in ("+1", "1", "-1") or any(TERM.sub("", row) for row in rows):
        raise ValueError(f"the magnetic operation {text!r} is not of the form x,y,z,+1")
    affine = np.zeros((3, 4))
    for i, row in enumerate(rows):
        for sign, size, axis in TERM.findall(row):
            if size or axis:
                affine[i, "xyz".index(axis) if axis else 3] += number(sign + (size or "1"))
    return affine[:, :3], affine[:, 3], float(time)


def _moments(sites: Any, tags: Mapping[str, Any]) -> np.ndarray:
    """Return each site's moment as multiples of the cell vectors."""
    labels = list(map(str, column(tags, "_atom_site_label")))
    moments = np.zeros((len(sites), 3))
    if not (magnetic := list(map(str, column(tags, "_atom_site_moment_label")))):
        return moments
    if unknown := set(magnetic) - set(labels):
        raise ValueError(f"it has a moment for {min(unknown)}, which is not a site")
    axes = {"crystalaxis": np.diag(1 / sites.cell.lengths()), "cartn": sites.cell.reciprocal().T}
    for frame, to_cell in axes.items():
        parts = [column(tags, f"_atom_site_moment_{frame}_{axis}") for axis in "xyz"]
        if all(parts):
            given = np.array([[0 if v == "." else number(str(v)) for v in part] for part in parts])
            return np.equal.outer(labels, magnetic) @ given.T @ to_cell
    raise ValueError("its moments need crystalaxis or Cartn components")


def _along_one_axis(moments: np.ndarray) -> np.ndarray:
    """Return collinear moments as numbers, with the largest positive; leave others as vectors."""
    sizes = np.linalg.norm(moments, axis=1)
    if not sizes.any():
        return sizes
    axis = moments[sizes.round(9).argmax()] / sizes.max()
    along = (moments @ axis).round(9)
    return along if abs(moments - np.outer(along, axis)).max() < SAME_MOMENT else moments
