"""The mesh has an axis for X's first block axis (spin), its last (k-points) and its rows."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh

Shape = tuple[int, ...]
Axes = tuple[str | None, ...]

SPINS, BLOCKS, ROWS = "edft_spins", "edft_blocks", "edft_rows"


def make_mesh(devices: Sequence[Any], orbitals: Shape) -> Mesh:
    """Give the devices to blocks as far as those go, since blocks need the least traffic."""
    blocks, left = orbitals[:-2], len(devices)
    spins = math.gcd(blocks[0], left) if len(blocks) > 1 else 1
    left //= spins
    last = blocks[-1] if blocks else 1
    split = left if last >= left else math.gcd(last, left)
    grid = np.reshape(devices, (spins, split, left // split))
    return Mesh(grid, (SPINS, BLOCKS, ROWS), axis_types=(AxisType.Auto,) * 3)


def mesh_in_use() -> Any:
    """Return the mesh of the solve under way, or None on one device."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh if ROWS in mesh.axis_names else None


def block_axes(count: int) -> Axes:
    """Name the mesh's axis for each of this many block axes."""
    return (SPINS, *[None] * (count - 2), BLOCKS)[-count:] if count else ()


def axes_of(shape: Shape, orbitals: Shape) -> Axes:
    """Choose how to split an array from its shape. A poor guess costs time, never correctness."""
    *blocks, m, _ = orbitals
    named = [pair for pair in zip(block_axes(len(blocks)), blocks, strict=True) if pair[0]]
    axes: list[str | None] = [None] * len(shape)
    if len(shape) < 2:
        return tuple(axes)
    # Matrices of blocks are matched from the right, past any axis of a history.
    offset = len(shape) - len(orbitals)
    start = offset if offset >= 0 and list(shape[offset:-2]) == blocks else 0
    for name, size in (*named, (ROWS, m)):
        if size in shape[start:]:
            start = shape.index(size, start) + 1
            axes[start - 1] = name
    return tuple(axes)


def padding(shape: Shape, axes: Axes, mesh: Any) -> list[tuple[int, int]]:
    """Return what each axis lacks to divide evenly."""
    counts = [mesh.shape[name] if name else 1 for name in axes]
    return [(0, -size % count) for size, count in zip(shape, counts, strict=True)]


def pad(array: Array, axes: Axes, mesh: Any) -> Array:
    """Add zeros until each axis divides evenly."""
    widths = padding(array.shape, axes, mesh)
    return jnp.pad(array, widths) if np.any(widths) else array
