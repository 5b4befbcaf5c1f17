"""What a crystal asks of a pseudopotential: radial functions in reciprocal space, and an atom.

The transform of u(r) Y_lm is (−i)ˡ Y_lm ũ(q), with ũ(q) = 4π ∫ r² u(r) j_l(qr) dr. Each `Radial`
is ũ(q) / qˡ, which is smooth in q². It need only hold as far as the crystal's cutoff asks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.files.upf import Orbital, Projector
from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.pseudopotentials.radial import Mesh

# A pytree that takes q² to some functions, along a new last axis. JAX differentiates it twice.
Radial = Callable[[Array], Array]
D_SHELL, F_SHELL = 2, 3
# Below this, (1 − exp(−x)) / x is its series, whose derivatives lose no digits.
SMALL_X = 1e-4


@pytree
class ShortRange:
    """V(q) + 4πZ / q², for V(r) = −Z erf(r / √2 radius) / r plus a rest that decays."""

    charge: Any
    radius: Any
    rest: Radial

    def __call__(self, q2: Array) -> Array:
        x = q2[..., None] * self.radius**2 / 2
        safe = jnp.where(x < SMALL_X, 1, x)
        ratio = jnp.where(x < SMALL_X, 1 - x / 2 + x**2 / 6 - x**3 / 24, -jnp.expm1(-safe) / safe)
        screening = 2 * jnp.pi * self.radius**2 * ratio
        return self.charge * screening + self.rest(q2)


class Projectors(NamedTuple):
    """V_nonlocal = Σ |p_lm⟩ strength ⟨p_lm|, with one entry for each radial function p."""

    momenta: list[int]
    strengths: np.ndarray
    radials: Radial
    js: Sequence[float] | None = None  # With spin-orbit coupling, the j that each acts on.


class Augmentation(NamedTuple):
    """An ultrasoft or PAW atom's projectors, and the charge that a pair of them adds.

    Matrices are between columns, which are a radial function times a harmonic; see `by_column`.
    """

    momenta: list[int]
    radials: Radial
    D: np.ndarray  # V_nonlocal = Σ |p_i⟩ D_ij ⟨p_j|
    q: np.ndarray  # S = 1 + Σ |p_i⟩ q_ij ⟨p_j|
    free: np.ndarray  # The free atom's electrons in each column, if they are known.
    # Q_ij(r) = Σ couplings[i, j, c] u_c(r) Y_c, where c runs over the columns of `charge_momenta`.
    charge_momenta: list[int]
    charge_radials: Radial
    couplings: np.ndarray
    js: Sequence[float] | None = None


class OnSiteAtom(NamedTuple):
    """The densities in a PAW sphere: first the all-electron one, then the smooth one."""

    mesh: Mesh
    # n(r) = Σ ρ_ij couplings[i, j, pair, LM] pairs[side, L, pair](r) Y_LM
    couplings: np.ndarray
    pairs: np.ndarray
    cores: np.ndarray
    repulsion: np.ndarray  # (L, pair, pair): the first side's Hartree integrals less the second's.
    small: np.ndarray | None = (
        None  # (pair, r): the part of the first side in Dirac's small components.
    )


@dataclass(frozen=True, eq=False)
class Atom:
    """A free, neutral pseudo-atom."""

    mesh: Mesh
    density: np.ndarray  # 4π r² n(r)
    orbitals: list[Orbital]


class Pseudopotential(ABC):
    """One element's. Each kind of pseudopotential is a subclass."""

    @property
    @abstractmethod
    def shells(self) -> tuple[float, ...]:
        """The valence electrons of each angular momentum."""

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """A text that differs if its content does."""

    @property
    def charge(self) -> float:
        """Z, the ion's charge."""
        return sum(self.shells)

    @property
    def functional(self) -> str | None:
        """The functional that it was made for, if it says."""
        return None

    @property
    def empty_shells(self) -> tuple[Orbital, ...]:
        """Narrow shells that hold nothing but lie near the Fermi level, on the mesh of `atom()`."""
        return ()

    @property
    def orbital_labels(self) -> list[str]:
        """A name such as "3d" for each orbital of `atom()`, if it has any."""
        return []

    @property
    def is_augmented(self) -> bool:
        """Whether it is ultrasoft or PAW."""
        return False

    @property
    def has_spin_orbit(self) -> bool:
        """Whether each projector acts on one total momentum j."""
        return False

    @property
    def cutoffs(self) -> dict[str, float]:
        """The cutoffs that its table recommends, by name."""
        return {}

    @property
    @abstractmethod
    def projector_momenta(self) -> list[int]:
        """The angular momentum of each radial projector."""

    @abstractmethod
    def short_range(self, density_cutoff: float) -> Radial:
        """Return one function: the local potential less its Coulomb tail, V(q) + 4πZ / q²."""

    @abstractmethod
    def projectors(self, cutoff: float) -> Projectors:
        """Return the norm-conserving nonlocal part, in combinations that make it diagonal."""

    def core(self, density_cutoff: float) -> Radial | None:
        """Return one function: the core density that exchange and correlation see, if any."""
        return None

    def core_tau(self, density_cutoff: float) -> Radial | None:
        """Return that core's kinetic energy density, for a meta-GGA."""
        return None

    def augmentation(self, cutoff: float, density_cutoff: float) -> Augmentation | None:
        """Return the nonlocal part that does not conserve the norm, if any."""
        return None

    def overlap(self) -> tuple[list[Projector], np.ndarray]:
        """Return the radial p and the q in S = 1 + Σ |p_i⟩ q_ij ⟨p_j|, on the mesh of `atom()`."""
        return [], np.zeros((0, 0))

    def on_site(self) -> OnSiteAtom | None:
        """Return what PAW's one-centre energies need, if it has them."""
        return None

    @abstractmethod
    def atom(self, cutoff: float | None = None) -> Atom:
        """Return the atom. With a cutoff, it need only be good enough to start from."""
