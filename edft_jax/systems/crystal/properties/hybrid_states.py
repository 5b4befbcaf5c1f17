"""The lowest states of a hybrid functional's Hamiltonian, with few applications of its exchange.

As in `methods/corrected_model.py`, the eigensolver works on a GGA's Hamiltonian with a correction.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.eigensolver import lowest_eigenvectors
from edft_jax.geometry.stiefel import (
    diagonal,
    orthonormalise,
    overlap,
    scaled_columns,
    squared_lengths,
)
from edft_jax.problem.correction import Correction
from edft_jax.systems.crystal.curvature.preconditioner import PlaneWavePreconditioner
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.exact_exchange.pairs import Bands
from edft_jax.systems.crystal.hamiltonian import Hamiltonian, hamiltonian_at
from edft_jax.systems.crystal.observables.observable import Observables

# In hartree. A level's error is about the square of this, over its distance from the spare bands.
LEAST_RESIDUAL = 1e-3
MOST_CORRECTIONS, MOST_ITERATIONS = 20, 60
# The model is solved to this share of the residual that is wanted.
MODEL_ACCURACY = 0.3


class HybridPotentials(NamedTuple):
    """What a hybrid's Hamiltonian has in place of `Hamiltonian.potentials`."""

    model: Observables
    difference: Observables  # From those to the hybrid's own, without its exact exchange.
    sources: Bands


def hybrid_potentials(energy: CrystalEnergy, X: Array, f: Array) -> HybridPotentials:
    """The energy must have its tables."""
    observed = energy.observe(X, f)
    own, model = (hamiltonian_at(kind, observed).potentials for kind in (energy, energy.model()))
    sources = energy.fock.bands(*map(energy.spin.by_channel, (X, f)))
    return HybridPotentials(model, jax.tree.map(jnp.subtract, own, model), sources)


def lowest_hybrid_states(
    energy: CrystalEnergy,
    potentials: HybridPotentials,
    K: PlaneWavePreconditioner,
    X: Array,
    tolerances: Array,
    is_crude: bool,
) -> tuple[Array, Array, Array]:
    """Do what `lowest_eigenvectors` does. A crude start is first improved with the model alone."""
    model, X = Hamiltonian(energy, potentials.model), orthonormalise(X)

    def evaluated(X: Array) -> tuple[Array, Array, Correction]:
        VX, _, missed = energy.fock.apply(energy.spin.by_channel(X), potentials.sources)
        VX = VX.reshape(X.shape)
        # One pass through the code for both, which is quicker to compile.
        both = jax.tree.map(lambda *own: jnp.stack(own), potentials.model, potentials.difference)
        HX, more = lax.map(lambda own: Hamiltonian(energy, own)(X), both)
        levels = diagonal(overlap(X, HX := HX + more + VX)).real
        errors = jnp.sqrt(squared_lengths(HX - scaled_columns(X, levels)))
        errors += missed.reshape(levels.shape) * jnp.sqrt(squared_lengths(VX))
        return levels, errors, Correction.on(X, more + VX)

    def improve(carry: tuple) -> tuple:
        count, X, _, _, correction = carry
        iterations = jnp.where(is_crude | (count > 0), MOST_ITERATIONS, 0)
        _, X, _ = lowest_eigenvectors(
            lambda Y: model(Y) + correction(Y),
            partial(energy.precondition, K),
            X,
            iterations,
            MODEL_ACCURACY * tolerances,
        )
        return count + 1, X, *evaluated(X)

    def unfinished(carry: tuple) -> Array:
        return (carry[0] < MOST_CORRECTIONS) & (carry[3] > tolerances).any()

    zero = jnp.zeros((*X.shape[:-2], X.shape[-1]))
    start = jnp.int32(0), X, zero, zero + jnp.inf, Correction(X, 0 * X, zero[..., :1])
    _, X, levels, errors, _ = lax.while_loop(unfinished, improve, start)
    return levels, X, errors
