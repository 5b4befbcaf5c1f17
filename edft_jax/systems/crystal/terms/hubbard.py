"""DFT+U. For each site, with n↑ and n↓ the occupation matrices of its shell:

    E = (U − J0)/2 Σ tr(n − n²) + J0 tr(n↑ n↓) + α tr(n↑ + n↓) + β tr(n↑ − n↓)

The first part is from Dudarev et al., Phys. Rev. B 57, 1505, and J0 from Himmetoglu et al., Phys.
Rev. B 84, 115108. J adds the higher multipoles of the shell's repulsion, less their mean in the
fully localised limit (Liechtenstein et al., Phys. Rev. B 52, R5467).
"""

import functools
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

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
        # A single matrix stands for both spins.
        return jnp.stack([_energy(n[0], n[-1], **own) for own, n in pairs]).sum()


def _energy(
    up: Array, down: Array, U: Any, J0: Any = 0, J: Any = None, alpha: Any = 0, beta: Any = 0
) -> Array:
    identity = jnp.eye(up.shape[-1])
    parts = (U - J0) / 2 * (up * (identity - up) + down * (identity - down)) + J0 * up * down
    E = jnp.sum(parts + identity * (alpha * (up + down) + beta * (up - down)))
    return E if J is None else E + _multipole_energy(up, down, jnp.atleast_1d(J))


def _multipole_energy(up: Array, down: Array, J: Array) -> Array:
    ell, n = up.shape[-1] // 2, jnp.stack([up, down])
    parameters = (J[0] * jnp.array(ATOMIC_RATIOS[ell])).at[: len(J)].set(J)
    W = jnp.tensordot(jnp.array(SLATER[ell], float) @ parameters, _multipoles(ell), 1)
    hartree = jnp.einsum("ijkl,aik,ajl->", W, up + down, up + down)
    exchange = jnp.einsum("ijlk,saik,sajl->", W, n, n)
    N = jnp.trace(n, axis1=-2, axis2=-1)
    return (hartree - exchange + J[0] * jnp.sum(N * (N - 1))) / 2


@functools.cache
def _multipoles(ell: int) -> np.ndarray:
    """Return the factor of each Slater integral, from F² on, in ⟨ij|1/r|kl⟩."""
    products = gaunt(ell)[ell**2 :, ell**2 :]
    parts = {L: products[..., L**2 : (L + 1) ** 2] for L in range(2, 2 * ell + 1, 2)}
    return np.array(
        [4 * np.pi / (2 * L + 1) * np.einsum("ikq,jlq->ijkl", Y, Y) for L, Y in parts.items()]
    )
