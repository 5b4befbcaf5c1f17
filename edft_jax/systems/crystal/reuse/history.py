"""Start each geometry of a scan, a relaxation or a trajectory from those before it."""

from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np

from edft_jax.problem.problem import Problem, with_start
from edft_jax.problem.start import REUSED_SHARE, Start, make_nudge
from edft_jax.result import Result
from edft_jax.support.arrays import numpy_for, resize
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.relatives import SAME_MOMENT
from edft_jax.systems.crystal.reuse.extrapolation import Solution, coefficients, extrapolate
from edft_jax.systems.crystal.reuse.transfer import find_transfer
from edft_jax.systems.crystal.structure import Structure

# States kept, at one copy of X each. Four give a cubic.
DEPTH = 4
# In bohr: a strain disturbs the electrons about as much as a displacement of this times it.
STRAIN_LENGTH = 4.0
# In hartree per bohr: a bound on how fast one level moves against another.
LEVEL_SLOPE = 0.5
# In bohr. The orbitals of a geometry further off than this are no better than the atoms' own.
FURTHEST = 1.0
# In bohr: a few times what `crystal` takes for rounding. And a share that is rounding itself.
SMALL_MOVE, UNMENDED = 0.01, 1e-12
# A fresh state is one of the old ones if less than this share of it lies outside their span.
MOST_OUTSIDE_SPAN = 0.25
# The least noise once a magnet's moments have collapsed. Along a smooth path the first step is so
# short that noise in proportion to it would not bring them back in time.
COLLAPSED_NUDGE = 2e-3


@dataclass(frozen=True)
class SolutionHistory:
    """The last solutions of one crystal, oldest first, all in the basis of `energy`."""

    energy: Any
    geometries: tuple[Structure, ...]
    states: tuple[Solution, ...]
    fermi_level: float
    converged: bool
    # The geometry of the last fresh start, when no low level can have been missed.
    fresh_geometry: Structure


def remember(
    history: SolutionHistory | None, structure: Structure, problem: Problem, result: Result
) -> SolutionHistory:
    """Add a solution of the problem that `start_from` returned."""
    f, levels, mu = jax.device_get((result.occupations, result.solver_levels, result.fermi_level))
    pairs = [(structure, Solution(result.orbitals, f, levels))]
    if history is not None and history.states[-1].levels.ndim != levels.ndim:
        history = None  # Moments have formed.
    if history is not None and history.converged and result.converged:
        older = zip(history.geometries, history.states, strict=True)
        pairs = [pair for pair in older if _distance(pair[0], structure) > 0] + pairs
    geometries, states = zip(*pairs[-DEPTH:], strict=True)
    fresh_geometry = structure if history is None else history.fresh_geometry
    return SolutionHistory(
        problem.energy,
        geometries,
        states,
        float(np.max(mu)),
        bool(result.converged),
        fresh_geometry,
    )


def is_near(history: SolutionHistory, structure: Structure) -> bool:
    """Tell whether the last solution is worth starting from."""
    return _distance(history.geometries[-1], structure) < FURTHEST


def has_barely_moved(history: SolutionHistory, structure: Structure) -> bool:
    """So small a move is no rounding but a finite difference, which must not be undone."""
    return _distance(history.geometries[-1], structure) < SMALL_MOVE


def mended_as_before(history: SolutionHistory, structure: Structure) -> Structure:
    """Return the structure with the corrections that made the last one symmetric."""
    last, energy = history.geometries[-1], history.energy
    cell = np.linalg.solve(_lattice_change(energy, last), energy.cell)
    scales = cell @ np.linalg.inv(last.cell)
    moves = energy.positions @ np.linalg.inv(cell) - last.positions @ np.linalg.inv(last.cell)
    if max(abs(scales - np.eye(3)).max(), abs(moves).max()) < UNMENDED:
        return structure
    scaled, cell = structure.positions @ np.linalg.inv(structure.cell), scales @ structure.cell
    return replace(structure, cell=cell, positions=(scaled + moves) @ cell)


def with_spin_as_before(history: SolutionHistory, problem: Problem) -> Problem:
    """If the spin is open, go on from what the last solves found, and spare their trials."""
    old, last, energy = history.energy, history.states[-1], cast(Any, problem.energy)
    if energy.model.stoner is None:
        return problem
    if old.model.spins == 1:
        energy.model.relatives.cleared = old.model.relatives.cleared
        return problem
    moments = np.asarray(old.magnetic_moments(last.orbitals, last.occupations))
    is_magnetic = abs(moments).max() > SAME_MOMENT
    return energy.model.relatives.polarised(problem, moments) if is_magnetic else problem


