"""Make a nearly symmetric structure exactly so, and choose a grid that its operations map."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from edft_jax.support.pytree import replace
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.kpoints import KPoints
from edft_jax.systems.crystal.structure import Structure
from edft_jax.systems.crystal.symmetry import (
    PRECISION,
    atoms_at,
    find_operations,
    fits_grid,
    split_operations,
)
from edft_jax.systems.fft_sizes import quick_size

# A fitting grid may have this many times the default's points along an axis.
MOST_REFINEMENT = 1.5
# In bohr: a structure that is off by less than this is left as it is.
EXACT = 1e-10


class Fit(NamedTuple):
    """A structure and a grid, with the k-points that they leave."""

    structure: Structure
    grid: Shape
    kpoints: int

    @property
    def cost(self) -> int:
        return self.kpoints * math.prod(self.grid)


def symmetrised(structure: Structure, tolerance: float) -> Structure:
    """Average the cell and the positions over the operations that hold to this tolerance."""
    W, t, pure = split_operations(*find_operations(structure, tolerance))
    cell, inverse = structure.cell, np.linalg.inv(structure.cell)
    scaled = structure.positions @ inverse
    for operations in ([(np.eye(3), step) for step in pure], zip(W, t, strict=True)):
        moves = []
        for w, step in operations:
            places = scaled @ w.T + step
            offsets = scaled[atoms_at(scaled, places)] - places
            moves.append((offsets - offsets.round()) @ np.linalg.inv(w).T)
        # The operations' own rounding would move all atoms alike.
        scaled = scaled + np.mean(moves, 0) - np.mean(moves, (0, 1))
    # The pure stretch that gives the averaged metric, so that the cell does not turn.
    squares, axes = np.linalg.eigh(inverse @ (W.mT @ cell @ cell.T @ W).mean(0) @ inverse.T)
    exact = cell @ (axes * np.sqrt(squares)) @ axes.T
    if max(abs(exact - cell).max(), abs(scaled @ exact - structure.positions).max()) < EXACT:
        return structure
    return replace(structure, cell=exact, positions=scaled @ exact)


def fit_grid(
    structure: Structure, sampling: KPoints, grid: Shape, may_refine: bool, tolerance: float
) -> Fit:
    """Return the cheapest grid from this one up, with the atoms shifted to put their axes on it."""
    structure = symmetrised(structure, tolerance)
    W, t = find_operations(structure, PRECISION)
    counts: dict[bytes, int] = {}

    def kpoints(rotations: np.ndarray) -> int:
        distinct = np.unique(rotations, axis=0)
        if (key := distinct.tobytes()) not in counts:
            counts[key] = len(np.unique(sampling.first_equivalent(distinct)[0]))
        return counts[key]

    def fit(grid: Shape) -> Fit:
        near = fits_grid(W, t, grid, structure.cell, tolerance)
        # Shifting the atoms by s adds (1 − W) s to each t.
        moved, wanted = np.eye(3) - W, np.rint(t * grid) / grid - t
        shift = np.linalg.lstsq(moved[near].reshape(-1, 3), wanted[near].ravel())[0]
        exact = fits_grid(W, t + moved @ shift, grid, structure.cell, PRECISION)
        if not EXACT < np.linalg.norm(shift @ structure.cell) <= tolerance or (near > exact).any():
            return Fit(
                structure, grid, kpoints(W[fits_grid(W, t, grid, structure.cell, PRECISION)])
            )
        shifted = replace(structure, positions=structure.positions + shift @ structure.cell)
        return Fit(shifted, grid, kpoints(W[exact]))

    best, fewest = fit(grid), kpoints(W)
    for finer in _finer_grids(grid) if may_refine else ():
        if fewest * math.prod(finer) >= best.cost:
            break
        best = min(best, fit(finer), key=lambda found: found.cost)
    return best


def _finer_grids(grid: Shape) -> list[Shape]:
    sizes = [{quick_size(n) for n in range(least, int(MOST_REFINEMENT * least))} for least in grid]
    return sorted(itertools.product(*map(sorted, sizes)), key=math.prod)
