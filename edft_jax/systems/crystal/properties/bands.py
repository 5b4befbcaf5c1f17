"""The levels of the converged Hamiltonian at any k-points, one point at a time."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.eigensolver import lowest_eigenvectors
from edft_jax.problem.start import State
from edft_jax.programs.program import program
from edft_jax.result import Result
from edft_jax.status import ConvergenceWarning
from edft_jax.support import checks, memory
from edft_jax.support.pytree import replace
from edft_jax.support.rounding import PRODUCT_ULPS, SINGLE_EPS
from edft_jax.systems.crystal.basis.kpoints import near_origin
from edft_jax.systems.crystal.basis.plane_waves import Basis, make_basis
from edft_jax.systems.crystal.curvature.preconditioner import PlaneWavePreconditioner
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.hamiltonian import Hamiltonian, hamiltonian_at
from edft_jax.systems.crystal.model.deformation import MOST_STRETCH
from edft_jax.systems.crystal.observables.observable import Observables
from edft_jax.systems.crystal.terms.term import total

# In hartree, just under 1 meV. A level's error is below its residual, and is about its square.
RESIDUAL = 3e-5
MOST_ITERATIONS = 300
# In hartree. A result with another energy than the problem gives it is of another problem.
SAME_ENERGY = 1e-7
# Spare bands quicken the highest that is wanted: this share more, and this many more.
SPARE_SHARE, SPARE_BANDS = 0.1, 3
# A little of every plane wave, so that no symmetry hides a low level.
NOISE = 0.1
# Copies of one k-point's orbitals that the eigensolver holds.
COPIES = 16
# From this many numbers in all, the eigensolver is worth compiling with XLA's optimisations.
LARGE_SPECTRUM = 2**21


def band_levels(
    energy: CrystalEnergy, result: Result, kpoints: Any, count: int | None
) -> np.ndarray:
    """Do what `edft_jax.bands` does, for the energy that the result belongs to."""
    points = checks.real_array("kpoints", getattr(kpoints, "kpts", kpoints))
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise ValueError(f"kpoints has shape {points.shape}; pass rows of three, or a BandPath")
    if hasattr(kpoints, "kpts"):
        _require_same_lattice(kpoints.cell.array, energy)
    count = result.occupations.shape[-1] if count is None else checks.whole_number("count", count)
    if not result.converged:
        message = "the result has not converged, so these are not the ground state's levels"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    layout, grids = jax.device_get(energy.layout), (energy.basis.grid, energy.basis.band_grid)
    plain = jax.device_get(replace(energy, symmetry=None, signed=False, layout=None))
    points = near_origin(points @ layout.kpoints.change.T)

    def basis_at(k: np.ndarray) -> Basis:
        return make_basis(layout.cell, layout.cutoff, k[None], np.ones(1), *grids)

    # One program serves all the points. Their bases are made twice, rather than all kept.
    sizes = np.array([(own.used.sum(), *own.box) for own in map(basis_at, points)])
    (rows, *box), fewest = sizes.max(0).tolist(), int(sizes[:, 0].min())
    if count > fewest:
        raise ValueError(f"count={count} is more than the {fewest} plane waves; raise the cutoff")
    n = min(int(count * (1 + SPARE_SHARE)) + SPARE_BANDS, fewest)
    memory.require(COPIES * 16 * energy.spin.channels * rows * n, "Ask for fewer levels")
    noise = np.random.default_rng(0).normal(size=(rows, 2 * n)).view(complex)
    tolerances = np.where(np.arange(n) < count, RESIDUAL, np.finfo(float).max)
    E, potentials = jax.device_get(energy.run(_potentials, result.orbitals, result.occupations))
    require_energy(result, E)

    def solve(k: np.ndarray) -> tuple[Array, Array]:
        basis = replace(basis_at(k).padded(rows, tuple(box)), real=False)
        H = Hamiltonian(replace(plain.at(plain.cell, plain.positions), basis=basis), potentials)
        return jax.device_get(_lowest_levels(H, noise, tolerances, work=len(points)))

    levels, errors = (
        np.concatenate(own, -2)[..., :count] for own in zip(*map(solve, points), strict=True)
    )
    if not errors.max() <= RESIDUAL:
        message = f"some levels have not converged: the largest residual is {errors.max():.1e}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return levels


def require_energy(result: Result, E: float) -> None:
    """Refuse a result to which this problem gives another energy than its own."""
    # An interrupted solve may have been in single precision.
    slack = SAME_ENERGY if result.converged else PRODUCT_ULPS * SINGLE_EPS * (1 + abs(E))
    if not abs(E - float(result.energy)) < slack:
        raise ValueError(
            f"result is not of this problem, in which its energy would be {E:.7f} and not "
            f"{float(result.energy):.7f}; pass minimize(problem, start=result)"
        )


def _require_same_lattice(cell: np.ndarray, energy: CrystalEnergy) -> None:
    """A path's points are scaled by its own cell, which lacks any axis that is not periodic."""
    axes = cell.any(1)

    def fits(solved: np.ndarray) -> bool:
        own = np.linalg.solve(energy.layout.kpoints.change, solved)
        stretches = np.linalg.svdvals(np.linalg.pinv(own[axes]) @ cell[axes])[: axes.sum()]
        return stretches.max() <= MOST_STRETCH * stretches.min()

    if axes.any() and not (fits(energy.layout.cell) or fits(energy.cell)):
        raise ValueError("the path is for a cell of another shape; take atoms.cell.bandpath(...)")


@program()
def _potentials(energy: CrystalEnergy, state: State) -> tuple[Array, Observables]:
    energy = energy.tabulated()
    observed = energy.observe(state.orbitals, state.occupations)
    return total(energy.energies(observed)), hamiltonian_at(energy, observed).potentials


@program(large=LARGE_SPECTRUM)
def _lowest_levels(H: Hamiltonian, noise: Array, tolerances: Array) -> tuple[Array, Array]:
    """Return levels and residuals, from a start of the lowest plane waves."""
    H, basis = replace(H, energy=H.energy.tabulated()), H.energy.basis
    kinetic = basis.kinetic_energies(basis.wave_vectors(H.energy.cell))
    envelope = basis.used / (1 + kinetic) ** 2
    X = (
        jnp.eye(len(noise), noise.shape[1])
        + NOISE * envelope[..., None] / jnp.linalg.norm(envelope) * noise
    )
    X = jnp.broadcast_to(X, (*H.energy.rows, X.shape[-1]))
    K = partial(H.energy.precondition, PlaneWavePreconditioner(kinetic))
    levels, _, errors = lowest_eigenvectors(H, K, X, MOST_ITERATIONS, tolerances)
    return levels, errors