def start_from(
    history: SolutionHistory, structure: Structure, problem: Problem, spread: bool
) -> tuple[SolutionHistory | None, Problem]:
    """Return what is still worth remembering, and the problem with its best start.

    The structure `is_near`. The problem is the last one with moved atoms, or a new one from
    `assemble`. `spread` says that it will be solved on several devices, so that a fresh start may
    not fit on one.
    """
    energy: Any = problem.energy
    if energy.model is history.energy.model:
        return history, _extrapolated(history, structure, problem, history.states[-1].orbitals)
    if energy.model.spins != history.energy.model.spins:
        return None, problem
    last = history.geometries[-1]
    change = _lattice_change(energy, structure) @ np.linalg.inv(
        _lattice_change(history.energy, last)
    )
    if (transfer := find_transfer(history.energy, energy, change)) is None:
        return None, problem
    if not _leads_to_the_same_minimum(history, structure):
        old = history.states[-1].orbitals
        return None, problem if spread else _refined(problem, transfer.orbitals(old))
    # Waves that cross the cutoff make a jump, which extrapolation would only magnify.
    kept = slice(None) if transfer.is_lossless else slice(-1, None)
    states = tuple(
        Solution(transfer.orbitals(X), transfer.by_band(f), transfer.by_band(levels))
        for X, f, levels in history.states[kept]
    )
    history, X = (
        replace(history, geometries=history.geometries[kept], states=states),
        states[-1].orbitals,
    )
    if (missing := problem.shape[-1] - X.shape[-1]) > 0:
        X = numpy_for(X).concatenate([X, problem.start.plane_waves(-missing)], -1)
    return history, _extrapolated(history, structure, problem, resize(X, problem.shape))


def _leads_to_the_same_minimum(history: SolutionHistory, structure: Structure) -> bool:
    """Tell whether the old solution is sure to lead to the minimum that a fresh start finds.

    A magnet's moment, once collapsed, never comes back by itself. And the solver cannot see a state
    whose symmetry none of its orbitals has, so the geometry must be too near the last fresh start
    for a level to have sunk from above the highest band to the Fermi level.
    """
    if history.energy.model.spins == 2 or not history.converged:
        return False
    clearance = history.states[-1].levels[..., -1].min() - history.fermi_level
    return bool(clearance > LEVEL_SLOPE * _distance(history.fresh_geometry, structure))


def _refined(problem: Problem, old: Any) -> Problem:
    """Take the fresh start's states and occupations, and the old orbitals where they are alike."""
    start = with_start(problem).start
    xp = numpy_for(old, start.orbitals)
    X, old = xp.asarray(start.orbitals), xp.linalg.qr(old)[0]
    outside = X - old @ (old.conj().mT @ X)
    shares, V = xp.linalg.eigh(outside.conj().mT @ outside)
    X = X - outside @ ((V * (shares < MOST_OUTSIDE_SPAN)[..., None, :]) @ V.conj().mT)
    return replace(problem, start=replace(start, orbitals=X))


def _extrapolated(
    history: SolutionHistory, structure: Structure, problem: Problem, X: Any
) -> Problem:
    f = resize(history.states[-1].occupations, problem.shape[-1:])
    if len(history.states) > 1 and _distance(history.geometries[-1], structure) > 0:
        weights = coefficients(np.array([_offsets(old, structure) for old in history.geometries]))
        X, f = extrapolate(history.states, weights, X)
    has_collapsed = history.energy.model.spins == 2 and _is_unpolarised(history.states[-1])
    nudge = make_nudge(COLLAPSED_NUDGE * has_collapsed, REUSED_SHARE)
    return replace(problem, start=Start(X, f, nudge=nudge))


def _is_unpolarised(state: Solution) -> bool:
    """Tell whether the two spins differ by less than the nudge would make them."""
    xp = numpy_for(state.orbitals)
    (up, down), f = xp.asarray(state.orbitals), state.occupations
    shared = xp.sum(f[0][..., None] * abs(up.conj().mT @ down) ** 2 * f[1][..., None, :])
    return bool(np.sum(f**2) - 2 * shared < COLLAPSED_NUDGE**2 * f.sum())


def _offsets(old: Structure, new: Structure) -> np.ndarray:
    """Return each atom's displacement at a fixed cell, then three rows for the strain, in bohr."""
    steps = old.positions @ np.linalg.inv(old.cell) - new.positions @ np.linalg.inv(new.cell)
    stretch = np.linalg.solve(new.cell, old.cell - new.cell)
    # Green's strain, which a rotation leaves at zero.
    strain = (stretch + stretch.T + stretch @ stretch.T) / 2
    return np.concatenate([(steps - steps.round()) @ new.cell, STRAIN_LENGTH * strain])


def _distance(old: Structure, new: Structure) -> float:
    return float(np.linalg.norm(_offsets(old, new), axis=1).max())


def _lattice_change(energy: Any, structure: Structure) -> np.ndarray:
    """A skewed cell is solved in another cell of its lattice."""
    return np.rint(np.asarray(energy.cell) @ np.linalg.inv(structure.cell))
