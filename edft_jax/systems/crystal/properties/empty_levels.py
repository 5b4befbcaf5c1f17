"""Converge the empty bands at a solve's own k-points.

The solve needs only to know that they lie above the Fermi level, and leaves the highest up to 1 eV
off. Here they are solved a few at a time, upwards, each time with some spare bands above.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.geometry.eigensolver import lowest_eigenvectors
from edft_jax.geometry.stiefel import complement, overlap
from edft_jax.problem.problem import LARGE_PROGRAM
from edft_jax.problem.start import State
from edft_jax.programs.program import program
from edft_jax.result import Result
from edft_jax.sharding.boundary import gathered, is_sharded, place
from edft_jax.status import ConvergenceWarning
from edft_jax.support.arrays import resize
from edft_jax.systems.crystal.curvature.preconditioner import PlaneWavePreconditioner
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.hamiltonian import hamiltonian_at
from edft_jax.systems.crystal.properties.hybrid_states import (
    LEAST_RESIDUAL,
    hybrid_potentials,
    lowest_hybrid_states,
)
from edft_jax.systems.crystal.start.more_bands import with_more_bands

# In hartree. A level's error is about the square of this, over its distance from the spare bands.
RESIDUAL = 1e-3
MOST_ITERATIONS = 300
# A band that holds this much at every k-point is exact already.
HELD = 1e-2
# The bands that are solved together: at least this many, or this share of all. Some are spare.
TOGETHER, TOGETHER_SHARE, SPARE_BANDS = 8, 1 / 8, 3
# In hartree: the lower bands are put here, out of the way.
CEILING = 50.0


def converged_levels(energy: CrystalEnergy, X: Any, f: Any, levels: Any, count: int) -> np.ndarray:
    """Return a solution's lowest levels, each within 1 meV. It may have fewer than `count`."""
    if count <= _held_bands(f):
        return resize(np.asarray(levels), (count,))
    return np.sort(_merged(levels, _solve(energy, X, f, count, RESIDUAL)[0], f, count))


def converged_states(
    energy: CrystalEnergy, result: Result, count: int, residual: float = RESIDUAL
) -> tuple[np.ndarray, Any]:
    """Return those levels and their orbitals."""
    X, f, levels = result.orbitals, result.occupations, result.solver_levels
    if count <= _held_bands(f):
        return np.asarray(levels)[..., :count], np.asarray(X)[..., :count]
    found, state = _solve(energy, X, f, count, residual)
    X = resize(np.asarray(gathered(state).orbitals), (*X.shape[:-1], count))
    return _merged(levels, found, f, count), X


def _merged(known: Any, found: np.ndarray, f: Any, count: int) -> np.ndarray:
    known = resize(np.asarray(known), (count,))
    return np.where(np.arange(count) < _held_bands(f), known, resize(found, known.shape))


def _held_bands(f: Any) -> int:
    is_held = np.reshape(np.asarray(f), (-1, f.shape[-1])).min(0) > HELD
    return int(is_held.cumprod().sum())


def _solve(
    energy: CrystalEnergy, X: Any, f: Any, count: int, residual: float
) -> tuple[np.ndarray, State]:
    n = X.shape[-1]
    waves = int(np.sum(jax.device_get(energy.basis.used), 1).min())
    if count > (fewest := energy.spin.components * waves):
        raise ValueError(f"{count} bands are more than the {fewest} plane waves; raise the cutoff")
    if energy.exchange is not None:
        return _solve_hybrid(energy, X, f, count, max(residual, LEAST_RESIDUAL))
    # Sizes that follow the capacity, so that like crystals share the program.
    room = max(count, n, energy.capacity().bands) + SPARE_BANDS
    end = min(count + SPARE_BANDS, fewest)
    width = min(max(TOGETHER, int(TOGETHER_SHARE * room)), end)
    limits = np.array([_held_bands(f), n, count, end], np.int32)

    def run(energy: CrystalEnergy, state: State) -> Any:
        return _sweep(energy, state, limits, np.float64(residual), width)

    levels, error, state = energy.run(run, resize(X, (room,)), _with_room(f, room))
    _warn_unless_converged(float(error), residual)
    return np.asarray(levels), state


