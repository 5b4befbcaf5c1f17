"""Check the keywords of `crystal`, as far as that can be done without the atoms."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from edft_jax.problem.occupations.smearing import SYNONYMS, TAILS
from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.support.pytree import known_value
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.tetrahedra import TETRAHEDRA
from edft_jax.systems.crystal.dispersion import settings
from edft_jax.systems.crystal.exact_exchange import settings as exchange_settings
from edft_jax.systems.crystal.model.boundaries import Sawtooth
from edft_jax.systems.crystal.model.species import COUPLINGS
from edft_jax.systems.crystal.model.structure import CLOSEST_APPROACH
from edft_jax.systems.crystal.pseudopotentials.dojo import HINTS
from edft_jax.systems.xc.functional import find_functional

PROJECTORS = "atomic", "ortho-atomic"
SCREENING_MEDIA = "bc1", "bc2", "bc3"
# Forces that sum to more than this, in hartree per bohr, would push the cell along for ever.
NET_FORCE = 5e-7
SHELL = re.compile(r"\d?[spdf]")


def checked(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return them in the form that `make_model` and `discretise` read. Any may be left out."""
    found = {
        name: value if value is None and name not in REQUIRED else CHECKS[name](name, value)
        for name, value in keywords.items()
    }
    given = {name for name, value in found.items() if value is not None}
    if {"kpts", "kspacing"} <= given:
        raise ValueError("kpts and kspacing both choose the k-mesh; leave one of them at None")
    is_cold = known_value(found.get("temperature", 0)) == 0
    if "smearing" in found.keys() - given and not is_cold:
        _smearing("smearing", None)
    if "occupations" in given and not is_cold:
        raise ValueError("given occupations have no entropy; leave the temperature at 0")
    if found.get("smearing") in TETRAHEDRA:
        if not is_cold or "occupations" in given:
            raise ValueError("tetrahedra take neither a temperature nor given occupations")
        if isinstance(found.get("kpts"), np.ndarray):
            raise ValueError("tetrahedra need a mesh, and not listed kpts")
    names = {*require("ase.data").chemical_symbols, *(found.get("species") or ())}
    by_name = {name: found.get(name) for name in ("pseudopotential", "hubbard")}
    by_name |= {
        f"constrained_moments[{key!r}]": (found.get("constrained_moments") or {}).get(key)
        for key in ("moments", "polar_angles")
    }
    by_name |= {
        f"dispersion[{key!r}]": (found.get("dispersion") or {}).get(key)
        for key in settings.BY_SPECIES
    }
    for name, own in by_name.items():
        if isinstance(own, Mapping) and (unknown := own.keys() - names):
            raise ValueError(
                f"{name} has the key {unknown.pop()!r}; use element symbols such as 'Fe', or the "
                "names in species"
            )
    return found


def symmetry_tolerance(symmetry: Any) -> float:
    """Return the tolerance that `symmetry` gives, or 0 if it gives none."""
    if np.ndim(symmetry) == 0 and symmetry in (None, False, True, "always"):
        return 0.0
    tolerance = checks.real_array("symmetry", 0 if isinstance(symmetry, str) else symmetry)
    largest = CLOSEST_APPROACH / 2
    if tolerance.ndim or not 0 < tolerance <= largest:
        raise ValueError(
            "symmetry is on, off, 'always', or one tolerance above 0 and up to "
            f"{largest} bohr ({largest * require('ase.units').Bohr:.1f} Å)"
        )
    return float(tolerance)


def _cutoff(name: str, cutoff: Any) -> float | str:
    if not isinstance(cutoff, str):
        return checks.positive(name, cutoff)
    if cutoff.lower() not in HINTS:
        raise ValueError(f"cutoff={cutoff!r}: pass a number, or one of {', '.join(HINTS)}")
    return cutoff.lower()


def _kpts(name: str, kpts: Any) -> Shape | np.ndarray:
    """Return a mesh's size, or rows of a point and its weight."""
    if np.ndim(np.array(kpts, object)) != 2:
        return checks.three_counts(name, kpts)
    rows = checks.real_array(name, kpts)
    rows = np.column_stack([rows, np.ones(len(rows))]) if rows.shape[1] == 3 else rows
    if rows.shape[1] != 4 or (rows[:, 3] < 0).any() or not rows[:, 3].any():
        raise ValueError("listed kpts are rows of three, or of four with weights above zero")
    if len(rows) == 1 and rows[0, :3].min() >= 1 and not (rows % 1).any():
        raise ValueError(f"kpts={kpts!r} lists one point, which is Γ; a mesh has single brackets")
    return rows[rows[:, 3] > 0]


