"""Argument checks. Each names the argument and the remedy; traced values are checked by shape."""

import operator
from typing import Any

import jax
import numpy as np

from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import is_traced
from edft_jax.support.rounding import PRODUCT_ULPS, eps

# Fifty times float32's eps. The residual's own rounding is not far below.
TIGHTEST_IN_SINGLE = 6e-6
# Occupations that were typed or stored in float32 sum to the electrons within this share.
COUNT_TOLERANCE = 1e-5


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return the value as an int of at least `least`."""
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if number < least or isinstance(value, bool):
        raise ValueError(f"{name}={value!r}: pass a whole number of at least {least}")
    return number


def three_counts(name: str, value: Any) -> tuple[int, ...]:
    """Return the size of a mesh or a grid."""
    if np.ndim(np.array(value, object)) != 1 or len(value) != 3:
        raise ValueError(f"{name}={value!r}: pass three whole numbers, one for each cell vector")
    return tuple(whole_number(name, count) for count in value)


def positive(name: str, value: Any) -> float:
    """Return the value as a float above zero."""
    number = real_array(name, value, np.float64)
    if number.ndim or not number > 0:
        raise ValueError(f"{name}={value!r}: pass one positive number")
    return float(number)


def scalar(name: str, value: Any) -> Any:
    """Return one finite real number, which may be traced."""
    number = real_array(name, value)
    if number.ndim:
        raise ValueError(f"{name} has shape {number.shape}; pass one number")
    return number


def tolerance(value: Any, dtype: Any) -> float:
    """Return a residual that orbitals of this precision can reach."""
    number, precision = positive("tolerance", value), np.finfo(dtype)
    if precision.bits == 32 and number < TIGHTEST_IN_SINGLE:
        raise ValueError(
            f"tolerance={number:g} is out of reach in float32; pass 1e-5 or more, "
            "or use float64 orbitals (and leave JAX_ENABLE_X64 unset)"
        )
    return number


def float64(system: str) -> None:
    """Refuse single precision, in which binding energies drown in the total's rounding."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise ValueError(f"{system} needs float64; leave JAX_ENABLE_X64 unset")