def _solve_hybrid(
    energy: CrystalEnergy, X: Any, f: Any, count: int, residual: float
) -> tuple[np.ndarray, State]:
    """All bands are solved at once, since each pass of exact exchange is dear."""
    room = max(count + energy.spin.components * SPARE_BANDS, X.shape[-1])
    X = with_more_bands(energy.basis, energy.cell, X, room)
    tolerances = np.where(np.arange(X.shape[-1]) < count, residual, np.finfo(float).max)
    levels, errors, state = energy.run(
        lambda energy, state: _all_at_once(energy, state, tolerances), X, _with_room(f, X.shape[-1])
    )
    _warn_unless_converged(float(np.asarray(errors)[..., : X.shape[-3], :count].max()), residual)
    return np.asarray(levels), state


def _warn_unless_converged(error: float, residual: float) -> None:
    if not error <= residual:
        message = f"some levels have not converged: the largest residual is {error:.1e}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _with_room(f: Any, room: int) -> Any:
    """The occupations say which devices hold a result, so they must stay on them."""
    padded = resize(np.asarray(f), (room,))
    return place(padded, f.sharding.mesh) if is_sharded(f) else padded


@program(static=("width",), large=LARGE_PROGRAM)
def _sweep(
    energy: CrystalEnergy, state: State, limits: Array, residual: Array, width: int
) -> tuple[Array, Array, State]:
    """Return the levels, the largest residual and the orbitals."""
    (kept, n, count, end), energy, basis = limits, energy.tabulated(), energy.basis
    H = hamiltonian_at(energy, energy.observe(state.orbitals, state.occupations))
    kinetic = basis.kinetic_energies(basis.wave_vectors(energy.cell))
    K, bands = PlaneWavePreconditioner(kinetic), jnp.arange(state.orbitals.shape[-1])
    # Past the solve's own orbitals come mixtures of all low waves, so that no level stays hidden.
    rows = jnp.arange(1.0, kinetic.shape[-1] + 1)[:, None]
    envelope = (basis.by_row(basis.used) / (1 + kinetic) ** 2)[..., None]

    def solve_next(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        done, known, X, levels, worst = carry
        first = jnp.minimum(done, end - width)
        lower, columns = X * (bands < first), first + jnp.arange(width, dtype=first.dtype)
        noise = envelope * jnp.sin(rows**2 * jnp.sqrt(columns + 0.5)) * (columns >= known)
        start = complement(lower, lax.dynamic_slice_in_dim(X, first, width, -1) + noise)
        done = jnp.where(first + width < end, first + max(width - SPARE_BANDS, 1), count)
        found, Y, errors = lowest_eigenvectors(
            lambda Y: complement(lower, H(Y)) + CEILING * lower @ overlap(lower, Y),
            lambda R, Y, own: complement(lower, energy.precondition(K, R, Y, own)),
            start,
            MOST_ITERATIONS,
            jnp.where(columns < done, residual, jnp.finfo(float).max),
        )
        return (
            done,
            jnp.maximum(known, first + width),
            lax.dynamic_update_slice_in_dim(X, Y, first, -1),
            lax.dynamic_update_slice_in_dim(levels, found, first, -1),
            jnp.maximum(worst, jnp.max(errors * (columns < done))),
        )

    start: tuple[Array, ...] = kept, n, state.orbitals, 0 * state.occupations, jnp.zeros(())
    *_, X, levels, worst = lax.while_loop(lambda carry: carry[0] < count, solve_next, start)
    return levels, worst, State(X)


@program(large=LARGE_PROGRAM)
def _all_at_once(
    energy: CrystalEnergy, state: State, tolerances: Array
) -> tuple[Array, Array, State]:
    energy, basis, X = energy.tabulated(), energy.basis, state.orbitals
    K = PlaneWavePreconditioner(basis.kinetic_energies(basis.wave_vectors(energy.cell)))
    # A spare k-point has no exchange.
    is_spare = jnp.arange(X.shape[-3]) > energy.fock.sampling.pairs.moves.targets.max()
    tolerances = jnp.where(is_spare[:, None], jnp.finfo(float).max, tolerances)
    potentials = hybrid_potentials(energy, X, state.occupations)
    levels, X, errors = lowest_hybrid_states(energy, potentials, K, X, tolerances, False)
    return levels, errors, State(X)
