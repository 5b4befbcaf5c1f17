"""The keyword `exact_exchange`: how much of it a hybrid has, and how it is summed."""

from collections.abc import Mapping
from typing import Any

from edft_jax.support import checks
from edft_jax.support.pytree import known_value
from edft_jax.systems.xc.functional import HYBRIDS, Functional, hybrid

KEYS = "fraction", "screening", "qpts", "cutoff", "divergence", "extrapolate"
DIVERGENCES = "gygi-baldereschi", "spherical", "none"


def checked(name: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or given.keys() - set(KEYS):
        raise ValueError(f"{name}={given!r}: pass a dict with any of {', '.join(KEYS)}")
    found = {key: value for key, value in given.items() if value is not None}
    for key, check in (
        ("fraction", checks.scalar),
        ("screening", checks.scalar),
        ("qpts", checks.three_counts),
        ("cutoff", checks.positive),
    ):
        if key in found:
            found[key] = check(f"{name}[{key!r}]", found[key])
    fraction, screening = (known_value(found.get(key, 1)) for key in ("fraction", "screening"))
    if fraction is not None and not 0 <= fraction <= 1:
        raise ValueError(f"{name} has the fraction {fraction:g}; it must lie from 0 to 1")
    if screening is not None and screening <= 0:
        raise ValueError(f"{name} needs a screening above 0; for none, take xc='pbe0'")
    if found.setdefault("divergence", DIVERGENCES[0]) not in DIVERGENCES:
        raise ValueError(
            f"{name} has the divergence {found['divergence']!r}; choose from "
            f"{', '.join(DIVERGENCES)}"
        )
    is_cut = found["divergence"] == "spherical"
    if not isinstance(found.setdefault("extrapolate", not is_cut), bool):
        raise TypeError(f"{name}['extrapolate'] is True or False")
    if is_cut and found["extrapolate"]:
        raise ValueError("an interaction that is cut off at a sphere cannot be extrapolated")
    return found


def with_settings(functional: Functional, given: Mapping[str, Any] | None) -> Functional:
    """Give a hybrid the fraction and the range that were asked for."""
    if given is None:
        return functional
    if functional.name not in HYBRIDS:
        raise ValueError(f"exact_exchange needs a hybrid for xc: one of {', '.join(HYBRIDS)}")
    if "screening" in given and HYBRIDS[functional.name][2] is None:
        raise ValueError(f"{functional.name} has no screening; take xc='hse06'")
    if given["divergence"] == "spherical" and HYBRIDS[functional.name][2] is not None:
        raise ValueError(
            "a screened interaction is not offered with a spherical cutoff, which it does not need"
        )
    return hybrid(functional.name, given.get("fraction"), given.get("screening"))
