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
from edft_jax.systems.crystal.keywords import checked
from edft_jax.systems.crystal.model.species import COUPLINGS

CRYSTAL = set(inspect.signature(crystal).parameters) - {"atoms", "positions", "cell"}
SOLVER = set(inspect.signature(minimize).parameters) - {"problem", "start", "checkpoint"}
# An atomic unit, in eV and Å.
UNITS = dict.fromkeys(
    ("cutoff", "density_cutoff", "temperature", "tolerance", "fermi_level"), Hartree
) | {
    "kspacing": 1 / Bohr,
    "symmetry": Bohr,
    "external_forces": Hartree / Bohr,
    "field": Hartree / Bohr,
}
# D2's own. The damping stays in the atomic units in which it is published.
BY_SPECIES = {"c6": Hartree * Bohr**6, "radii": Bohr}


def converted(keywords: Mapping[str, Any], power: int = -1) -> dict[str, Any]:
    """Return keywords in atomic units; with the power 1, take them from those to eV and Å."""

    def scaled(value: Any, unit: Any, *keys: str) -> Any:
        if isinstance(value, Mapping):
            return {key: scaled(own, unit) if key in keys else own for key, own in value.items()}
        if isinstance(value, str | bool | np.bool_ | None):
            return value
        return np.multiply(value, unit) if power > 0 else np.divide(value, unit)

    found = {name: scaled(keywords[name], UNITS[name]) for name in keywords.keys() & UNITS}
    if keywords.get("symmetry") in (0, 1):  # These are flags.
        del found["symmetry"]
    if hubbard := keywords.get("hubbard"):
        found["hubbard"] = {
            name: scaled(own, Hartree, "U", *COUPLINGS) for name, own in hubbard.items()
        }
    if isinstance(sawtooth := keywords.get("sawtooth"), Mapping):
        found["sawtooth"] = scaled(sawtooth, Hartree / Bohr, "field")
    if isinstance(esm := keywords.get("esm"), Mapping):
        found["esm"] = scaled(esm, Bohr, "gap")
    if isinstance(dispersion := keywords.get("dispersion"), Mapping):
        found["dispersion"] = scaled(dispersion, Bohr, "cutoff")
        for key in dispersion.keys() & BY_SPECIES.keys():
            found["dispersion"][key] = scaled(dispersion[key], BY_SPECIES[key], *dispersion[key])
    if isinstance(penalty := keywords.get("constrained_moments"), Mapping):
        found["constrained_moments"] = scaled(penalty, Hartree, "strength")
    if isinstance(exchange := keywords.get("exact_exchange"), Mapping):
        found["exact_exchange"] = scaled(scaled(exchange, Hartree, "cutoff"), 1 / Bohr, "screening")
    if np.ndim(keywords.get("hubbard_v", ())) == 2:
        found["hubbard_v"] = scaled(keywords["hubbard_v"], [1, 1, 1, 1, 1, Hartree])
    return {**keywords, **found}


def check(keywords: Mapping[str, Any]) -> None:
    """Raise for any that a solve would refuse, whatever the atoms."""
    if unknown := keywords.keys() - CRYSTAL - SOLVER:
        raise TypeError(
            f"EnsembleDFT has no keyword {', '.join(sorted(unknown))}; "
            f"choose from {', '.join(sorted(CRYSTAL | SOLVER))}, directory, label, restart and txt"
        )
    own = {name: value for name, value in keywords.items() if name in CRYSTAL}
    if isinstance(kpts := own.get("kpts"), Mapping):
        if kpts.keys() - {"size", "density", "gamma", "even"}:
            raise ValueError(
                f"kpts={kpts}: a dict takes size or density, gamma and even. For a path, call "
                "calc.band_structure"
            )
        own["kpts"] = 1, 1, 1  # Its size needs the atoms.
    if isinstance(own.get("symmetry"), float):
        own |= converted({"symmetry": own["symmetry"]})
    checked(own)
    if keywords.get("tolerance") is not None:
        checks.positive("tolerance", keywords["tolerance"])
    checks.whole_number("max_steps", keywords.get("max_steps", 0), least=0)
    for name, value in keywords.items():
        try:
            equal(value, value)  # ASE compares each later value with this one.
        except ValueError:
            raise ValueError(f"{name}={value!r} has entries of unequal length") from None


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
