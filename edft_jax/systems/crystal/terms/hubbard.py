"""DFT+U. For each site, with n↑ and n↓ the occupation matrices of its shell:

    E = (U − J0)/2 Σ tr(n − n²) + J0 tr(n↑ n↓) + α tr(n↑ + n↓) + β tr(n↑ − n↓)

The first part is from Dudarev et al., Phys. Rev. B 57, 1505, and J0 from Himmetoglu et al., Phys.
Rev. B 84, 115108. J adds the higher multipoles of the shell's repulsion, less their mean in the
fully localised limit (Liechtenstein et al., Phys. Rev. B 52, R5467).

All this is written for n = Σ N σ over `PAULI`, which holds for spinors too. Collinear spins have
just N₀ = (n↑ + n↓)/2 and N_z = (n↑ − n↓)/2.
"""

import functools
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import squared
from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.harmonics import gaunt
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Observed
from edft_jax.systems.crystal.observables.occupation_matrices import OccupationMatrices
from edft_jax.systems.crystal.terms.term import Term

# By l: the Slater integrals F², F⁴ and F⁶ from J and Racah's B, or from J, E² and E³.
SLATER = {
    1: [[5]],
    2: [[5, 31.5], [9, -31.5]],
    3: [
        [225 / 54, 32175 / 42, 2475 / 42],
        [11, -141570 / 77, 4356 / 77],
        [7361.64 / 594, 36808.2 / 66, -111.54],
    ],
}
# By l: each of those parameters over J, as it is in free atoms.
ATOMIC_RATIOS: dict[int, list[float]] = {1: [1], 2: [1, 0.114774114774], 3: [1, 0.002268, 0.0438]}


@pytree
class Hubbard(Term):
    name: ClassVar = "hubbard"
    reads: ClassVar = (OccupationMatrices,)
    keeps_symmetry: ClassVar = True

    couplings: tuple[dict[str, Any], ...]  # For each species that has a U.

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        shells = [own.hubbard for own in model.species if own.hubbard]
        return cls(tuple({"U": own.U, **own.couplings} for own in shells)) if shells else None

    def energy(self, table: None, seen: Observed) -> Array:
        pairs = zip(self.couplings, seen.expectations[OccupationMatrices.name], strict=True)
        return jnp.stack([_energy(_by_pauli(n), **own) for own, n in pairs]).sum()


def _by_pauli(n: Array) -> Array:
    """A single matrix stands for both spins."""
    return n if len(n) > 2 else jnp.stack([n[0] + n[-1], n[0] - n[-1]]) / 2


def _energy(N: Array, U: Any, J0: Any = 0, J: Any = None, alpha: Any = 0, beta: Any = 0) -> Array:
    traces, squares = jnp.einsum("saii->s", N.real), jnp.sum(squared(N), (1, 2, 3))
    E = (U - J0) * (traces[0] - squares.sum()) + J0 * (squares[0] - squares[1:].sum())
    E += 2 * (alpha * traces[0] + beta * traces[-1])
    return E if J is None else E + _multipole_energy(N, jnp.atleast_1d(J))


def _multipole_energy(N: Array, J: Array) -> Array:
    ell = N.shape[-1] // 2
    parameters = (J[0] * jnp.array(ATOMIC_RATIOS[ell])).at[: len(J)].set(J)
    W = jnp.tensordot(jnp.array(SLATER[ell], float) @ parameters, _multipoles(ell), 1)
    hartree = 2 * jnp.einsum("ijkl,aik,ajl->", W, N[0].real, N[0].real)
    exchange = jnp.einsum("ijlk,saik,sajl->", W, N, N).real
    traces = jnp.trace(N.real, axis1=-2, axis2=-1)
    return hartree - exchange + J[0] * (jnp.sum(traces**2) - traces[0].sum())


@functools.cache
def _multipoles(ell: int) -> np.ndarray:
    """Return the factor of each Slater integral, from F² on, in ⟨ij|1/r|kl⟩."""
    products = gaunt(ell)[ell**2 :, ell**2 :]
    parts = {L: products[..., L**2 : (L + 1) ** 2] for L in range(2, 2 * ell + 1, 2)}
    return np.array(
        [4 * np.pi / (2 * L + 1) * np.einsum("ikq,jlq->ijkl", Y, Y) for L, Y in parts.items()]
    )
