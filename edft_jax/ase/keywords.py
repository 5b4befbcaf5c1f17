"""The calculator's keywords: check them, convert their units, and store them."""

import inspect
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from ase import Atoms
from ase.calculators.calculator import equal, kpts2sizeandoffsets
from ase.units import Bohr, Hartree

from edft_jax.solve.minimize import minimize
from edft_jax.support import checks
from edft_jax.systems.crystal.build import crystal
from edft_jax.systems.crystal.keywords import check_keyword, symmetry_tolerance

CRYSTAL = set(inspect.signature(crystal).parameters) - {"atoms", "positions", "cell"}
SOLVER = set(inspect.signature(minimize).parameters) - {"problem", "start", "checkpoint"}
ENERGY_KEYWORDS = {"cutoff", "density_cutoff", "temperature", "tolerance"}


def in_atomic_units(name: str, value: Any) -> Any:
    if isinstance(value, str | None):
        return value
    if name == "symmetry" and symmetry_tolerance(value):
        return value / Bohr
    if name == "hubbard":
        return {element: U / Hartree for element, U in value.items()}
    if name == "kspacing":
        return value * Bohr
    return value / Hartree if name in ENERGY_KEYWORDS else value


def check(keywords: Mapping[str, Any]) -> None:
    """Raise for any that a solve would refuse, whatever the atoms."""
    if unknown := keywords.keys() - CRYSTAL - SOLVER:
        raise TypeError(
            f"EnsembleDFT has no keyword {', '.join(sorted(unknown))}; "
            f"choose from {', '.join(sorted(CRYSTAL | SOLVER))}, directory, label, restart and txt"
        )
    for name, value in keywords.items():
        _check(name, value)


def with_mesh(atoms: Atoms, keywords: dict[str, Any]) -> dict[str, Any]:
    """Spell out ASE's `kpts={"size" or "density": ..., "gamma": ...}`."""
    if not isinstance(kpts := keywords.get("kpts"), Mapping):
        return keywords
    if "kshift" in keywords:
        raise ValueError(f"kpts={kpts} sets the shift too; leave kshift out")
    size, offsets = map(np.array, kpts2sizeandoffsets(atoms=atoms, **kpts))
    return keywords | {"kpts": size, "kshift": ((size + 1) / 2 + offsets * size).round(9) % 1}


def storable(value: Any) -> Any:
    """Return a value in a form that trajectories and databases can store."""
    if isinstance(value, Mapping):
        return {key: storable(entry) for key, entry in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, jax.Array):
        return np.asarray(value) if value.ndim else value.item()
    if isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [storable(entry) for entry in value]
    plain = str | int | float | np.ndarray | np.generic | None
    return value if isinstance(value, plain) else repr(value)


def _check(name: str, value: Any) -> None:
    if name == "symmetry":
        symmetry_tolerance(in_atomic_units(name, value))
    elif name == "kpts" and isinstance(value, Mapping):
        if value.keys() - {"size", "density", "gamma", "even"}:
            raise ValueError(
                f"kpts={value}: a dict takes size or density, gamma and even. For a path, call "
                "calc.band_structure"
            )
    elif name in CRYSTAL:
        check_keyword(name, value)
    elif name == "tolerance" and value is not None:
        checks.positive(name, value)
    elif name == "max_steps":
        checks.whole_number(name, value, least=0)
    try:
        equal(value, value)  # ASE compares each later value with this one.
    except ValueError:
        raise ValueError(f"{name}={value!r} has entries of unequal length") from None
