"""The `dispersion` keyword, and each functional's damping."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from edft_jax.support import checks
from edft_jax.systems.xc.functional import Functional

# What is fitted to each functional, and what else may be given.
FITTED = {"d2": ("s6",), "d3": ("rs6", "s8"), "d3bj": ("a1", "s8", "a2")}
DEFAULTS: dict[str, dict[str, Any]] = {
    "d2": {},
    "d3": {"s6": 1.0, "rs8": 1.0, "three_body": True},
    "d3bj": {"s6": 1.0, "three_body": True},
}
BY_SPECIES = "c6", "radii"
FITS: dict[str, dict[str, tuple[float, ...]]] = {
    "d2": {
        "pbe": (0.75,),
        "revpbe": (1.25,),
        "blyp": (1.2,),
        "bp86": (1.05,),
        "tpss": (1.0,),
        "pbe0": (0.6,),
        "b3lyp": (1.05,),
    },
    "d3": {
        "pbe": (1.217, 0.722),
        "pbesol": (1.345, 0.612),
        "revpbe": (0.923, 1.010),
        "rpbe": (0.872, 0.514),
        "blyp": (1.094, 1.682),
        "bp86": (1.139, 1.683),
        "tpss": (1.166, 1.105),
        "scan": (1.324, 0.0),
        "pbe0": (1.287, 0.928),
        "hse06": (1.129, 0.109),
        "b3lyp": (1.261, 1.703),
        "hf": (1.158, 1.746),
    },
    "d3bj": {
        "pbe": (0.4289, 0.7875, 4.4407),
        "pbesol": (0.4466, 2.9491, 6.1742),
        "revpbe": (0.5238, 2.3550, 3.5016),
        "rpbe": (0.1820, 0.8318, 4.0094),
        "pw91": (0.6319, 1.9598, 4.5718),
        "blyp": (0.4298, 2.6996, 4.2359),
        "bp86": (0.3946, 3.2822, 4.8516),
        "tpss": (0.4535, 1.9435, 4.4752),
        "scan": (0.5380, 0.0, 5.4200),
        "r2scan": (0.49484001, 0.78981345, 5.73083694),
        "pbe0": (0.4145, 1.2177, 4.8593),
        "hse06": (0.383, 2.310, 5.685),
        "b3lyp": (0.3981, 1.9889, 4.4211),
        "hf": (0.3385, 0.9171, 2.8830),
    },
}


def checked(name: str, given: Any) -> dict[str, Any]:
    """Return a dict with the `kind`, and whatever else is given."""
    given = dict(given) if isinstance(given, Mapping) else {"kind": given}
    if "kind" not in given:
        raise ValueError(f"{name} needs a kind, from {', '.join(FITS)}")
    kind = "".join(filter(str.isalnum, str(word := given.pop("kind")).lower()))
    if kind not in FITS:
        raise ValueError(f"{name}={word!r} is not offered; choose from {', '.join(FITS)}")
    allowed = [*FITTED[kind], *DEFAULTS[kind], "cutoff", *(BY_SPECIES if kind == "d2" else ())]
    if unknown := given.keys() - set(allowed):
        raise ValueError(f"{name} has {unknown.pop()!r}; {kind} takes {', '.join(allowed)}")
    return {key: _entry(f"{name}[{key!r}]", key, own) for key, own in given.items()} | {
        "kind": kind
    }


def completed(given: Mapping[str, Any], functional: Functional) -> dict[str, Any]:
    """Add what was fitted to the functional."""
    kind, xc = given["kind"], functional.name or "your own functional"
    if functional.kernel is not None:
        raise ValueError(f"{xc} has dispersion of its own, which {kind} would count twice")
    found = (
        DEFAULTS[kind] | dict(zip(FITTED[kind], FITS[kind].get(xc, ()), strict=False)) | dict(given)
    )
    if missing := [key for key in FITTED[kind] if key not in found]:
        raise ValueError(
            f"{kind} has no parameters for {xc}, only for {', '.join(FITS[kind])}; or pass "
            f"dispersion as a dict with its kind and {', '.join(missing)}"
        )
    return found


def _entry(name: str, key: str, value: Any) -> Any:
    if key == "three_body":
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name}={value!r}: pass True or False")
        return bool(value)
    if key not in BY_SPECIES:
        return (checks.positive if key == "cutoff" else checks.scalar)(name, value)
    if not isinstance(value, Mapping):
        raise TypeError(f"{name}={value!r}: pass a dict by element or species")
    return {species: checks.positive(name, own) for species, own in value.items()}
