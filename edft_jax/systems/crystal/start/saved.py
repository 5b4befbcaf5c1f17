"""A start from the orbitals or the density that any basis, or another code, has left."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax import Array

from edft_jax.problem.occupations.entropy import ENTROPIES
from edft_jax.problem.occupations.fermi_level import fill_levels
from edft_jax.problem.occupations.state import solver_occupations
from edft_jax.problem.problem import LARGE_PROGRAM, Problem
from edft_jax.problem.start import NUDGE, REUSED_SHARE, Start, State, make_nudge
from edft_jax.programs.program import program
from edft_jax.support.arrays import resize
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.basis.bloch import Bloch, as_rows
from edft_jax.systems.crystal.basis.plane_waves import PADDING_LEVEL
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.properties.eigenstates import eigenstates
from edft_jax.systems.crystal.properties.frozen import FrozenDensity, potentials_and_terms
from edft_jax.systems.crystal.start.more_bands import with_more_bands

# In hartree. The solve finishes the orbitals sooner than the eigensolver would.
RESIDUAL = 1e-3
# In hartree: at zero temperature, levels this near share their electrons.
LEAST_WIDTH = 1e-4


def filled_states(
    problem: Problem, density: FrozenDensity, residual: float = RESIDUAL
) -> tuple[list[Bloch], np.ndarray, np.ndarray]:
    """Return the states that a density gives, with f and the Fermi levels that fill them."""
    energy: Any = problem.energy
    potentials, *_ = potentials_and_terms(energy, density.observed(energy))
    points, n = energy.layout.kpoints.irreducible(), problem.shape[-1]
    states = eigenstates(energy, potentials, points, n, residual, lambda _, own: own)
    levels, counts = np.stack([own.levels for own in states], 1), np.ravel(problem.electrons)
    is_gaussian = getattr(problem.entropy, "func", None) is ENTROPIES["gaussian"]
    name = getattr(problem.entropy, "name", "gaussian" if is_gaussian else "fermi-dirac")
    width, weights = max(float(problem.temperature), LEAST_WIDTH), np.asarray(energy.weights)
    groups = zip(levels.reshape(len(counts), -1, *levels.shape[1:]), counts, strict=True)
    f, mu = zip(
        *(fill_levels(own, weights, count, name, width) for own, count in groups), strict=True
    )
    return states, np.reshape(f, levels.shape), np.array(mu)


def starting_from_states(
    problem: Problem, states: Sequence[Bloch], f: np.ndarray, mu: np.ndarray
) -> Problem:
    """Start from each k-point's states, with f `(spins, k, n)` and the Fermi levels."""
    energy: Any = problem.energy
    basis, change, n = jax.device_get(energy.basis), energy.layout.kpoints.change, problem.shape[-1]

    def on_rows(sign: int) -> np.ndarray:
        blocks = zip(states, basis.kpoints, sign * basis.millers, strict=True)
        psi = np.stack([own.in_cell(change).on(k, G)[..., :n] for own, k, G in blocks], 1)
        return as_rows(basis, psi * basis.used[..., None])

    X = on_rows(1)
    if basis.real:  # On rows of cos + sin, take both the real and the imaginary part of ψ(r).
        X = (0.5 + 0.5j) * X + (0.5 - 0.5j) * on_rows(-1)
        X = np.concatenate([X.real, X.imag], -1)
    if energy.augmented is not None:
        X = np.asarray(energy.run(_orthonormal, X, np.zeros(1)))[tuple(map(slice, X.shape))]
    if basis.real:  # The two parts span the bands. Weights that fall keep those in order.
        weights = np.linspace(2, 1, X.shape[-1] // 2)
        X = np.linalg.svd(X * np.tile(weights, 2), full_matrices=False)[0][..., : len(weights)]
    X, levels = (
        with_more_bands(basis, energy.layout.cell, X, n),
        np.stack([own.levels for own in states], 1),
    )
    f, levels = (
        np.resize(own, (*energy.rows[:-1], n))
        for own in (resize(f, (n,)), resize(levels, (n,), fill=PADDING_LEVEL))
    )
    solved = SimpleNamespace(
        occupations=f, solver_levels=levels, fermi_level=np.resize(mu, np.shape(problem.electrons))
    )
    f = np.clip(solver_occupations(problem, solved), 0, 1)
    return replace(problem, start=Start(X, f, nudge=make_nudge(NUDGE, REUSED_SHARE)))


@program(large=LARGE_PROGRAM)
def _orthonormal(energy: CrystalEnergy, state: State) -> Array:
    table = energy.tabulated().augmentation
    assert table is not None
    return table.overlap.root(state.orbitals)