def _kshift(name: str, kshift: Any) -> np.ndarray:
    shift = checks.real_array(name, kshift)
    if shift.shape != (3,) or (abs(shift) >= 1).any():
        raise ValueError(f"kshift={kshift!r}: pass three fractions of a step, such as 0 or 0.5")
    return shift


def _smearing(_: str, smearing: Any) -> str:
    name = str(smearing).lower().replace("_", "-")
    if (name := SYNONYMS.get(name, name)) not in (offered := [*TAILS, *TETRAHEDRA]):
        raise ValueError(
            f"smearing={smearing!r} is not offered; choose from {', '.join(offered)}, "
            "or pass temperature=0 for none"
        )
    return name


def _occupations(name: str, occupations: Any) -> np.ndarray:
    f = np.atleast_2d(checks.real_array(name, occupations))
    if f.ndim > 2 or len(f) > 2 or not f.any() or f.min() < 0 or f.max() > 1:
        raise ValueError("occupations are one row, or one a spin, of shares of a band from 0 to 1")
    if (np.diff(f) > 0).any():
        raise ValueError(
            "occupations that rise from one band to the next are not offered: they may ask for an "
            "excited state, which is no minimum"
        )
    return f


def _pseudopotential(name: str, choice: Any) -> Any:
    for source in choice.values() if isinstance(choice, Mapping) else [choice]:
        if not isinstance(source, str | os.PathLike):
            raise TypeError(f"{name}={source!r}: pass a name, a path, or a dict of them")
    return choice


def _species(name: str, species: Any) -> list[str]:
    if np.ndim(np.array(species, object)) != 1 or not all(isinstance(own, str) for own in species):
        raise TypeError(f"{name}={species!r}: pass a list with a name for each atom")
    return list(map(str, species))


def _hubbard(name: str, hubbard: Any) -> dict[str, Any]:
    if not isinstance(hubbard, Mapping):
        raise TypeError(f"hubbard={hubbard!r}: pass a dict of U by element symbol")
    return {
        key: None if own is None else _shell(f"{name}[{key!r}]", own)
        for key, own in hubbard.items()
    }


def _shell(name: str, given: Any) -> dict[str, Any]:
    given = _entries(name, given, f"U shell electrons eigenvalues {' '.join(COUPLINGS)}")
    for key in given.keys() & {"U", *COUPLINGS}:
        given[key] = (checks.real_array if key == "J" else checks.scalar)(name, given[key])
    if {"J", "J0"} <= given.keys():
        raise ValueError(f"{name} has both J and J0, which are two forms of one thing; keep one")
    if "shell" in given and not SHELL.fullmatch(str(given["shell"])):
        raise ValueError(f"{name} has the shell {given['shell']!r}; write one such as '2p' or 'd'")
    if "electrons" in given:
        given["electrons"] = float(checks.scalar(name, given["electrons"]))
    if "eigenvalues" in given:
        given["eigenvalues"] = np.atleast_2d(checks.real_array(name, given["eigenvalues"]))
    return given


def _hubbard_v(name: str, given: Any) -> np.ndarray:
    rows = np.asarray(checks.real_array(name, given))
    if rows.size and (rows.ndim != 2 or rows.shape[1] != 6 or (rows[:, :5] % 1).any()):
        raise ValueError(f"{name} needs rows of two atoms' indices, three counts of cells, and V")
    return rows.reshape(-1, 6)


def _constrained_moments(name: str, given: Any) -> dict[str, Any]:
    def moment(label: str, value: Any) -> Any:
        if np.shape(value := checks.real_array(label, value)) not in ((), (3,)):
            raise ValueError(f"{label} has shape {value.shape}; a moment is a number or a vector")
        return value

    def directions(label: str, value: Any) -> Any:
        if isinstance(value, str) and value != "initial":
            raise ValueError(f'{label}={value!r}: pass "initial", or a row for each atom')
        return value if isinstance(value, str) else checks.real_array(label, value)

    found = _entries(
        name, given, "strength moments directions polar_angles total total_polar_angle"
    )
    if len(found) == 1:
        raise TypeError(f"{name} needs its strength, and what to hold, such as moments by element")
    for key, value in found.items():
        label = f"{name}[{key!r}]"
        check: Any = {"moments": moment, "total": moment, "directions": directions}.get(
            key, checks.scalar
        )
        if key not in ("moments", "polar_angles"):
            found[key] = check(label, value)
        elif isinstance(value, Mapping):
            found[key] = {species: check(label, own) for species, own in value.items()}
        else:
            raise TypeError(f"{label} needs a dict by element or species")
    return found


