"""Give like structures one FFT grid, since each grid compiles anew and cannot be padded."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.build import potentials_and_cutoffs
from edft_jax.systems.crystal.keywords import checked_grid
from edft_jax.systems.crystal.pseudopotentials.interface import Pseudopotential
from edft_jax.systems.crystal.structure import from_atoms, unskewing

Key = TypeVar("Key")

# A shared grid has at most this many times the points of any structure's own.
MOST_REFINEMENT = 1.6


def potentials_and_grid(
    atoms: Any, keywords: Mapping[str, Any]
) -> tuple[Sequence[Pseudopotential], Shape | None]:
    """Return what `crystal` would choose. The grid is None if it may not be exchanged."""
    structure, names = from_atoms(atoms), ("xc", "pseudopotential", "cutoff", "density_cutoff")
    potentials, *_, highest = potentials_and_cutoffs(structure, *(keywords[key] for key in names))
    # A given grid would keep `crystal` from unskewing the cell, or using a tolerance fully.
    is_free = keywords["fft_grid"] is None and isinstance(keywords["symmetry"], bool)
    is_free &= bool((unskewing(structure.cell) == np.eye(3)).all())
    return potentials, checked_grid(None, structure.cell, highest) if is_free else None


def shared_grids(own: Mapping[Key, tuple[Hashable, Shape]]) -> dict[Key, Shape]:
    """Given each structure's composition and own grid, return grids that are at least as fine."""
    clusters: dict[Hashable, list[tuple[np.ndarray, int, list[Key]]]] = defaultdict(list)
    for key, (composition, grid) in sorted(own.items(), key=lambda item: math.prod(item[1][1])):
        for shared, fewest, members in clusters[composition]:
            if np.maximum(shared, grid).prod() <= MOST_REFINEMENT * fewest:
                np.maximum(shared, grid, out=shared)
                members.append(key)
                break
        else:
            clusters[composition].append((np.array(grid), math.prod(grid), [key]))
    everyone = (cluster for alike in clusters.values() for cluster in alike)
    return {key: tuple(shared.tolist()) for shared, _, members in everyone for key in members}
