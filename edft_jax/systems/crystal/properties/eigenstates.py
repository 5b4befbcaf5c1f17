"""The lowest states of a fixed Hamiltonian at any k-points, one point at a time on each core."""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import as_completed
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.eigensolver import lowest_eigenvectors
from edft_jax.programs.program import program
from edft_jax.status import ConvergenceWarning
from edft_jax.support import cores, memory, threads
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.basis.bloch import Bloch
from edft_jax.systems.crystal.basis.kpoints import near_origin
from edft_jax.systems.crystal.basis.plane_waves import Basis, make_basis
from edft_jax.systems.crystal.curvature.preconditioner import PlaneWavePreconditioner
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.hamiltonian import Hamiltonian
from edft_jax.systems.crystal.observables.observable import Observables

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
    potentials: Observables,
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
    potentials: Observables,
    kpoints: np.ndarray,
    count: int,
    residual: float,
    keep: Callable[[int, CrystalEnergy, np.ndarray, np.ndarray], T],
) -> list[T]:
    """Here `keep` gets the energy in the point's own basis, the levels and ψ, with spare bands."""
    layout, grids = jax.device_get(energy.layout), (energy.basis.grid, energy.basis.band_grid)
    points = near_origin(kpoints @ layout.kpoints.change.T)

    def basis_at(k: np.ndarray) -> Basis:
        return make_basis(layout.cell, layout.cutoff, k[None], np.ones(1), *grids)

    # One program serves all the points. Their bases are made twice, rather than all kept.
    sizes = np.array([(own.used.sum(), *own.box) for own in map(basis_at, points)])
    (rows, *box), fewest = sizes.max(0).tolist(), int(sizes[:, 0].min())
    if count > fewest:
        raise ValueError(f"{count} bands are more than the {fewest} plane waves; raise the cutoff")
    n, is_real = min(int(count * (1 + SPARE_SHARE)) + SPARE_BANDS, fewest), not points.any()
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
    H = jax.device_put(jax.device_get(Hamiltonian(plain, potentials)))
    ended, found, errors = threading.Event(), {}, []

    def solve_in_turn(indices: np.ndarray) -> None:
        last = None
        for index in indices.tolist():
            if ended.is_set():
                return
            basis = replace(basis_at(points[index]).padded(rows, tuple(box)), real=is_real)
            if last is None or is_real:
                waves = np.eye(rows, n, dtype=noise.dtype)
                start = np.stack([waves] * energy.spin.channels), noise
            else:
                start = last.on(points[index], basis.millers[0]) * basis.used.T, less_noise
            own = replace(H, energy=replace(H.energy, basis=basis))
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
    envelope = basis.used / (1 + kinetic) ** 2
    X = (
        start.reshape(*H.energy.rows, -1)
        + NOISE * envelope[..., None] / jnp.linalg.norm(envelope) * noise
    )
    K, table = PlaneWavePreconditioner(kinetic), H.energy.augmentation
    X = X if table is None else table.overlap.root(X)
    levels, X, errors = lowest_eigenvectors(
        H, partial(H.energy.precondition, K), X, MOST_ITERATIONS, tolerances, single=True
    )
    psi = X if table is None else table.overlap.orbitals(X)[0]
    return levels.reshape(len(start), -1), psi.reshape(start.shape), errors
