"""Plane waves with |k + G|² / 2 below a cutoff, and the grid that holds their density.

Row i of block k of X multiplies exp(i (k + G)·r) / √Ω. At Γ alone, X is real, and its rows multiply
(cos G·r + sin G·r) / √Ω. Rows ascend in kinetic energy, and shorter blocks end in padding.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from edft_jax.pytree import pytree, static

# Rows come in multiples of this, so that a slightly changed cell seldom compiles anew.
ROW_MULTIPLE = 16
Shape = tuple[int, ...]


@pytree
class Basis:
    """The plane waves of every k-point. It knows nothing of the cell's size or shape."""

    kpoints: Any  # (k, 3), scaled.
    shares: Any  # (k,), summing to 1.
    millers: Any  # (k, m, 3): G in reciprocal lattice vectors.
    used: Any  # (k, m): false for padding.
    slots: Any  # (k, m): each row's place in the flattened box; past its end for padding.
    box: Shape = static()  # The smallest box round any one block's G.
    grid: Shape = static()
    real: bool = static()
    batch: int = static()  # Transforms at a time: one stays in a CPU's cache.

    @property
    def dtype(self) -> np.dtype:
        """The type of X."""
        return np.dtype(float if self.real else complex)

    def wave_vectors(self, cell: Array) -> Array:
        """Return k + G, `(k, m, 3)`."""
        return (self.millers + self.kpoints[:, None]) @ reciprocal(cell)


def make_basis(
    cell: np.ndarray, cutoff: float, kpoints: np.ndarray, shares: np.ndarray, grid: Shape
) -> Basis:
    """List the plane waves, for scaled k-points within ½ of the origin."""
    candidates = lattice_points(np.floor(reach(cell, math.sqrt(2 * cutoff)) + 0.5 + 1e-6))
    vectors = 2 * np.pi * np.linalg.inv(cell).T
    spheres = []
    for k in kpoints:
        # Rounding keeps symmetry partners together at the edge of the sphere.
        kinetic = (np.sum(((candidates + k) @ vectors) ** 2, 1) / 2).round(10)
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
    rows = np.arange(-(-counts.max() // ROW_MULTIPLE) * ROW_MULTIPLE, dtype=np.int32)
    millers = np.zeros((len(kpoints), len(rows), 3), np.int32)
    slots = np.tile(math.prod(box) + rows, (len(kpoints), 1))
    for k, sphere in enumerate(spheres):
        millers[k, : len(sphere)] = sphere
        slots[k, : len(sphere)] = np.ravel_multi_index((sphere - sphere.min(0)).T, box)
    batch = 1 if jax.default_backend() == "cpu" else 16
    real = len(kpoints) == 1 and not kpoints.any()
    return Basis(kpoints, shares, millers, rows < counts[:, None], slots, box, grid, real, batch)


def exact_grid(cell: np.ndarray, cutoff: float) -> Shape:
    """Return the fewest points that hold every product of two plane waves."""
    return tuple(2 * int(n) + 1 for n in reach(cell, 2 * math.sqrt(2 * cutoff)))


def default_grid(cell: np.ndarray, cutoff: float) -> Shape:
    """Round the exact grid up to quick sizes, even so that half translations fit."""
    return tuple(2 * next_fast_len((n + 1) // 2, real=True) for n in exact_grid(cell, cutoff))


def reach(cell: np.ndarray, radius: float) -> np.ndarray:
    """Return how many reciprocal lattice vectors a sphere extends along each."""
    return radius * np.linalg.norm(cell, axis=1) / (2 * np.pi)


def lattice_points(limits: np.ndarray) -> np.ndarray:
    """Return the integer triples within ± limits, in lexicographic order."""
    limits = limits.astype(int)
    return np.indices(2 * limits + 1).reshape(3, -1).T - limits


def reciprocal(cell: Array) -> Array:
    """Return the reciprocal lattice vectors, as rows."""
    normals = jnp.cross(jnp.roll(cell, -1, 0), jnp.roll(cell, -2, 0))
    return 2 * jnp.pi * normals / (cell[0] @ normals[0])


def volume(cell: Array) -> Array:
    """Return Ω, whatever the cell's handedness."""
    return abs(cell[0] @ jnp.cross(cell[1], cell[2]))


def frequencies(grid: Shape) -> list[np.ndarray]:
    """Return the Miller indices along each axis of a grid, in the FFT's order."""
    return [np.rint(np.fft.fftfreq(n) * n) for n in grid]


def grid_vectors(cell: Array, grid: Shape) -> Array:
    """Return the G of a grid, `(3, grid...)`."""
    b = reciprocal(cell)[..., None, None, None]
    i, j, k = np.ix_(*frequencies(grid))
    return b[0] * i + b[1] * j + b[2] * k


def structure_factor(amplitudes: Array, cell: Array, positions: Array, grid: Shape) -> Array:
    """Return Σₐ amplitudes[s, a] exp(−i G·Rₐ), `(s, grid...)`, one axis at a time."""
    angles = reciprocal(cell) @ positions.T
    x, y, z = (jnp.exp(-1j * angles[i][:, None] * n) for i, n in enumerate(frequencies(grid)))
    planes = amplitudes[:, :, None, None] * (x[:, :, None] * y[:, None, :])
    return jnp.einsum("saij,ak->sijk", planes, z)
