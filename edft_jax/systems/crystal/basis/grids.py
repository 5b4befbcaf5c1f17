"""The size of the density's grid: for one cell, or for many that are to share their programs."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np

from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.model.lattice import lattice_points, reach, reciprocal
from edft_jax.systems.fft_sizes import quick_size

Key = TypeVar("Key")

# A product of two plane waves has up to this many times their kinetic energy.
PRODUCT_CUTOFF = 4
# The lattice point nearest to a place is looked for within this many steps.
SEARCHED = 4
# A shared grid has at most this many times the points of any structure's own.
MOST_REFINEMENT = 1.6


def exact_grid(cell: np.ndarray, cutoff: float) -> Shape:
    """Return the fewest points that hold every product of two plane waves."""
    return tuple(2 * int(n) + 1 for n in reach(cell, 2 * math.sqrt(2 * cutoff)))


def spanned_grid(cell: np.ndarray, cutoff: float) -> Shape:
    """Lower `exact_grid` where the sphere's outermost planes hold no lattice point."""
    vectors, sizes = reciprocal(cell), []
    around = lattice_points(np.full(3, SEARCHED))
    for axis, bound in enumerate(exact_grid(cell, cutoff)):
        toward, in_plane = (
            cell @ cell[axis] / (cell[axis] @ cell[axis]),
            around[around[:, axis] == 0],
        )
        plane = bound // 2
        for _ in range(SEARCHED):
            G = (np.rint(float(plane) * toward) + in_plane) @ vectors
            plane -= bool(np.sum(G**2, 1).min() / 2 > PRODUCT_CUTOFF * cutoff)
        sizes.append(2 * plane + 1)
    return tuple(sizes)


def default_grid(cell: np.ndarray, cutoff: float) -> Shape:
    """Round the exact grid up to quick sizes, even so that half translations fit."""
    return tuple(2 * quick_size((n + 1) // 2) for n in exact_grid(cell, cutoff))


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
