"""Rearrange arrays between programs, without compiling and without leaving their device."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from edft_jax.support.platform import variant


def numpy_for(*arrays: Any) -> ModuleType:
    """Return `jax.numpy`, or NumPy for arrays on the host, where JAX would compile each step."""
    for array in arrays:
        if isinstance(array, jax.Array):
            if isinstance(array, jax.core.Tracer):
                return jnp
            if (variant.value or next(iter(array.devices())).platform) != "cpu":
                return jnp
    return np


def with_last_repeated(array: Any, axis: int, length: int) -> Any:
    """Lengthen an axis with copies of its last entry."""
    if array is None or array.shape[axis] == length:
        return array
    xp = numpy_for(array)
    return xp.take(xp.asarray(array), np.arange(length).clip(max=array.shape[axis] - 1), axis)


def with_room(array: Any, shape: tuple[int, ...]) -> Any:
    """Pad the last axes to (k-points, ...): by copies of the last k-point, and else by zeros."""
    return with_last_repeated(resize(array, shape[1:]), -len(shape), shape[0])


def resize(array: Any, shape: tuple[int, ...], fill: Any = 0) -> Any:
    """Crop or pad the last axes, at their ends."""
    shape = (*array.shape[: array.ndim - len(shape)], *shape)
    if array.shape == shape:
        return array
    xp = numpy_for(array)
    kept = xp.asarray(array)[tuple(map(slice, shape))]
    widths = [(0, wanted - size) for size, wanted in zip(kept.shape, shape, strict=True)]
    resized = xp.pad(kept, widths, constant_values=fill)
    if xp is jnp or not isinstance(array, jax.Array) or len(array.sharding.device_set) > 1:
        return resized
    return jax.device_put(resized, array.sharding if array.committed else None)
