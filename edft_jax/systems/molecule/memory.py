"""A molecule's integrals are large, so they are sized before they are made, and never copied."""

import math
from typing import Any

import numpy as np

# On a CPU, JAX takes over an array that is aligned like this, and copies any other.
ALIGNMENT = 64


def aligned_zeros(*shape: int) -> Any:
    """Return float64 zeros that `jax.device_put` need not copy."""
    size = math.prod(shape)
    buffer = np.zeros(size + ALIGNMENT // 8)
    start = -buffer.ctypes.data % ALIGNMENT // 8
    return buffer[start : start + size].reshape(shape)


def require_room(mol: Any, numbers: int, what: str, remedy: str) -> None:
    """Refuse to hold more numbers than `mol.max_memory` allows."""
    megabytes = 8e-6 * numbers
    if megabytes > mol.max_memory:
        raise MemoryError(
            f"{what} would take {megabytes:,.0f} MB for {mol.nao} basis functions, but "
            f"mol.max_memory is {mol.max_memory:,.0f} MB; {remedy}, or raise mol.max_memory"
        )
