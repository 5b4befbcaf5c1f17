"""Make a nearly symmetric structure exactly so, and choose a grid that its operations map."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from edft_jax.support.extras import require
from edft_jax.support.pytree import replace
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.kpoints import KPoints
from edft_jax.systems.crystal.model.lattice import is_whole
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.symmetry.group import (
    PRECISION,
    atoms_at,
    find_operations,
    fits_grid,
    seen_from,
    split_operations,
    standard_origin,
)
from edft_jax.systems.fft_sizes import quick_size

# A fitting grid may have this many times the default's points along an axis.
MOST_REFINEMENT = 1.5
# In bohr: a structure that is off by less than this is left as it is.
EXACT = 1e-10
# In bohr: enough for coordinates typed to four decimals, and less than a phonon's displacement.
ROUNDING = 1e-3
# A cell's rounding is a smaller strain than this, and a finite difference a larger one.
ROUNDING_STRAIN = 4e-5
# Coordinates with this few decimals may be further off, by under half a unit of the last.
FEW_DECIMALS, HALF_UNIT = (3, 4), 0.49
# They have no more decimals if they are whole numbers of that unit to within this.
TYPED = 1e-3


class Fit(NamedTuple):
    """A grid and its `Symmetry.offset`, with the k-points that they leave."""

    grid: Shape
    offset: np.ndarray | None
    kpoints: int

    @property
    def cost(self) -> int:
        return self.kpoints * math.prod(self.grid)


def symmetrised(structure: Structure, tolerance: float) -> Structure:
    """Average the cell and the positions over the operations that hold to this tolerance."""
    W, t = find_operations(structure, tolerance)
    distinct, pure = split_operations(W, t)
    W, t = W[distinct], t[distinct]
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


def unrounded(structure: Structure) -> Structure:
    """Return the symmetric structure of which this one is a rounding, or else this one."""
    scaled = structure.scaled_positions
    angstrom = np.eye(3) / require("ase.units").Bohr
    for axes, decimals in itertools.product((structure.cell, angstrom), FEW_DECIMALS):
        units = axes / 10**decimals
        in_units = structure.cell @ np.linalg.inv(units)
        tolerance = 2 * np.linalg.norm(units, axis=1).max()
        if tolerance > ROUNDING and is_whole((scaled - scaled[0]) @ in_units, TYPED):
            found = _if_more_symmetric(structure, tolerance)
            moves = (found.positions @ np.linalg.inv(found.cell) - scaled) @ in_units
            if abs(moves).max() < HALF_UNIT and _is_rounding(structure.cell, found.cell):
                return found
    found = _if_more_symmetric(structure, ROUNDING)
    return found if _is_rounding(structure.cell, found.cell) else structure


def _is_rounding(cell: np.ndarray, exact: np.ndarray) -> bool:
    if abs(np.linalg.solve(cell, exact) - np.eye(3)).max() < ROUNDING_STRAIN:
        return True
    per_bohr = require("ase.units").Bohr * 10 ** min(FEW_DECIMALS)
    return bool(is_whole(cell * per_bohr, TYPED) and abs(exact - cell).max() * per_bohr < HALF_UNIT)


def _if_more_symmetric(structure: Structure, tolerance: float) -> Structure:
    near, exact = (len(find_operations(structure, own)[0]) for own in (tolerance, PRECISION))
    return symmetrised(structure, tolerance) if near > exact else structure


def fit_grid(
    structure: Structure, sampling: KPoints, grid: Shape, may_refine: bool, may_offset: bool
) -> Fit:
    """Return the grid, from this one up, that leaves the least work."""
    W, t = find_operations(structure, PRECISION)
    counts: dict[bytes, int] = {}

    def kpoints(rotations: np.ndarray) -> int:
        distinct = np.unique(rotations, axis=0)
        if (key := distinct.tobytes()) not in counts:
            counts[key] = sampling.merged(distinct)[0].block_count
        return counts[key]

    def fit(grid: Shape, offset: np.ndarray | None) -> Fit:
        fits = fits_grid(W, seen_from(offset, W, t), grid, structure.cell)
        return Fit(grid, offset, kpoints(W[fits]))

    best, fewest = fit(grid, None), kpoints(W)
    if best.kpoints == fewest:
        return best
    # The first atom is where most people would have put the origin.
    first_atom = structure.positions[0] @ np.linalg.inv(structure.cell)
    offsets = [None, first_atom, standard_origin(structure)] if may_offset else [None]
    for finer in _finer_grids(grid) if may_refine else [grid]:
        if fewest * math.prod(finer) >= best.cost:
            break
        best = min(best, *(fit(finer, own) for own in offsets), key=lambda found: found.cost)
    return best


def _finer_grids(grid: Shape) -> list[Shape]:
    sizes = [{quick_size(n) for n in range(least, int(MOST_REFINEMENT * least))} for least in grid]
    return sorted(itertools.product(*map(sorted, sizes)), key=math.prod)
