"""The start: the lowest orbitals in the potential of overlapping atoms, filled by their levels."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.occupations import fill, paper_start
from edft_jax.geometry.stiefel import overlap
from edft_jax.problem import Problem
from edft_jax.pytree import pytree
from edft_jax.systems.crystal.atom import WAVE_NUMBERS, solve_atom
from edft_jax.systems.crystal.basis import Basis, structure_factor, volume
from edft_jax.systems.crystal.centred import Centred, centre
from edft_jax.systems.crystal.energy import GRID_AXES, CrystalEnergy
from edft_jax.systems.crystal.pseudopotential import Pseudopotential
from edft_jax.systems.crystal.structure import Structure
from edft_jax.systems.eigensolver import _ritz, lowest_eigenvectors

ITERATIONS = 2
# Noise lets the iterations find states of a symmetry that no trial function has.
NOISE = 0.02


@pytree
class Guess:
    """Free atoms, as transforms tabulated at `WAVE_NUMBERS`."""

    densities: Any  # (species, table)
    shares: Any  # (spins, atoms): each spin's part of each atom's electrons.
    radials: Any  # (shells, table)
    columns: Centred
    noise: Any  # (m, trial functions)


def make_guess(
    structure: Structure,
    potentials: Sequence[Pseudopotential],
    basis: Basis,
    cutoff: float,
    bands: int,
) -> Guess:
    """Solve each element's atom, and polarise it by each site's moment."""
    atoms = [solve_atom(potential, cutoff) for potential in potentials]
    valence = np.array([potential.charge for potential in potentials])[structure.species]
    zeta = np.clip(structure.moments / valence, -1, 1)
    columns = centre([atom.momenta for atom in atoms], structure.species)
    # The lowest plane waves join the atomic orbitals, for the states between the atoms.
    trials = max(len(columns.atom) + bands // 4, bands + bands // 4 + 2)
    return Guess(
        np.array([atom.density for atom in atoms]),
        np.array([1 + zeta, 1 - zeta][: structure.spins]) / structure.spins,
        np.array([orbital for atom in atoms for orbital in atom.orbitals]),
        columns,
        np.random.default_rng(0).uniform(-1, 1, (basis.used.shape[1], trials)),
    )


@jax.jit
def find_start(problem: Problem, guess: Guess) -> tuple[Array, Array]:
    """Return orbitals and occupations shaped like the problem's."""
    problem = jax.lax.stop_gradient(problem)
    energy, n = problem.energy, problem.orbitals.shape[-1]
    assert isinstance(energy, CrystalEnergy)
    potential = jax.grad(energy.density_energy)(_atomic_density(energy, guess))

    def band_energy(X: Array) -> Array:
        f = jnp.ones((*X.shape[:-2], X.shape[-1])) / energy.weights[:, None]
        return energy.orbital_energy(X, f) + jnp.sum(potential * energy.spin_density(X, f))

    def hamiltonian(X: Array) -> Array:
        return jax.grad(band_energy)(X).conj() / 2

    W = _trial_functions(energy, guess)
    W = jnp.broadcast_to(W, (*problem.weights.shape, *W.shape[-2:]))
    levels, C = _ritz(overlap(W, hamiltonian(W)), overlap(W, W), n)
    X = W @ C
    if ITERATIONS:
        levels, X = lowest_eigenvectors(hamiltonian, problem.preconditioner.orbitals, X, ITERATIONS)
    width = jnp.asarray(problem.preconditioner.width())
    return X, fill(problem, levels, width, paper_start(problem))[0]


def _atomic_density(energy: CrystalEnergy, guess: Guess) -> Array:
    members, grid = energy.model.ions.members, energy.model.basis.grid
    amplitudes = (guess.shares[:, None] * members).reshape(-1, members.shape[1])
    sites = structure_factor(amplitudes, energy.cell, energy.positions, grid)
    forms = _look_up(guess.densities, jnp.linalg.norm(energy.G, axis=0))
    spectra = jnp.sum(forms * sites.reshape(-1, *forms.shape), 1)
    density = jnp.fft.ifftn(spectra, axes=GRID_AXES).real * math.prod(grid) / volume(energy.cell)
    return jnp.maximum(density, 0) + 1e-6


def _trial_functions(energy: CrystalEnergy, guess: Guess) -> Array:
    basis = energy.model.basis
    q = basis.wave_vectors(energy.cell)
    radials = jnp.moveaxis(_look_up(guess.radials, jnp.linalg.norm(q, axis=-1)), 0, -1)
    atomic = guess.columns(radials, basis, q, energy.positions)
    m, trials = guess.noise.shape
    waves = jnp.eye(m, trials - atomic.shape[-1]) * basis.used[..., None]
    noise = guess.noise * (basis.used / (1 + energy.kinetic) ** 2)[..., None]
    return jnp.concatenate([_unit(atomic), waves], -1) + NOISE * _unit(noise)


def _unit(W: Array) -> Array:
    return W / (jnp.linalg.norm(W, axis=-2, keepdims=True) + 1e-30)


def _look_up(tables: Array, q: Array) -> Array:
    """Interpolate each row of `tables`; the square roots of `WAVE_NUMBERS` are evenly spaced."""
    first, second = np.sqrt(WAVE_NUMBERS[:2])
    place = jnp.clip((jnp.sqrt(q) - first) / (second - first), 0, len(WAVE_NUMBERS) - 1.001)
    below = place.astype(int)
    return tables[:, below] + (place - below) * jnp.diff(tables)[:, below]
