"""The sizes that a crystal's programs are compiled for: enough for the cells around this one.

Plane waves, default bands and long waves all grow with the cell. Without room for that, nearly
every step of a cell relaxation or an equation of state would compile anew.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from edft_jax.sharding.mesh import cores_for, division
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.plane_waves import ROW_MULTIPLE, Basis
from edft_jax.systems.crystal.model.lattice import TIE_BREAK, reach
from edft_jax.systems.crystal.model.spin import Spin

# There is room for the volume to grow by this factor, unless the grid would change first.
MOST_GROWTH = 1.4
# Beyond this many numbers in X, padding costs more over twenty solves than compiling again.
MOST_PADDING = 2**16
# Even a large cell gets this much room, for the small steps that end a relaxation.
LEAST_GROWTH = 1.02
# A crystal that comes back with more k-points is in a scan. It gets room for this many times as
# many, within this many numbers.
SCAN_GROWTH, SCAN_PADDING = 4, 2**19
# Compiling takes about as long as solving with this many more numbers in X, forces included.
COMPILING = 3 * 2**20
# Beyond this many points, room in the Ewald sum's grid costs a noticeable time.
EWALD_POINTS = 2**20


class Capacity(NamedTuple):
    """A crystal's sizes, other than its atoms and its density's grid."""

    kpoints: int
    rows: int  # Of plane waves.
    bands: int
    box: Shape
    band_grid: Shape
    ewald: Shape
    charge_chunks: int  # Of the augmentation charge's waves.
    waves: int
    wave_reach: Shape

    @property
    def size(self) -> int:
        """The numbers in one spin's X."""
        return self.kpoints * self.rows * self.bands

    def flat(self) -> tuple[int, ...]:
        return tuple(np.hstack(self).tolist())

    @classmethod
    def from_flat(cls, numbers: Any) -> "Capacity":
        n = tuple(np.asarray(numbers).tolist())
        return cls(n[0], n[1], n[2], n[3:6], n[6:9], n[9:12], n[12], n[13], n[14:])


def choose_capacity(
    needed: Capacity, ample: Capacity, spin: Spin, compiled: Mapping[Capacity, int]
) -> Capacity:
    """Return the least of those that are compiled that fits and wastes little, or else a new one.

    `compiled` counts the solves at each. One that wastes more serves until that may have cost as
    much as compiling. Fixed sizes would not do: a relaxation can go back and forth across them.
    """
    fresh, spins = _largest([needed, ample]), spin.channels * spin.components
    snug = spins * _even(fresh, spin).size * _growth(spins * needed.size) ** 2
    for held in sorted(compiled, key=lambda held: (held.size, held)):
        fits = np.less_equal(needed.flat(), held.flat()).all()
        fits &= held.rows - needed.rows >= held.bands - needed.bands
        if fits and _is_cheap(spins * held.size - snug, snug, compiled[held]):
            return held
    if compiled and all(held.kpoints < needed.kpoints for held in compiled):
        room = SCAN_PADDING * needed.kpoints // (spins * fresh.size)
        fresh = fresh._replace(kpoints=min(SCAN_GROWTH * needed.kpoints, needed.kpoints + room))
    return _even(fresh, spin)


def common_capacities(needed: Sequence[Capacity]) -> list[Capacity]:
    """Give these crystals one capacity, but for any that it would slow down too much."""
    most = _largest(needed)
    most = most._replace(rows=_rounded(max(own.rows + most.bands - own.bands for own in needed)))
    return [most if _is_cheap(most.size - own.size, own.size, 1) else own for own in needed]


def _is_cheap(waste: float, size: float, solves: int) -> bool:
    return waste <= (SCAN_GROWTH - 1) * size and waste * solves <= COMPILING


def _largest(capacities: Sequence[Capacity]) -> Capacity:
    return Capacity.from_flat(np.max([own.flat() for own in capacities], 0))


def _even(capacity: Capacity, spin: Spin) -> Capacity:
    """Give each of the cores that share out the k-points as many."""
    shape = spin.channels, capacity.kpoints, spin.components * capacity.rows, capacity.bands
    split = division(cores_for(shape), shape)[1]
    return capacity._replace(kpoints=-(-capacity.kpoints // split) * split)


def needed_and_ample(
    basis: Basis,
    modes_in: Callable[[float], np.ndarray],
    cell: np.ndarray,
    cutoff: float,
    bands_in: Callable[[np.ndarray], int],
    charge_chunks: int,
    ewald: Shape,
) -> np.ndarray:
    """Return this cell's sizes and those of the largest cell worth making room for, flat.

    `modes_in` gives the long waves' amplitudes in the cell stretched by a factor.
    """
    (k, m), n = basis.used.shape, bands_in(cell)
    needed = Capacity(
        k, m, n, basis.box, basis.band_grid, ewald, charge_chunks, *_wave_sizes(modes_in(1.0))
    )
    growth = _growth(basis.spin.channels * basis.spin.components * k * m * n)
    large = _largest_cell(cell, cutoff, basis.band_grid, growth)
    bands = bands_in(large)
    rows = _rounded(max(min(_most_rows(large, cutoff), growth * m), m + bands - n))
    stretch = (np.linalg.det(large) / np.linalg.det(cell)) ** (1 / 3)
    box = _box(large, cutoff, basis.band_grid, basis.real)
    chunks = math.ceil(charge_chunks * stretch**3)
    ample = Capacity(
        k, rows, bands, box, basis.band_grid, _ewald(ewald), chunks, *_wave_sizes(modes_in(stretch))
    )
    return np.array([needed.flat(), ample.flat()])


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
