"""Store single-precision arrays in half the memory, with the 8 leading bits of each number.

That is bfloat16, but XLA has no complex type of it, and on a CPU may widen a whole array of it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

HALF = 16


def packed_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint32 if dtype.kind == "c" else np.uint16)


def pack(array: Array, dtype: Any) -> Array:
    """Convert to this type: the array's own, or its `packed_dtype`."""
    if array.dtype == dtype:
        return array

    def leading(part: Array) -> Array:
        return (lax.bitcast_convert_type(part, jnp.uint32) + (1 << HALF - 1)) >> HALF

    if jnp.iscomplexobj(array):
        return leading(array.real) << HALF | leading(array.imag)
    return leading(array).astype(dtype)


def unpack(array: Array) -> Array:
    """Undo `pack`."""

    def number(bits: Array) -> Array:
        return lax.bitcast_convert_type(bits.astype(jnp.uint32) << HALF, jnp.float32)

    if array.dtype == jnp.uint32:
        return lax.complex(number(array >> HALF), number(array))
    return number(array) if array.dtype == jnp.uint16 else array
