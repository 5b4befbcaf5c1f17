"""Check the keywords of `crystal`, one at a time."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.support.pytree import is_traced
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal import sizes
from edft_jax.systems.crystal.basis import default_grid, exact_grid
from edft_jax.systems.crystal.electrons import Filling, known_value
from edft_jax.systems.crystal.pseudopotentials.dojo import HINTS
from edft_jax.systems.crystal.structure import CLOSEST_APPROACH
from edft_jax.systems.crystal.terms.hubbard import PROJECTORS
from edft_jax.systems.xc.functional import find_functional

OPTIONAL = "smearing", "bands", "pseudopotential", "fft_grid", "magnetization", "hubbard"
# In hartree: more than a shell's unscreened repulsion.
LARGEST_U = 1.0


def check_keyword(name: str, value: Any) -> None:
    """Raise now if `crystal` would refuse this value whatever the atoms and other keywords."""
    if value is None and name in OPTIONAL:
        return
    match name:
        case "cutoff":
            checked_cutoff(value)
        case "charge" | "magnetization":
            checks.scalar(name, value)
        case "hubbard":
            checked_hubbard(value)
        case "hubbard_projectors":
            checked_projectors(value)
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


def checked_cutoff(cutoff: Any) -> float | str:
    """Return a number, or the name of a table's hint."""
    if not isinstance(cutoff, str):
        return checks.positive("cutoff", cutoff)
    if cutoff.lower() not in HINTS:
        raise ValueError(f"cutoff={cutoff!r}: pass a number, or one of {', '.join(HINTS)}")
    return cutoff.lower()


def checked_hubbard(hubbard: Any) -> dict[str, Any]:
    """Return U by element."""
    if hubbard is None:
        return {}
    if not isinstance(hubbard, Mapping):
        raise TypeError(f"hubbard={hubbard!r}: pass U by element, such as {{'Ni': 0.2}}")
    for key in hubbard.keys() - set(require("ase.data").chemical_symbols):
        raise ValueError(f"hubbard has the key {key!r}; use element symbols such as 'Ni'")
    return {key: checks.scalar(f"hubbard[{key!r}]", U) for key, U in hubbard.items()}


def warn_of_large_u(hubbard: Mapping[str, Any]) -> None:
    for element, U in hubbard.items():
        if abs(value := known_value(U) or 0) > LARGEST_U:
            warnings.warn(f"{element}'s U is {value:g} hartree; was it meant in eV?", stacklevel=4)


def checked_projectors(projectors: Any) -> str:
    name = str(projectors).lower().replace("_", "-")
    if name not in PROJECTORS:
        raise ValueError(f"hubbard_projectors={projectors!r}: choose from {', '.join(PROJECTORS)}")
    return name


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
    if (value := known_value(temperature)) is None:
        raise ValueError("the default band count needs the temperature's value; pass bands")
    return value


def checked_bands(bands: Any, filling: Filling, temperature: Any) -> int:
    bands = checks.whole_number("bands", bands)
    warm = bool(is_traced(temperature) or temperature > 0)
    least = math.floor(filling.majority) + 1 if warm else math.ceil(filling.majority)
    if bands < least and filling.is_known:
        raise ValueError(
            f"bands={bands} is too few for {filling.total:g} electrons"
            f"{f' with the moment {filling.moment:g}' if filling.moment else ''}"
            f"{' above zero temperature' * warm}; pass at least {least}, or leave bands out"
        )
    return bands


def checked_grid(fft_grid: Any, cell: np.ndarray, cutoff: float) -> Shape:
    if fft_grid is None:
        return default_grid(cell, cutoff)
    grid, exact = three_counts("fft_grid", fft_grid), exact_grid(cell, cutoff)
    if np.less(grid, exact).any():
        warnings.warn(f"fft_grid={grid} aliases the density, which spans {exact}", stacklevel=4)
    return grid
