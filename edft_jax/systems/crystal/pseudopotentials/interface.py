"""What a crystal asks of a pseudopotential: radial functions in reciprocal space.

The transform of u(r) Y_lm is (−i)ˡ Y_lm ũ(q), with ũ(q) = 4π ∫ r² u(r) j_l(qr) dr. Each function
here is ũ(q) / qˡ, which is smooth in q².
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

# A pytree that takes q² to some functions, along a new last axis. JAX differentiates it twice.
Radial = Callable[[Array], Array]


class Projectors(NamedTuple):
    """V_nonlocal = Σ |p_lm⟩ strength ⟨p_lm|, with one entry for each radial function p."""

    momenta: list[int]
    strengths: np.ndarray
    radials: Radial


class Atom(NamedTuple):
    """A free pseudo-atom, good enough to start from, tabulated at `wave_numbers`."""

    wave_numbers: np.ndarray
    density: np.ndarray
    momenta: list[int]
    orbitals: list[np.ndarray]


class Pseudopotential(ABC):
    """One element's. Each kind of pseudopotential is a subclass."""

    @property
    @abstractmethod
    def shells(self) -> tuple[int, ...]:
        """The valence electrons of each angular momentum."""

    @property
    def charge(self) -> int:
        """Z, the ion's charge."""
        return sum(self.shells)

    @abstractmethod
    def short_range(self) -> Radial:
        """Return one function: the local potential less its Coulomb tail, V(q) + 4πZ / q²."""

    @abstractmethod
    def projectors(self) -> Projectors:
        """Return the nonlocal part, in combinations that make it diagonal."""

    @abstractmethod
    def atom(self, cutoff: float) -> Atom:
        """Return the atom, as well as plane waves up to this cutoff can show it."""
