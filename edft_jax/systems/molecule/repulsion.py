"""Coulomb and exact exchange: ½ tr(D J[D]) − (a/2) Σ_s tr(D_s K[D_s]), with D = Σ_s D_s.

Density matrices are `(spins, nao, nao)`, and a single channel holds both spins.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.extras import require
from edft_jax.support.pytree import pytree
from edft_jax.systems.molecule.memory import aligned_zeros


@pytree
class ExactRepulsion:
    """Two quadratic forms over pairs of basis functions, for the charge and for the spin."""

    charge: Array  # J − (a/2) K
    spin: Array | None  # −(a/2) K

    def __call__(self, D: Array) -> Array:
        total = _pairs(D.sum(0))
        energy = total @ (self.charge @ total) / 2
        if self.spin is not None and len(D) == 2:
            excess = _pairs(D[0] - D[1])
            energy += excess @ (self.spin @ excess) / 2
        return energy


@pytree
class FittedRepulsion:
    """(ij|kl) ≈ Σ_P L_Pij L_Pkl."""

    pairs: Array
    matrices: Array | None  # The same numbers as square matrices, if there is exchange.
    exact_exchange: Array | float

    def __call__(self, D: Array) -> Array:
        fitted = self.pairs @ _pairs(D.sum(0))
        energy = fitted @ fitted / 2
        if self.matrices is not None:
            for channel in D:
                LD = self.matrices @ channel
                energy -= self.exact_exchange * len(D) / 4 * jnp.sum(LD * LD.mT)
        return energy


def exact_size(mol: Any, exact_exchange: float) -> int:
    """Return how many numbers `exact_repulsion` holds at its peak."""
    return _pair_count(mol) ** 2 * (2 if exact_exchange else 1)


def exact_repulsion(mol: Any, exact_exchange: float, unrestricted: bool) -> ExactRepulsion:
    """Compute all two-electron integrals."""
    lib, size = require("pyscf.lib"), _pair_count(mol)
    J = lib.unpack_tril(mol.intor("int2e", aosym="s8"), out=aligned_zeros(size, size))
    if not exact_exchange:
        return ExactRepulsion(J, None)
    K = aligned_zeros(size, size)
    pair = lib.square_mat_in_trilu_indices(mol.nao)
    for i in range(mol.nao):
        # K[ij, kl] = ((ik|jl) + (il|jk)) / 2, for j ≤ i.
        block = J[pair[i]].take(pair[: i + 1], 1).transpose(1, 0, 2)
        K[pair[i, : i + 1]] = lib.pack_tril(-exact_exchange / 4 * (block + block.mT))
    J += K
    return ExactRepulsion(J, K if unrestricted else None)


def fitted_size(mol: Any, auxiliary: Any, exact_exchange: float) -> int:
    """Return how many numbers `fitted_repulsion` holds at its peak, during an evaluation."""
    functions = require("pyscf.df").make_auxmol(mol, auxiliary).nao
    return functions * (2 * _pair_count(mol) + (3 * mol.nao**2 if exact_exchange else 0))


def fitted_repulsion(mol: Any, auxiliary: Any, exact_exchange: float) -> FittedRepulsion:
    """Compute the three-index integrals in an auxiliary basis."""
    L = require("pyscf.df").incore.cholesky_eri(mol, auxiliary, max_memory=mol.max_memory)
    matrices = require("pyscf.lib").unpack_tril(L) if exact_exchange else None
    return FittedRepulsion(L, matrices, exact_exchange)


def _pair_count(mol: Any) -> int:
    return int(mol.nao) * (int(mol.nao) + 1) // 2


def _pairs(D: Array) -> Array:
    """Pack a symmetric matrix, so that a sum over i ≥ j stands for one over all i and j."""
    i, j = np.tril_indices(len(D))
    return (D + D.T)[i, j] * np.where(i == j, 0.5, 1).astype(D.dtype)