def real_array(name: str, value: Any, dtype: Any = float) -> Any:
    """Return the value as an array of finite real numbers, on the host unless it is traced."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if is_traced(value):
        return jax.numpy.asarray(value, dtype)
    array = _on_host(name, value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name}={value!r}: pass real numbers")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; pass finite numbers")
    return array.astype(dtype)


def temperature(value: Any, dtype: Any = float) -> Any:
    """Return one temperature, zero or positive."""
    array = real_array("temperature", value, dtype)
    if array.ndim:
        raise ValueError(
            f"temperature has shape {array.shape}; pass one number, and use jax.vmap for a sweep"
        )
    if not is_traced(array) and array < 0:
        raise ValueError(f"temperature={value} is negative; pass 0 or more, as k_B T")
    return array


def orbitals(name: str, value: Any) -> Any:
    """Return `(blocks..., m, n)` orbitals whose columns are finite and independent."""
    X = value if isinstance(value, jax.Array) else _on_host(name, value)
    if X.dtype.kind not in "iufc":
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}")
    if X.ndim < 2 or X.size == 0 or X.shape[-1] > X.shape[-2]:
        raise ValueError(
            f"{name} has shape {X.shape}; pass (m, n) or (blocks..., m, n), one column an "
            "orbital, with 1 <= n <= m"
        )
    dtype = jax.dtypes.canonicalize_dtype(float if X.dtype.kind in "iu" else X.dtype)
    if np.finfo(dtype).bits < 32:
        raise TypeError(f"{name} is {dtype}; pass float64 or complex128 (or their 32-bit forms)")
    X = X if X.dtype == dtype else X.astype(dtype)
    if not is_traced(X) and getattr(X, "is_fully_addressable", True):
        _require_full_rank(name, numpy_for(X).asarray(X))
    return X


def weights(weights: Any, blocks: tuple[int, ...], dtype: Any) -> Any:
    """Return one positive weight a block."""
    if weights is None:
        return np.ones(blocks, dtype)
    weights = real_array("weights", weights, dtype)
    if not is_traced(weights) and (weights <= 0).any():
        raise ValueError("weights must be positive; leave out the blocks that have no weight")
    try:
        return weights + np.zeros(np.broadcast_to(np.empty(weights.shape), blocks).shape, dtype)
    except ValueError:
        raise ValueError(
            f"weights has shape {weights.shape}, but orbitals has blocks of shape {blocks}; "
            "pass one weight a block"
        ) from None


def electrons(electrons: Any, weights: Any, n: int) -> Any:
    """Return the counts, which n orbitals a block must be able to hold."""
    electrons = real_array("electrons", electrons, weights.dtype)
    if electrons.shape not in ((), weights.shape[:1]):
        raise ValueError(
            f"electrons has shape {electrons.shape}, but orbitals has blocks of shape "
            f"{weights.shape}; pass one number, or one for each index of the first block axis"
        )
    if is_traced((electrons, weights)):
        return electrons
    if (electrons < 0).any() or electrons.sum() == 0:
        raise ValueError(f"electrons={electrons}: pass a positive number")
    if (electrons > (room := capacity(electrons, weights, n))).any():
        raise ValueError(
            f"electrons={electrons} is more than {n} orbitals hold ({room.round(5)}); "
            "use more orbitals or fewer electrons"
        )
    return electrons


def capacity(electrons: Any, weights: Any, n: int) -> Any:
    """Return the most that each count can be."""
    return n * weights.reshape(*electrons.shape, -1).sum(-1) * (1 + PRODUCT_ULPS * eps(weights))


def occupations(f: Any, weights: Any, electrons: Any, n: int) -> Any:
    """Return feasible occupations, or None for None."""
    if f is None:
        return None
    f = real_array("occupations", f, weights.dtype)
    if f.shape != (*weights.shape, n):
        raise ValueError(
            f"occupations has shape {f.shape}; pass one an orbital, shape {(*weights.shape, n)}"
        )
    if is_traced((f, weights, electrons)):
        return f
    if f.min() < 0 or f.max() > 1:
        raise ValueError("occupations must lie in [0, 1]; put spin degeneracy in weights")
    count = (weights[..., None] * f).reshape(*electrons.shape, -1).sum(-1)
    if not np.allclose(count, electrons, rtol=COUNT_TOLERANCE):
        raise ValueError(
            f"occupations sum to {count}, but electrons={electrons}; "
            "make them agree, or leave occupations out"
        )
    return f


def same_orbitals(name: str, X: Any, problem: Any) -> None:
    """Require that orbitals from elsewhere can stand in for a problem's own."""
    if X.shape != problem.shape or (X.dtype.kind == "c" and problem.dtype.kind != "c"):
        raise ValueError(
            f"{name} does not match this problem: its orbitals are {X.dtype} of shape {X.shape}, "
            f"not {problem.dtype} of shape {problem.shape}; use the same basis and orbital count, "
            "or start afresh"
        )


def _on_host(name: str, value: Any) -> np.ndarray:
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; pass rows of equal length") from error


def _require_full_rank(name: str, X: Any) -> None:
    with np.errstate(all="ignore"):
        overlap = np.asarray(X.conj().mT @ X)
    if not np.isfinite(overlap).all():
        raise ValueError(f"{name} holds NaN or infinity; pass finite numbers")
    lengths = np.sqrt(np.linalg.diagonal(overlap).real)
    lengths = np.where(lengths > 0, lengths, 1)
    smallest = np.linalg.eigvalsh(overlap / lengths[..., None] / lengths[..., None, :]).min()
    if smallest < PRODUCT_ULPS * eps(X):
        raise ValueError(
            f"{name} is rank-deficient: its columns are not linearly independent; "
            "drop the repeated or zero columns, or start from random ones"
        )
