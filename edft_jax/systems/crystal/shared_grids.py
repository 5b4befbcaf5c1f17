"""Give like structures one FFT grid, since each grid compiles anew and cannot be padded."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np

from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.build import potentials_and_cutoffs
from edft_jax.systems.crystal.keywords import checked_cutoff, checked_grid
from edft_jax.systems.crystal.structure import from_atoms, unskewing
from edft_jax.systems.xc.functional import find_functional

Key = TypeVar("Key")

# A shared grid has at most this many times the points of any structure's own.
MOST_REFINEMENT = 1.6


def own_grid(atoms: Any, keywords: Mapping[str, Any]) -> Shape | None:
    """Return the grid that `crystal` would choose, or None if it would change the cell first."""
    structure, cutoff = from_atoms(atoms), checked_cutoff(keywords["cutoff"])
    if (unskewing(structure.cell) != np.eye(3)).any():
        return None
    choices = find_functional(keywords["xc"]), keywords["pseudopotential"], cutoff
    *_, density_cutoff = potentials_and_cutoffs(structure, *choices, keywords["density_cutoff"])
    return checked_grid(None, structure.cell, density_cutoff)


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
