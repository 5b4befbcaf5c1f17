"""The lowest states of a fixed Hamiltonian at any k-points, one point at a time on each core."""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import as_completed
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.eigensolver import lowest_eigenvectors
from edft_jax.programs.program import program
from edft_jax.status import ConvergenceWarning
from edft_jax.support import cores, memory, threads
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.basis.bloch import Bloch, as_rows
from edft_jax.systems.crystal.basis.kpoints import near_origin
from edft_jax.systems.crystal.basis.plane_waves import Basis, make_basis
from edft_jax.systems.crystal.curvature.preconditioner import PlaneWavePreconditioner
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.hamiltonian import Hamiltonian
from edft_jax.systems.crystal.observables.observable import Observables
from edft_jax.systems.crystal.properties.hybrid_states import (
    LEAST_RESIDUAL,
    HybridPotentials,
    lowest_hybrid_states,
)

T = TypeVar("T")

MOST_ITERATIONS = 300
# Spare bands quicken the highest that is wanted: this share more, and this many more.
SPARE_SHARE, SPARE_BANDS = 0.1, 3
# A little of every plane wave, so that no symmetry hides a low level.
NOISE = 0.1
# With the last point's orbitals to start from, the wanted bands get only this share of it.
CARRIED_NOISE = 0.02
# Copies of one k-point's orbitals that the eigensolver holds.
COPIES = 16
# From this many numbers in all, the eigensolver is worth compiling with XLA's optimisations.
LARGE_SPECTRUM = 2**21


def eigenstates(
    energy: CrystalEnergy,
    potentials: Observables | HybridPotentials,
    kpoints: np.ndarray,
    count: int,
    residual: float,
    keep: Callable[[int, Bloch], T],
) -> list[T]:
    """Return what `keep` makes of each point's index and states, which are then dropped.

    The points and the states are in the reciprocal vectors of the atoms' cell.
    """
    to_given = np.linalg.inv(jax.device_get(energy.layout.kpoints.change))

    def kept(index: int, at: CrystalEnergy, levels: np.ndarray, psi: np.ndarray) -> T:
        return keep(
            index, Bloch.of(at.basis, 0, levels[:, :count], psi[..., :count]).in_cell(to_given)
        )

    return solve_at_each(energy, potentials, kpoints, count, residual, kept)


def solve_at_each(
    energy: CrystalEnergy,
    potentials: Observables | HybridPotentials,
    kpoints: np.ndarray,
    count: int,
    residual: float,
    keep: Callable[[int, CrystalEnergy, np.ndarray, np.ndarray], T],
) -> list[T]:
    """Here `keep` gets the energy in the point's own basis, the levels and ψ, with spare bands."""
    layout, grids = jax.device_get(energy.layout), (energy.basis.grid, energy.basis.band_grid)
    points, spin = near_origin(kpoints @ layout.kpoints.change.T), energy.spin

    def basis_at(k: np.ndarray) -> Basis:
        return make_basis(layout.cell, layout.cutoff, k[None], np.ones(1), *grids, spin)

    # One program serves all the points. Their bases are made twice, rather than all kept.
    sizes = np.array([(own.used.sum(), *own.box) for own in map(basis_at, points)])
    (waves, *box), fewest = sizes.max(0).tolist(), spin.components * int(sizes[:, 0].min())
    rows, is_real = spin.components * waves, not (points.any() or spin.has_spinors)
    meshes = energy.layout.meshes
    if isinstance(potentials, HybridPotentials):
        if meshes is None:
            raise TypeError(
                "a hybrid's bands need the problem as `crystal` made it, and not a copy from JAX"
            )
        residual, is_real = max(residual, LEAST_RESIDUAL), False
        potentials = potentials._replace(sources=potentials.sources.as_complex())
    if count > fewest:
        raise ValueError(f"{count} bands are more than the {fewest} plane waves; raise the cutoff")
    n = min(int(count * (1 + SPARE_SHARE)) + SPARE_BANDS, fewest)
    footprint = COPIES * 16 * energy.spin.channels * rows * n
    memory.require(footprint, "Ask for fewer levels")
    room = memory.on_devices(jax.local_devices()[:1]) / footprint
    workers = max(int(min(cores.for_one_job(), len(points), room)), 1)
    noise = np.random.default_rng(0).normal(size=(rows, 2 * n))
    noise = noise[:, :n] if is_real else noise.view(complex)
    is_wanted = np.arange(n) < count
    tolerances = np.where(is_wanted, residual, np.finfo(float).max)
    less_noise = noise * np.where(is_wanted, CARRIED_NOISE, 1)
    plain = replace(
        energy.at(energy.cell, energy.positions), symmetry=None, signed=False, layout=None
    )
    H = jax.device_put(jax.device_get(Hamiltonian(plain, cast(Observables, potentials))))
    exchange: Any = H.energy.exchange
    ended, found, errors = threading.Event(), {}, []

    def solve_in_turn(indices: np.ndarray) -> None:
        last = None
        for index in indices.tolist():
            if ended.is_set():
                return
            basis = replace(basis_at(points[index]).padded(waves, tuple(box)), real=is_real)
            if last is None or is_real:
                start = np.stack([np.eye(rows, n, dtype=noise.dtype)] * spin.channels), noise
            else:
                carried = last.on(points[index], basis.millers[0]) * basis.used.T
                start = as_rows(basis, carried[:, None]).reshape(-1, rows, n), less_noise
            own = replace(H, energy=replace(H.energy, basis=basis))
            if meshes is not None:
                own = replace(
                    own, energy=replace(own.energy, exchange=exchange.at(meshes, points[index]))
                )
            solved = _lowest_states(own, *start, tolerances, work=len(points))
            levels, psi, error = jax.device_get(solved)
            errors.append(error[..., :count].max())
            last = Bloch.of(basis, 0, levels, psi)
            found[index] = keep(index, own.energy, levels, psi)

    with threads.workers(workers) as submit:
        try:
            shares = np.array_split(np.arange(len(points)), workers)
            for outcome in as_completed([submit(solve_in_turn, own) for own in shares]):
                outcome.result()
        finally:
            ended.set()
    if not (worst := np.max(errors)) <= residual:
        message = f"some levels have not converged: the largest residual is {worst:.1e}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return [found[index] for index in range(len(points))]


@program(large=LARGE_SPECTRUM)
def _lowest_states(
    H: Hamiltonian, start: Array, noise: Array, tolerances: Array
) -> tuple[Array, Array, Array]:
    """Return the levels, ψ and the residuals, each with the spins first."""
    H, basis = replace(H, energy=H.energy.tabulated()), H.energy.basis
    kinetic = basis.kinetic_energies(basis.wave_vectors(H.energy.cell))
    envelope = basis.by_row(basis.used) / (1 + kinetic) ** 2
    X = (
        start.reshape(*H.energy.rows, -1)
        + NOISE * envelope[..., None] / jnp.linalg.norm(envelope) * noise
    )
    K, table = PlaneWavePreconditioner(kinetic), H.energy.augmentation
    X = X if table is None else table.overlap.root(X)
    if isinstance(H.potentials, HybridPotentials):
        levels, X, errors = lowest_hybrid_states(H.energy, H.potentials, K, X, tolerances, True)
    else:
        precondition = partial(H.energy.precondition, K)
        levels, X, errors = lowest_eigenvectors(
            H, precondition, X, MOST_ITERATIONS, tolerances, single=True
        )
    psi = X if table is None else table.overlap.orbitals(X)[0]
    return levels.reshape(len(start), -1), psi.reshape(start.shape), errors
