"""Check the keywords of `crystal`, one at a time."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from edft_jax.problem.occupations.pinned import Pinned
from edft_jax.problem.occupations.smearing import SMEARINGS, SYNONYMS, TAILS
from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.support.pytree import is_traced
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis import (
    PRODUCT_CUTOFF,
    SHELL_DECIMALS,
    TIE_BREAK,
    default_grid,
    spanned_grid,
)
from edft_jax.systems.crystal.electrons import Counts, known_value
from edft_jax.systems.crystal.kpoints import KList
from edft_jax.systems.crystal.pseudopotentials.dojo import HINTS
from edft_jax.systems.crystal.pseudopotentials.library import check_choice
from edft_jax.systems.crystal.structure import CLOSEST_APPROACH, require_species
from edft_jax.systems.crystal.symmetry import Imposed
from edft_jax.systems.crystal.terms.hubbard import PROJECTORS
from edft_jax.systems.xc.functional import find_functional

OPTIONAL = (
    "kpts",
    "kspacing",
    "xc",
    "charge",
    "density_cutoff",
    "smearing",
    "bands",
    "pseudopotential",
    "fft_grid",
    "magnetization",
    "hubbard",
)
# Augmentation charges are harder than products of orbitals. SSSP advises this for most files.
AUGMENTED_CUTOFF = 8
# In hartree: more than a shell's unscreened repulsion.
LARGEST_U = 1.0


def check_keyword(name: str, value: Any) -> None:
    """Raise now if `crystal` would refuse this value whatever the atoms and other keywords."""
    if value is None and name in OPTIONAL:
        return
    match name:
        case "cutoff":
            checked_cutoff(value)
        case "density_cutoff" | "kspacing":
            checks.positive(name, value)
        case "charge" | "magnetization":
            checks.scalar(name, value)
        case "pseudopotential":
            check_choice(value)
        case "hubbard":
            checked_hubbard(value)
        case "hubbard_projectors":
            checked_projectors(value)
        case "temperature":
            checks.temperature(value)
        case "kpts":
            checked_kpts(value)
        case "fft_grid":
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
    if np.ndim(symmetry) == 0 and symmetry in (None, False, True, Imposed.ALWAYS):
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


def checked_density_cutoff(density_cutoff: Any, cutoff: float, is_augmented: bool) -> float:
    if density_cutoff is None:
        return cutoff * (AUGMENTED_CUTOFF if is_augmented else PRODUCT_CUTOFF)
    ratio = checks.positive("density_cutoff", density_cutoff) / cutoff
    if ratio < PRODUCT_CUTOFF * (1 - TIE_BREAK):
        raise ValueError(
            f"density_cutoff is {ratio:.3g} times cutoff; it must be at least {PRODUCT_CUTOFF} "
            "times, to hold the products of orbitals"
        )
    # A change of units must not make four times the cutoff ask for a second grid.
    return cutoff * max(round(ratio, SHELL_DECIMALS), PRODUCT_CUTOFF)


def checked_hubbard(hubbard: Any) -> dict[str, Any]:
    """Return U by element."""
    if hubbard is None:
        return {}
    if not isinstance(hubbard, Mapping):
        raise TypeError(f"hubbard={hubbard!r}: pass a dict of U by element symbol")
    require_species("hubbard", hubbard)
    return {key: checks.scalar(f"hubbard[{key!r}]", U) for key, U in hubbard.items()}


def warn_of_doubtful_u(hubbard: Mapping[Any, Any], species: Sequence[Any]) -> None:
    if hubbard and not hubbard.keys() & set(species):
        warnings.warn(
            f"U is given for {', '.join(map(str, hubbard))}, but the structure has only "
            f"{', '.join(map(str, species))}, so there is none",
            stacklevel=4,
        )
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


def checked_kpts(kpts: Any) -> Shape | KList:
    return kpts if isinstance(kpts, KList) else three_counts("kpts", kpts)


def checked_shift(kshift: Any) -> np.ndarray:
    shift = checks.real_array("kshift", kshift)
    if shift.shape != (3,) or (abs(shift) >= 1).any():
        raise ValueError(f"kshift={kshift!r}: pass three fractions of a step, such as 0 or 0.5")
    return shift


def checked_smearing(smearing: Any, temperature: Any) -> Any:
    if isinstance(smearing, Pinned):
        return smearing
    if smearing is None and not is_traced(temperature) and temperature == 0:
        return "fermi-dirac"
    name = str(smearing).lower().replace("_", "-")
    if (name := SYNONYMS.get(name, name)) not in TAILS:
        raise ValueError(
            f"smearing={smearing!r} is not offered; choose from {', '.join(TAILS)}, "
            "or pass temperature=0 for none"
        )
    return name


def warn_of_no_width(smearing: str, temperature: Any) -> None:
    if smearing in list(SMEARINGS) and known_value(temperature) == 0:
        message = f"{smearing} smearing does nothing at temperature 0, which is also its width"
        warnings.warn(message, stacklevel=4)


def known_temperature(temperature: Any) -> float:
    if (value := known_value(temperature)) is None:
        raise ValueError("the default band count needs the temperature's value; pass bands")
    return value


def checked_bands(bands: Any, counts: Counts, temperature: Any) -> int:
    bands = checks.whole_number("bands", bands)
    warm = bool(is_traced(temperature) or temperature > 0)
    least = math.floor(counts.majority) + 1 if warm else math.ceil(counts.majority)
    if bands < least and counts.is_known:
        raise ValueError(
            f"bands={bands} is too few for {counts.total:g} electrons"
            f"{f' with the moment {counts.moment:g}' if counts.moment else ''}"
            f"{' above zero temperature' * warm}; pass at least {least}, or leave bands out"
        )
    return bands


def checked_grid(fft_grid: Any, cell: np.ndarray, density_cutoff: float) -> Shape:
    cutoff = density_cutoff / PRODUCT_CUTOFF
    if fft_grid is None:
        return default_grid(cell, cutoff)
    grid, exact = three_counts("fft_grid", fft_grid), spanned_grid(cell, cutoff)
    if np.less(grid, exact).any():
        warnings.warn(f"fft_grid={grid} aliases the density, which spans {exact}", stacklevel=4)
    return grid
