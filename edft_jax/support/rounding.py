"""Bounds on rounding error. Each follows the precision in use."""

from typing import Any

import numpy as np

# An energy sums many terms that cancel, so the last quarter of its digits is taken to be noise.
ENERGY_DIGITS = 0.75
# In units of eps: the error of a few operations, of a matrix product, and of a factorisation.
FEW_ULPS, PRODUCT_ULPS, FACTORISATION_ULPS = 8, 100, 1000
# Added to a divisor that may be zero. It is a normal number in float32 too.
TINY = 1e-30
SINGLE_EPS = float(np.finfo(np.float32).eps)


def eps(like: Any) -> Any:
    """Return the machine epsilon of an array or a dtype."""
    return np.finfo(getattr(like, "dtype", like)).eps


def energy_rounding(size: Any) -> Any:
    """Return the change below which two energies, whose terms have this size, count as equal."""
    return eps(size) ** ENERGY_DIGITS * size


def half_precision(like: Any) -> Any:
    """Return √eps. A relative difference below it has lost half of its digits to cancellation."""
    return eps(like) ** 0.5


def in_precision_of(like: Any, array: Any) -> Any:
    """Round or widen an array, real or complex, to as many digits as another has."""
    real = np.finfo(like.dtype).dtype
    return array.astype(np.promote_types(real, np.complex64) if array.dtype.kind == "c" else real)


def widened(array: Any) -> Any:
    """Return an array, real or complex, in double precision."""
    return array.astype(np.promote_types(array.dtype, float))


def single_precision(dtype: np.dtype) -> np.dtype:
    """Return the 32-bit type that is real or complex as this one is."""
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
