"""The mesh of devices has an axis for X's last two block axes (spin, k-point) and its rows."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh

from edft_jax.support.shapes import Shape

Axes = tuple[str | None, ...]

SPINS, BLOCKS, ROWS = "edft_spins", "edft_blocks", "edft_rows"


def make_mesh(devices: Sequence[Any], orbitals: Shape) -> Mesh:
    """Give the devices to blocks as far as those go, since blocks need the least traffic."""
    blocks, left = orbitals[:-2], len(devices)
    spins = math.gcd(blocks[-2], left) if len(blocks) > 1 else 1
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
    return (*[None] * (count - 2), SPINS, BLOCKS)[-count:] if count else ()


def padding(shape: Shape, axes: Axes, mesh: Any) -> list[tuple[int, int]]:
    """Return what each axis lacks to divide evenly."""
    counts = [mesh.shape[name] if name else 1 for name in axes]
    return [(0, -size % count) for size, count in zip(shape, counts, strict=True)]


def pad(array: Array, axes: Axes, mesh: Any) -> Array:
    """Add zeros until each axis divides evenly."""
    widths = padding(array.shape, axes, mesh)
    return jnp.pad(array, widths) if np.any(widths) else array
