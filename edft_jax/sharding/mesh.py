"""The mesh of devices has an axis for X's last two block axes (spin, k-point) and its rows."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh

from edft_jax.support import cores
from edft_jax.support.platform import variant
from edft_jax.support.shapes import Shape

Axes = tuple[str | tuple[str, ...] | None, ...]

SPINS, BLOCKS, ROWS = "edft_spins", "edft_blocks", "edft_rows"
# For work that has no spin, k-point or row, such as a sum over the grid.
EVERY = SPINS, BLOCKS, ROWS
# Splitting rows makes a step dearer by about this factor.
ROW_TRAFFIC = 1.2
# With fewer numbers of X than this, a core gains less than the waits and the longer compiling cost.
LEAST_SHARE = 2**17


def make_mesh(devices: Sequence[Any], orbitals: Shape) -> Mesh:
    """Arrange these devices for orbitals of this shape."""
    grid = np.reshape(devices, division(len(devices), orbitals))
    return Mesh(grid, EVERY, axis_types=(AxisType.Auto,) * 3)


def division(devices: int, orbitals: Shape) -> tuple[int, int, int]:
    """Return the lengths of the mesh's axes. Blocks come first, as they need the least traffic."""
    blocks = orbitals[:-2]
    spins = math.gcd(blocks[-2], devices) if len(blocks) > 1 else 1
    left, last = devices // spins, blocks[-1] if blocks else 1

    def cost(split: int) -> float:
        return -(-last // split) * split * (1 if split == left else ROW_TRAFFIC)

    split = min((n for n in range(min(left, last), 0, -1) if left % n == 0), key=cost)
    return spins, split, left // split


def cores_for(orbitals: Shape, work: int = 1) -> int:
    """Return how many of the CPU's devices a crystal of this shape gets, if nobody has chosen.

    `work` multiplies its size.
    """
    is_chosen = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    if is_chosen or (variant.value or jax.default_backend()) != "cpu" or jax.process_count() > 1:
        return 1
    worthwhile = max(work * math.prod(orbitals) // LEAST_SHARE, 1)
    return min(cores.for_one_job(), jax.device_count(), worthwhile) if worthwhile > 1 else 1


def default_mesh(orbitals: Shape, work: int = 1) -> Mesh | None:
    """Return the mesh of `cores_for`, or None for one device."""
    count = cores_for(orbitals, work)
    return make_mesh(jax.devices()[:count], orbitals) if count > 1 else None


def mesh_in_use() -> Any:
    """Return the mesh of the solve under way, or None on one device."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh if ROWS in mesh.axis_names else None


def block_axes(count: int) -> Axes:
    """Name the mesh's axis for each of this many block axes."""
    return (*[None] * (count - 2), SPINS, BLOCKS)[-count:] if count else ()


def padding(shape: Shape, axes: Axes, mesh: Any) -> list[tuple[int, int]]:
    """Return what each axis lacks to divide evenly. Those after `axes` are not split."""
    counts = [math.prod(mesh.shape[name] for name in jax.tree.leaves(axis)) for axis in axes]
    counts += [1] * (len(shape) - len(axes))
    return [(0, -size % count) for size, count in zip(shape, counts, strict=True)]


def pad(array: Array, axes: Axes, mesh: Any) -> Array:
    """Add zeros until each axis divides evenly."""
    widths = padding(np.shape(array), axes, mesh)
    return jnp.pad(array, widths) if np.any(widths) else array