def _projectors(_: str, projectors: Any) -> str:
    name = str(projectors).lower().replace("_", "-")
    if name not in PROJECTORS:
        raise ValueError(f"hubbard_projectors={projectors!r}: choose from {', '.join(PROJECTORS)}")
    return name


def _sawtooth(name: str, given: Any) -> Sawtooth:
    given = _entries(name, given, "axis field top width cancels_dipole")
    axis = given.pop("axis")
    cancels_dipole = _flag(f"{name}['cancels_dipole']", given.pop("cancels_dipole", False))
    numbers = {key: float(checks.scalar(f"{name}[{key!r}]", own)) for key, own in given.items()}
    if not isinstance(axis, int | np.integer) or axis not in range(3):
        raise ValueError(f"{name} needs an axis of 0, 1 or 2, in a dict with its field")
    sawtooth = Sawtooth(int(axis), **numbers, cancels_dipole=cancels_dipole)
    if not (0 < sawtooth.width < 1 and abs(sawtooth.top) <= 1):
        raise ValueError(f"{name} needs a top and a width between 0 and 1, as shares of the cell")
    return sawtooth


def _esm(name: str, given: Any) -> dict[str, Any]:
    given = _entries(name, given, "kind gap face")
    if (kind := str(given.pop("kind")).lower()) not in SCREENING_MEDIA:
        raise ValueError(
            f"{name}={kind!r} is not offered; choose from {', '.join(SCREENING_MEDIA)}"
        )
    numbers = {key: float(checks.scalar(f"{name}[{key!r}]", own)) for key, own in given.items()}
    if numbers.get("gap", 0) < 0:
        raise ValueError(f"{name} has a negative gap, which puts the metal inside the cell")
    if not 0 <= numbers.get("face", 0) < 1:
        raise ValueError(f"{name} needs a face from 0 up to 1, as a scaled coordinate")
    return numbers | {"kind": kind}


def _external_forces(name: str, given: Any) -> np.ndarray:
    if abs((forces := checks.real_array(name, given)).sum(0)).max() > NET_FORCE:
        raise ValueError("external forces that do not sum to zero are not offered")
    return forces


def _entries(name: str, given: Any, allowed: str) -> dict[str, Any]:
    """Return a dict with the first of these keys, and any others. A bare value is the first."""
    first, *rest = allowed.split()
    given = given if isinstance(given, Mapping) else {first: given}
    if first not in given or given.keys() - {first, *rest}:
        raise ValueError(f"{name} has {list(given)}; it needs {first}, and may have {rest}")
    return {key: value for key, value in given.items() if value is not None or key == first}


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={value!r}: pass True or False")
    return bool(value)


REQUIRED = "cutoff", "temperature", "kshift", "hubbard_projectors"
CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "cutoff": _cutoff,
    "density_cutoff": checks.positive,
    "kpts": _kpts,
    "kspacing": checks.positive,
    "kshift": _kshift,
    "fft_grid": checks.three_counts,
    "symmetry": lambda _, own: symmetry_tolerance(own) or (own if own == "always" else bool(own)),
    "bands": checks.whole_number,
    "add_bands": _flag,
    "xc": lambda _, xc: xc if callable(xc) else find_functional(xc).name,
    "dispersion": settings.checked,
    "temperature": lambda _, temperature: checks.temperature(temperature),
    "smearing": _smearing,
    "occupations": _occupations,
    "charge": checks.scalar,
    "magnetization": checks.scalar,
    "species": _species,
    "pseudopotential": _pseudopotential,
    "hubbard": _hubbard,
    "hubbard_v": _hubbard_v,
    "hubbard_projectors": _projectors,
    "constrained_moments": _constrained_moments,
    "sawtooth": _sawtooth,
    "external_forces": _external_forces,
    "charged_sheet": _flag,
    "spin_orbit": _flag,
    "exact_exchange": exchange_settings.checked,
    "field": checks.scalar,
    "esm": _esm,
    "fermi_level": checks.scalar,
    "positions": checks.real_array,
    "cell": checks.real_array,
}
