"""The dual-space Gaussian pseudopotentials of Goedecker, Teter, Hartwigsen and Hutter.

V(r) = −Z erf(r / √2 r₀) / r + exp(−r² / 2r₀²) Σₙ Cₙ (r / r₀)²ⁿ + Σ |p_lmi⟩ h_lij ⟨p_lmj|, where
p_lmi is r^(l + 2i) exp(−r² / 2r_l²) Y_lm, normalised; Phys. Rev. B 58, 3641.
"""

from dataclasses import dataclass

MAX_MOMENTUM = 3
MAX_PROJECTORS = 3
MAX_COEFFICIENTS = 4


@dataclass(frozen=True)
class Channel:
    """The projectors of one angular momentum; there may be none."""

    radius: float
    h: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Pseudopotential:
    """One element's parameters. `shells` and `channels` are indexed by angular momentum."""

    shells: tuple[int, ...]
    radius: float
    coefficients: tuple[float, ...]
    channels: tuple[Channel, ...]

    @property
    def charge(self) -> int:
        return sum(self.shells)

    @property
    def projectors(self) -> int:
        return sum((2 * ell + 1) * len(channel.h) for ell, channel in enumerate(self.channels))
