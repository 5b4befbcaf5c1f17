"""Plane waves with |k + G|² / 2 below a cutoff, and the grid that holds their density.

Row i of block k of X multiplies exp(i (k + G)·r) / √Ω. At Γ alone, X is real, and its rows multiply
(cos G·r + sin G·r) / √Ω. Rows ascend in kinetic energy, and shorter blocks end in padding.
Spinors are never real, and have two rows for each of these.
"""

import math
from typing import Any

import jax
import numpy as np

from edft_jax.problem.padding import with_spare_weights
from edft_jax.sharding.axes import ByKPoint, ByWave, WaveColumns
from edft_jax.support.arrays import numpy_for, resize, with_last_repeated
from edft_jax.support.pytree import pytree, static
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.grids import default_grid
from edft_jax.systems.crystal.model.lattice import (
    SHELL_DECIMALS,
    TIE_BREAK,
    lattice_points,
    reach,
    reciprocal,
)
from edft_jax.systems.crystal.model.spin import Spin

# Rows come in multiples of this. Stored results depend on it.
ROW_MULTIPLE = 16
# In hartree: rows of padding lie at least this high.
PADDING_LEVEL = 100
# And this many times the highest kinetic energy above that.
PADDING_FACTOR = 4


@pytree
class Basis:
    """The plane waves of every k-point. It knows nothing of the cell's size or shape."""

    kpoints: Any  # (k, 3), scaled.
    shares: Any  # (k,), summing to 1.
    millers: WaveColumns  # (k, m, 3): G in reciprocal lattice vectors.
    used: ByWave  # (k, m): false for padding.
    slots: ByKPoint  # (k, m): each row's place in the flattened box; past its end for padding.
    sources: ByKPoint  # (k, box points): the row at each place; m where there is none.
    box: Shape = static()  # Holds any one block's G. At Γ alone, it is centred on G = 0.
    grid: Shape = static()  # The density's.
    band_grid: Shape = static()  # Where the bands are multiplied. It may be coarser.
    real: bool = static()
    spin: Spin = static(default=Spin.NONE)

    @property
    def dtype(self) -> np.dtype:
        """The type of X."""
        return np.dtype(float if self.real else complex)

    def by_row(self, table: Any) -> Any:
        """Give a table `(k, m, ...)` an entry for each row of X."""
        return table.repeat(2, 1) if self.spin.has_spinors else table

    def by_wave(self, X: Any) -> Any:
        """Return X with a row for each wave. Spinors' up parts are then followed by their down."""
        return X.reshape(*X.shape[:-2], X.shape[-2] // self.spin.components, -1)

    def padded(self, rows: int, box: Shape, spare: int = 0) -> "Basis":
        """Return the same plane waves with more padding, in a larger box, and spare k-points."""
        kpoints, shares, millers, used = jax.device_get(
            (self.kpoints, self.shares, self.millers, self.used)
        )
        millers, used = resize(millers, (rows, 3)), resize(used, (rows,))
        k = len(kpoints) + spare
        kpoints, millers, used = (with_last_repeated(a, 0, k) for a in (kpoints, millers, used))
        shares = with_spare_weights(shares, k)
        return boxed(kpoints, shares, millers, used, box, self.grid, self.band_grid, self.spin)

    def wave_vectors(self, cell: Any) -> Any:
        """Return k + G, `(k, m, 3)`."""
        return (self.millers + self.kpoints[:, None]) @ reciprocal(cell)

    def kinetic_energies(self, wave_vectors: Any) -> Any:
        """Return |k + G|² / 2 for each row of X."""
        by_wave = numpy_for(wave_vectors).sum(wave_vectors**2, -1) / 2
        return self.by_row(self.with_padding_raised(by_wave))

    def with_padding_raised(self, kinetic: Any) -> Any:
        """Put the padding, which couples to nothing, far above every level, so it stays empty."""
        xp = numpy_for(kinetic, self.used)
        highest = xp.where(self.used, kinetic, 0).max()
        return xp.where(self.used, kinetic, PADDING_LEVEL + PADDING_FACTOR * highest)


def make_basis(
    cell: np.ndarray,
    cutoff: float,
    kpoints: np.ndarray,
    shares: np.ndarray,
    grid: Shape,
    band_grid: Shape | None = None,
    spin: Spin = Spin.NONE,
) -> Basis:
    """List the plane waves, for scaled k-points within ½ of the origin."""
    candidates = lattice_points(np.floor(reach(cell, math.sqrt(2 * cutoff)) + 0.5 + TIE_BREAK))
    vectors = reciprocal(cell)
    spheres = []
    for k in kpoints:
        kinetic = (np.sum(((candidates + k) @ vectors) ** 2, 1) / 2).round(SHELL_DECIMALS)
        inside = np.flatnonzero(kinetic <= cutoff)
        spheres.append(candidates[inside[np.argsort(kinetic[inside], kind="stable")]])
    counts = np.array([len(sphere) for sphere in spheres])
    if not counts.all():
        raise ValueError(f"cutoff={cutoff:g} hartree leaves no plane wave; raise it")
    box = tuple(np.max([np.ptp(sphere, axis=0) + 1 for sphere in spheres], 0).tolist())
    if any(points < needed for points, needed in zip(grid, box, strict=True)):
        raise ValueError(
            f"fft_grid={grid} cannot hold the plane waves, which span {box}; "
            f"leave it out to get {default_grid(cell, cutoff)}"
        )
    rows = np.arange(-(-counts.max() // ROW_MULTIPLE) * ROW_MULTIPLE)
    millers = np.zeros((len(kpoints), len(rows), 3), np.int32)
    for k, sphere in enumerate(spheres):
        millers[k, : len(sphere)] = sphere
    return boxed(
        kpoints, shares, millers, rows < counts[:, None], box, grid, band_grid or grid, spin
    )


def boxed(
    kpoints: np.ndarray,
    shares: np.ndarray,
    millers: np.ndarray,
    used: np.ndarray,
    box: Shape,
    grid: Shape,
    band_grid: Shape,
    spin: Spin,
) -> Basis:
    """Put each block's plane waves in the middle of the box."""
    # Padding stands in as a block's first wave, so that it does not stretch the block.
    G = np.where(used[..., None], millers, millers[:, :1])
    corner = (G.min(1) + G.max(1) + 1 - np.array(box)) // 2
    slots = (G - corner[:, None]) @ np.array([box[1] * box[2], box[2], 1])
    blocks, rows = np.nonzero(used)
    sources = np.full((len(G), math.prod(box)), G.shape[1], np.int32)
    sources[blocks, slots[used]] = rows
    slots = np.where(used, slots, math.prod(box)).astype(np.int32)
    real = len(kpoints) == 1 and not kpoints.any() and not spin.has_spinors
    return Basis(kpoints, shares, millers, used, slots, sources, box, grid, band_grid, real, spin)


def rows_of(wanted: np.ndarray, G: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return where in G, `(k, rows, 3)`, each of `(..., k, wanted, 3)` is; −1 if it is absent."""
    blocks, rows = np.mgrid[: len(G), : G.shape[1]]
    size = 2 * np.maximum(abs(wanted).reshape(-1, 3).max(0), abs(G).max((0, 1))) + 1
    table = np.full((len(G), *size), -1, np.int32)
    table[blocks[used], *G[used].T] = rows[used]
    return table[blocks[:, :1], *np.moveaxis(wanted, -1, 0)]
