"""The sizes that a crystal's programs are compiled for: enough for the cells around this one.

Plane waves, default bands and long waves all grow with the cell. Without room for that, nearly
every step of a cell relaxation or an equation of state would compile anew.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis import ROW_MULTIPLE, TIE_BREAK, Basis, reach
from edft_jax.systems.crystal.terms.ewald import ewald_split

# There is room for the volume to grow by this factor, unless the grid would change first.
MOST_GROWTH = 1.4
# Beyond this many numbers in X, padding costs more over twenty solves than compiling again.
MOST_PADDING = 2**16
# Even a large cell gets this much room, for the small steps that end a relaxation.
LEAST_GROWTH = 1.02
# Beyond this many points, room in the Ewald sum's grid costs a noticeable time.
EWALD_POINTS = 2**20


class Capacity(NamedTuple):
    """A crystal's sizes, other than its grid, k-points and atoms."""

    rows: int
    bands: int
    box: Shape
    ewald: Shape
    waves: int
    wave_reach: Shape

    def flat(self) -> np.ndarray:
        return np.hstack(self).astype(np.int64)

    @classmethod
    def from_flat(cls, numbers: Any) -> "Capacity":
        n = np.asarray(numbers).tolist()
        return cls(n[0], n[1], tuple(n[2:5]), tuple(n[5:8]), n[8], tuple(n[9:]))


_RESERVED: dict[Hashable, list[Capacity]] = defaultdict(list)


def reserve(family: Hashable, needed: Capacity, ample: Capacity, blocks: int) -> Capacity:
    """Return the first capacity of this process that fits and wastes little, or else `ample`.

    Rounding up to fixed sizes would not do: a relaxation can go back and forth across any of them.
    """
    fresh = Capacity.from_flat(np.maximum(needed.flat(), ample.flat()))
    most = fresh.rows * fresh.bands * _growth(blocks * needed.rows * needed.bands) ** 2
    for held in _RESERVED[family]:
        fits = (needed.flat() <= held.flat()).all()
        has_spare_rows = held.rows - needed.rows >= held.bands - needed.bands
        if fits and has_spare_rows and held.rows * held.bands <= most:
            return held
    _RESERVED[family].append(fresh)
    return fresh


def needed_and_ample(
    basis: Basis,
    modes_in: Callable[[float], np.ndarray],
    cell: np.ndarray,
    cutoff: float,
    spins: int,
    bands_in: Callable[[np.ndarray], int],
) -> np.ndarray:
    """Return this cell's sizes and those of the largest cell worth making room for, flat.

    `modes_in` gives the long waves' amplitudes in the cell stretched by a factor.
    """
    (k, m), n = basis.used.shape, bands_in(cell)
    *_, ewald = ewald_split(cell)
    needed = Capacity(m, n, basis.box, ewald, *_wave_sizes(modes_in(1.0)))
    growth = _growth(spins * k * m * n)
    large = _largest_cell(cell, cutoff, basis.band_grid, growth)
    bands = bands_in(large)
    rows = _rounded(max(min(_most_rows(large, cutoff), growth * m), m + bands - n))
    stretch = (np.linalg.det(large) / np.linalg.det(cell)) ** (1 / 3)
    box = _box(large, cutoff, basis.band_grid, basis.real)
    ample = Capacity(rows, bands, box, _ewald(ewald), *_wave_sizes(modes_in(stretch)))
    return np.stack([needed.flat(), ample.flat()])


def _wave_sizes(amplitudes: np.ndarray) -> tuple[int, Shape]:
    return len(amplitudes), tuple(size // 2 for size in amplitudes.shape[1:])


def _largest_cell(cell: np.ndarray, cutoff: float, grid: Shape, growth: float) -> np.ndarray:
    """Stretch the cell until its volume has grown by this factor, or its grid would change."""
    # A grid holds the density exactly until its sphere reaches this far.
    limits = (np.array(grid) + 1) // 2 * (1 - TIE_BREAK) / reach(cell, 2 * math.sqrt(2 * cutoff))
    # A grid that the user chose too coarse is kept whatever the cell.
    stretch = np.minimum(np.where(limits < 1, np.inf, limits), growth ** (1 / 3))
    return stretch[:, None] * cell


def _most_rows(cell: np.ndarray, cutoff: float) -> float:
    """Bound the rows of any k-point: a whole shell of equal waves crosses the cutoff at once."""
    mean = abs(np.linalg.det(cell)) * (2 * cutoff) ** 1.5 / (6 * math.pi**2)
    # The excess over the sphere's volume, as bounded empirically for small and for large spheres.
    return mean + min(0.7 * mean ** (2 / 3), 2 * mean**0.5) + ROW_MULTIPLE / 2


def _box(cell: np.ndarray, cutoff: float, grid: Shape, real: bool) -> Shape:
    """Bound the plane waves' extent."""
    radii = reach(cell, math.sqrt(2 * cutoff))
    box = 2 * np.floor(radii) + 1 if real else np.floor(2 * radii) + 1
    most = np.array(grid) - real * (1 - np.array(grid) % 2)
    return tuple(np.minimum(box, most).astype(int).tolist())


def _ewald(grid: Shape) -> Shape:
    """The Ewald sum's grid depends on the cell's proportions, which may change by a quarter."""
    return grid if math.prod(grid) > EWALD_POINTS else tuple(2 * (5 * n // 8) + 1 for n in grid)


def _rounded(rows: float) -> int:
    """Round up by at most 3%, so that like crystals find one stored program."""
    step = max(2 ** (int(math.log2(rows)) - 5), ROW_MULTIPLE)
    return step * math.ceil(rows / step)


def _growth(size: int) -> float:
    return min(max(1 + MOST_PADDING / size, LEAST_GROWTH), MOST_GROWTH)
