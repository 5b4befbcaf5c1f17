"""The space group's average of matrices that sit on atoms, between functions centred there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from edft_jax.support.rounding import widened
from edft_jax.systems.crystal.basis.harmonics import harmonic_rotations
from edft_jax.systems.crystal.model.spin import PAULI
from edft_jax.systems.crystal.symmetry.group import Symmetry


class SiteSymmetry(NamedTuple):
    """A `Symmetry`, on some atoms and the harmonics of their functions."""

    translates: Array
    images: Array
    rotations: Array
    spins: Array | None


def site_symmetry(
    group: Symmetry | None, atoms: Any, momenta: Sequence[int]
) -> SiteSymmetry | None:
    """Restrict a group to the atoms of one species, with functions of these angular momenta."""
    if group is None:
        return None
    blocks = {ell: harmonic_rotations(group.rotations, ell) for ell in sorted(set(momenta))}
    return SiteSymmetry(
        jnp.asarray(group.translates)[atoms][:, atoms],
        jnp.searchsorted(atoms, jnp.asarray(group.images)[:, atoms]),
        jax.vmap(block_diag)(*(blocks[ell] for ell in momenta)),
        group.spins,
    )


def averaged(group: SiteSymmetry | None, matrices: Array) -> Array:
    """Average `(fields, atoms, columns, columns)`."""
    if group is None:
        return matrices
    D = group.rotations[:, None]
    moved = jnp.einsum("ab,sbij->saij", group.translates, matrices)[:, group.images]
    if len(matrices) == len(PAULI):
        assert group.spins is not None
        x, y, z = jnp.moveaxis(group.spins, 1, 0)
        is_reversed = jnp.sum(jnp.cross(x, y) * z, -1)[:, None, None, None] < 0
        moved = jnp.where(is_reversed, moved.conj(), moved)
        moved = jnp.concatenate([moved[:1], jnp.einsum("gst,tgaij->sgaij", group.spins, moved[1:])])
    return (D @ moved @ D.mT).mean(1)


def site_matrices(projections: Array, occupations: Array, atoms: int) -> Array:
    """Return Σ w f ⟨i|ψ⟩⟨ψ|j⟩ on each atom. Time reversal makes it real.

    `projections` are `(blocks..., atoms × columns, n)`, and `occupations` are f times the weights.
    """
    k, rows, n = projections.shape[-3:]
    parts = widened(projections).reshape(-1, k, atoms, rows // atoms, n)
    return (parts * occupations.reshape(-1, k, 1, 1, n) @ parts.conj().mT).real.sum(1)


def spinor_site_matrices(projections: Array, occupations: Array, atoms: int) -> Array:
    """Return Σ w f ⟨i|ψ⟩⟨ψ|j⟩ between spinors, traced with each of `PAULI`. It is complex.

    `projections` are `(k, atoms × columns × 2, n)`.
    """
    k, rows, n = projections.shape
    parts = widened(projections).reshape(k, atoms, rows // atoms, n)
    matrices = (parts * occupations[:, None, None] @ parts.conj().mT).sum(0)
    by_spin = matrices.reshape(atoms, rows // atoms // 2, 2, -1, 2)
    return jnp.einsum("pts,aisjt->paij", PAULI, by_spin)
