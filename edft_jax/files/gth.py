"""The numbers of a GTH pseudopotential, as CP2K's files and PySCF's tables list them."""

from dataclasses import dataclass

# The most that the format defines.
MAX_MOMENTUM = 3
MAX_PROJECTORS = 3
MAX_COEFFICIENTS = 4


@dataclass(frozen=True)
class Channel:
    """The projectors of one angular momentum; there may be none."""

    radius: float
    h: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class GTHParameters:
    """One element's parameters. `shells` and `channels` are indexed by angular momentum."""

    shells: tuple[int, ...]
    radius: float
    coefficients: tuple[float, ...]
    channels: tuple[Channel, ...]
