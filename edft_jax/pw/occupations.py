"""How a pw.x input fills its bands: the charge, the moment, and smeared or given occupations."""

import math
import warnings
from typing import Any

import numpy as np

from edft_jax.files.arithmetic import number
from edft_jax.files.pw.spin import has_spinors
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.upf import RYDBERG
from edft_jax.problem.occupations.smearing import SYNONYMS, TAILS
from edft_jax.support import checks
from edft_jax.systems.xc.functional import find_functional

# A metal gets this many times its full bands, or this many more.
BAND_FACTOR, MORE_BANDS = 1.2, 4
# Crystals that need spin-orbit coupling mostly have narrow gaps. Their highest full bands converge
# twice as fast with this share of empty ones above them.
NARROW_GAP_SHARE = 0.1
# tot_magnetization at or below this is pw.x's way of leaving it free.
FREE_MOMENT = -9999
# Typed occupations that are equal may differ by this much, as 1.33 and 1.34 do, in a band of 1.
TYPED_SHARE = 0.006
# By pw.x's name, `crystal`'s.
TETRAHEDRA = {
    "tetrahedra": "tetrahedra",
    "tetrahedra_lin": "linear-tetrahedra",
    "tetrahedra_opt": "optimized-tetrahedra",
}


def occupations_kind(pw: PwInput) -> str:
    kind, kinds = (
        pw.word("occupations", "fixed").replace("-", "_"),
        ["smearing", "fixed", "from_input", *TETRAHEDRA],
    )
    if kind not in kinds:
        raise ValueError(f"occupations = {kind!r} is unknown; write one of {', '.join(kinds)}")
    return kind


def occupation_keywords(pw: PwInput, valence: float) -> dict[str, Any]:
    """Return `crystal`'s charge, magnetization and bands, and how those are filled."""
    charge, moment = pw.number("tot_charge", 0), fixed_moment(pw)
    kinds = {"smearing": _smeared, "fixed": _fixed, "from_input": _from_input}
    kinds |= dict.fromkeys(TETRAHEDRA, _smeared)
    kind = occupations_kind(pw)
    if kind != "from_input" and ("occupations" in pw.cards or pw.flag("one_atom_occupations")):
        raise ValueError("OCCUPATIONS and one_atom_occupations need occupations = 'from_input'")
    if kind != "smearing" and pw.number("degauss", 0):
        warnings.warn(f"as in pw.x, degauss does nothing with {kind} occupations", stacklevel=1)
    return {"charge": charge, "magnetization": moment} | kinds[kind](pw, valence - charge, moment)


def more_bands(keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the changes to `crystal`'s keywords that give the same answer in fewer steps."""
    if keywords.get("smearing"):
        return {"bands": None}
    is_cheap = find_functional(keywords["xc"]).exact is None
    if not (keywords.get("spin_orbit") and is_cheap) or "occupations" in keywords:
        return {}
    full = keywords["bands"]
    empty = 2 * math.ceil(NARROW_GAP_SHARE * full / 2)
    return {"bands": full + empty, "occupations": [1.0] * full + [0.0] * empty}


def metal_bands(full: float) -> int:
    """Return pw.x's default nbnd for a metal whose electrons would fill this many bands."""
    return max(int(BAND_FACTOR * full + 0.5), int(full + 0.5) + MORE_BANDS)


def fixed_moment(pw: PwInput) -> float | None:
    if (moment := pw.number("tot_magnetization", FREE_MOMENT)) <= FREE_MOMENT:
        return None
    if moment == -1:
        raise ValueError(
            "tot_magnetization = -1 is free in pw.x 6 and fixed in pw.x 7; leave it out, or write 1"
        )
    if pw.number("nspin", 1) != 2:
        raise ValueError("tot_magnetization needs nspin = 2")
    return moment


def smearing_keywords(pw: PwInput) -> dict[str, Any]:
    """Return `crystal`'s smearing and temperature, if the input has a smearing or tetrahedra."""
    if (kind := occupations_kind(pw)) != "smearing":
        return {"smearing": TETRAHEDRA[kind]} if kind in TETRAHEDRA else {}
    word = pw.word("smearing", "gaussian")
    if (name := SYNONYMS.get(word, word)) not in TAILS:
        raise ValueError(f"smearing = {word!r} is unknown; write one of {', '.join(TAILS)}")
    return {
        "smearing": name,
        "temperature": RYDBERG * checks.positive("degauss", pw.number("degauss")),
    }


def band_count(pw: PwInput, electrons: float) -> int:
    """Return nbnd, or pw.x's default."""
    if nbnd := pw.number("nbnd", 0):
        return checks.whole_number("nbnd", nbnd)
    majority = (electrons + abs((moment := fixed_moment(pw)) or 0)) / 2
    if moment is None and electrons % 1 == 0:  # pw.x then gives an odd electron to one spin.
        majority = math.ceil(majority)
    count = metal_bands(majority) if smearing_keywords(pw) else max(int(majority + 0.5), 1)
    return 2 * count if has_spinors(pw) else count


def _smeared(pw: PwInput, electrons: float, moment: float | None) -> dict[str, Any]:
    bands = {"bands": band_count(pw, electrons), "add_bands": not pw.number("nbnd", 0)}
    return smearing_keywords(pw) | bands


def _fixed(pw: PwInput, electrons: float, moment: float | None) -> dict[str, Any]:
    """Every k-point has the same full bands. Only those are solved for."""
    if pw.number("nspin", 1) == 2 and moment is None:
        raise ValueError("nspin = 2 needs occupations = 'smearing', or tot_magnetization")
    full = (electrons + np.array([1, -1]) * (moment or 0)) / (1 if has_spinors(pw) else 2)
    if (full % 1).any():
        raise ValueError(
            f"fixed occupations cannot hold {electrons:g} electrons in whole bands; "
            "set occupations = 'smearing'"
        )
    bands = round(full.max())
    if not moment:
        return {"bands": bands}
    return {"bands": bands, "occupations": (1.0 * (np.arange(bands) < full[:, None])).tolist()}


def _from_input(pw: PwInput, electrons: float, moment: float | None) -> dict[str, Any]:
    f = given_occupations(pw)
    return {"bands": f.shape[1], "occupations": f.tolist()}


def given_occupations(pw: PwInput) -> np.ndarray:
    """Read OCCUPATIONS, as each spin's shares of a band, up to the last that holds any."""
    spins, words = (
        1 + (pw.number("nspin", 1) == 2),
        [w for r in pw.card("occupations").rows for w in r],
    )
    if len(words) != spins * pw.number("nbnd"):
        raise ValueError(f"OCCUPATIONS has {len(words)} numbers, where nbnd a spin are needed")
    f = np.array([number(word) for word in words]).reshape(spins, -1) / (
        most := 1 if has_spinors(pw) else 2 // spins
    )
    if f.min() < 0 or f.max() > 1 or not f.any():
        raise ValueError(f"OCCUPATIONS must lie between 0 and {most}, and not all be 0")
    if pw.flag("one_atom_occupations"):
        raise ValueError("one_atom_occupations is not offered: it may ask for an excited state")
    f = np.array([_evened(row) for row in f])
    return f[:, : np.flatnonzero(f.any(0))[-1] + 1]


def _evened(f: np.ndarray) -> np.ndarray:
    """Average fractions that only rounding sets apart. They would split a degenerate level."""
    is_fraction = (f > 0) & (f < 1)
    joins = (abs(np.diff(f)) < TYPED_SHARE) & is_fraction[1:] & is_fraction[:-1]
    shells = np.cumsum([0, *~joins])
    return (np.bincount(shells, f) / np.bincount(shells))[shells]
