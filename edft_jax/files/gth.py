"""The numbers of a GTH pseudopotential, as CP2K's files and PySCF's tables list them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

# The most that the format defines.
MAX_MOMENTUM = 3
MAX_PROJECTORS = 3
MAX_COEFFICIENTS = 4
# An entry's name holds its functional and any valence, as in GTH-PBE-q8.
NAME = re.compile(r"gth[-_]?(.+?)(?:[-_]?q\d+.*)?")
# Our names, where they differ. Teter's Padé form is a fit to Perdew and Wang's LDA.
FUNCTIONALS = {"pade": "lda", "bp": "bp86"}


@dataclass(frozen=True)
class Channel:
    """The projectors of one angular momentum; there may be none."""

    radius: float
    h: tuple[tuple[float, ...], ...]
    k: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)  # The factor of L·S.


@dataclass(frozen=True)
class GTHParameters:
    """One element's parameters. `shells` and `channels` are indexed by angular momentum."""

    shells: tuple[int, ...]
    radius: float
    coefficients: tuple[float, ...]
    channels: tuple[Channel, ...]
    functional: str | None = field(default=None, repr=False)
    has_spin_orbit: bool = field(default=False, repr=False)


def functional_named(names: Sequence[str]) -> str | None:
    """Return the functional that an entry was made for, if one of its names tells."""
    words = [found[1] for name in names if (found := NAME.fullmatch(name.lower()))]
    return FUNCTIONALS.get(words[0], words[0]) if words else None
