"""The position operator on an insulator's full bands: r = i ∂/∂k + B.

∂X/∂k is the orbitals' response to a shift of every k-point, in a fixed potential. B is zero unless
the atoms are augmented. It is what S^(−1/2) and the dipoles of the augmentation charges add to
Berry's connection, and comes from the overlap of the orbitals at k with those at k + b.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.perturbations.solving import each_side
from edft_jax.response.hessian import Hessian
from edft_jax.response.orbitals import moved_orbitals
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.augmentation.charge import Table
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.hamiltonian import Hamiltonian, hamiltonian_at
from edft_jax.systems.crystal.model.lattice import reciprocal


class Position(NamedTuple):
    """Along each axis. The parts among the full bands are left out."""

    rX: Array
    by_k: Array
    converged: Array


def position_operator(hessian: Hessian) -> Position:
    energy: Any = hessian.problem.energy
    X, f = hessian.X, hessian.f
    H = hamiltonian_at(energy, energy.observe(X, f))
    frozen = replace(hessian, apply_response=lambda Z, _: H(Z))

    def shifted_hamiltonian(b: Array) -> Array:
        return Hamiltonian(_moved(energy, b, energy.positions), H.potentials)(X)

    def along(axis: Array) -> Position:
        dHX = jax.jvp(shifted_hamiltonian, (0 * axis,), (axis,))[1]
        dX, converged = moved_orbitals(frozen, dHX)
        # JAX returns the conjugate of the gradient, which is 2 weight · BX diag(f).
        BX = jax.grad(_connection, 1)(energy, X, f, axis).conj() / 2
        return Position(1j * dX + BX / energy.weights[:, None, None], dX, converged)

    return each_side(along, jnp.eye(3))


def atomic_curvature(energy: CrystalEnergy, X: Array, f: Array, axis: Array, by_k: Array) -> Array:
    """Return what augmentation adds to the slope of Σ⟨r⟩ along an axis, as each atom moves.

    It is the Berry curvature between k and R. Its second part is a derivative by k, which would
    sum to zero over the zone if the projectors were not cut off with the plane waves.
    """
    zero, positions = 0 * axis, energy.positions

    def connection_by_k(positions: Array) -> Array:
        return _connection(energy.at(energy.cell, positions), X, f, axis)

    def connection_by_atoms(b: Array, X: Array) -> Array:
        return jax.grad(_phase, 4)(_moved(energy, b, positions), X, f, zero, positions)

    slope_in_k = jax.jvp(connection_by_atoms, (zero, X), (axis, by_k))[1]
    return jax.grad(connection_by_k)(positions) - slope_in_k


def _connection(energy: CrystalEnergy, X: Array, f: Array, axis: Array) -> Array:
    """Return Σ weight · f X†BX along an axis."""
    return jax.jvp(lambda b: _phase(energy, X, f, b, energy.positions), (0 * axis,), (axis,))[1]


def _phase(energy: CrystalEnergy, X: Array, f: Array, b: Array, positions: Array) -> Array:
    """Return Berry's phase to first order, as k shifts by b and the atoms move, at a fixed X."""
    if (augmented := energy.augmented) is None:
        return jnp.zeros(())
    forms = energy.tabulated(), _moved(energy, b, energy.positions), _moved(energy, b, positions)
    here, shifted, there = (cast(Table, own.augmentation).overlap for own in forms)
    (psi, projections), moved = here.orbitals(X), there.orbitals(X)[0]
    added = augmented.charges_at(b, energy.positions) @ shifted.P.project(moved)
    overlaps = jnp.sum(psi.conj() * moved, -2) + jnp.sum(projections.conj() * added, -2)
    return -jnp.sum(energy.weights[:, None] * f * overlaps.imag)


def _moved(energy: CrystalEnergy, b: Array, positions: Array) -> CrystalEnergy:
    """Shift every k-point by a Cartesian vector, with the plane waves that it has."""
    kpoints = energy.basis.kpoints + b @ jnp.linalg.inv(reciprocal(energy.cell))
    shifted = replace(energy, basis=replace(energy.basis, kpoints=kpoints))
    return shifted.at(energy.cell, positions).tabulated()
