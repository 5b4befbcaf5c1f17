"""Check the keywords of `crystal`, one at a time."""

import warnings
from typing import Any

import jax
import numpy as np

from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.support.pytree import is_traced
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal import sizes
from edft_jax.systems.crystal.basis import default_grid, exact_grid
from edft_jax.systems.crystal.structure import CLOSEST_APPROACH
from edft_jax.systems.xc.functional import find_functional


def check_keyword(name: str, value: Any) -> None:
    """Raise now if `crystal` would refuse this value whatever the atoms and other keywords."""
    if value is None and name in ("smearing", "bands", "pseudopotential", "fft_grid"):
        return
    match name:
        case "cutoff":
            checks.positive(name, value)
        case "temperature":
            checks.temperature(value)
        case "kpts" | "fft_grid":
            three_counts(name, value)
        case "kshift":
            checked_shift(value)
        case "smearing":
            checked_smearing(value, 0)
        case "bands":
            checks.whole_number(name, value)
        case "xc" if not callable(value):
            find_functional(value)


def symmetry_tolerance(symmetry: Any) -> float:
    """Return the tolerance that `symmetry` gives, or 0 if it only says yes or no."""
    if symmetry is None or (np.ndim(symmetry) == 0 and symmetry in (False, True)):
        return 0.0
    tolerance = checks.real_array("symmetry", symmetry)
    largest = CLOSEST_APPROACH / 2
    if tolerance.ndim or not 0 < tolerance <= largest:
        raise ValueError(
            "symmetry is on, off, or one tolerance above 0 and up to "
            f"{largest} bohr ({largest * require('ase.units').Bohr:.1f} Å)"
        )
    return float(tolerance)


def three_counts(name: str, value: Any) -> Shape:
    if np.ndim(np.array(value, object)) != 1 or len(value) != 3:
        raise ValueError(f"{name}={value!r}: pass three whole numbers, one for each cell vector")
    return tuple(checks.whole_number(name, count) for count in value)


def checked_shift(kshift: Any) -> np.ndarray:
    shift = checks.real_array("kshift", kshift)
    if shift.shape != (3,) or (abs(shift) >= 1).any():
        raise ValueError(f"kshift={kshift!r}: pass three fractions of a step, such as 0 or 0.5")
    return shift


def checked_smearing(smearing: Any, temperature: Any) -> str:
    if smearing is None and not is_traced(temperature) and temperature == 0:
        return "fermi-dirac"
    name = str(smearing).lower().replace("_", "-")
    if name not in sizes.TAILS:
        raise ValueError(
            f"smearing={smearing!r} is not offered; choose from {', '.join(sizes.TAILS)}, "
            "or pass temperature=0 for none"
        )
    return name


def known_temperature(temperature: Any) -> float:
    if is_traced(temperature) and is_traced(temperature := jax.lax.stop_gradient(temperature)):
        raise ValueError("the default band count needs the temperature's value; pass bands")
    return float(temperature)


def checked_bands(bands: Any, electrons: int, temperature: Any) -> int:
    bands = checks.whole_number("bands", bands)
    warm = bool(is_traced(temperature) or temperature > 0)
    if 2 * bands < electrons + warm:
        raise ValueError(
            f"bands={bands} is too few for {electrons} electrons"
            f"{' above zero temperature' * warm}; pass at least {(electrons + warm + 1) // 2}, "
            "or leave bands out"
        )
    return bands


def checked_grid(fft_grid: Any, cell: np.ndarray, cutoff: float) -> Shape:
    if fft_grid is None:
        return default_grid(cell, cutoff)
    grid, exact = three_counts("fft_grid", fft_grid), exact_grid(cell, cutoff)
    if np.less(grid, exact).any():
        warnings.warn(f"fft_grid={grid} aliases the density, which spans {exact}", stacklevel=4)
    return grid
