"""How a crystal treats spin, and what that means for its arrays and its k-points."""

import enum
from typing import Any

import numpy as np

from edft_jax.support.shapes import Shape


class Spin(enum.Enum):
    """The value is the number of channels, each with its own orbitals and density."""

    NONE = 1
    COLLINEAR = 2

    @property
    def channels(self) -> int:
        return self.value

    @property
    def axes(self) -> Shape:
        """The axes of X and f that come before the k-points."""
        return () if self is Spin.NONE else (2,)

    @property
    def degeneracy(self) -> float:
        """The electrons in a full orbital."""
        return 2 / self.channels

    @property
    def k_signs(self) -> tuple[int, ...]:
        """With no spin-orbit coupling, time reversal gives −k the levels and the density of k."""
        return 1, -1

    def by_channel(self, array: Any) -> Any:
        """Give an array like X or f a first axis for the channels, even if there is just one."""
        return array.reshape(self.channels, *array.shape[len(self.axes) :])

    def shares(self, polarisation: np.ndarray) -> np.ndarray:
        """Return each channel's share of some atoms' electrons, `(channels, atoms)`."""
        zeta = polarisation.clip(-1, 1)
        return np.array([1 + zeta, 1 - zeta][: self.channels]) / self.channels

    def magnetization(self, values: Any) -> Any:
        """Return the spin-up less the spin-down part of `(channels, ...)`."""
        return values[0] - values[-1]
