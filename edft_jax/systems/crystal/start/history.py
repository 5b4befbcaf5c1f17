"""Start each geometry of a scan, a relaxation or a trajectory from those before it."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from edft_jax.problem.occupations.state import solver_occupations
from edft_jax.problem.problem import Problem, matched_to, with_start
from edft_jax.problem.start import REUSED_SHARE, Start, make_nudge
from edft_jax.result import Result
from edft_jax.support.arrays import numpy_for, resize
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.basis.discretisation import discretise
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.model.deformation import Deformation
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.problem import make_problem
from edft_jax.systems.crystal.start.extrapolation import Solution, coefficients, extrapolate
from edft_jax.systems.crystal.start.relatives import SAME_MOMENT
from edft_jax.systems.crystal.start.transfer import find_transfer
from edft_jax.systems.crystal.symmetry.symmetrise import symmetrised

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
# In bohr: cells that differ by less are the same.
SAME_CELL = 1e-14
# A fresh state is one of the old ones if less than this share of it lies outside their span.
MOST_OUTSIDE_SPAN = 0.25
# The least noise once a magnet's moments have collapsed. Along a smooth path the first step is so
# short that noise in proportion to it would not bring them back in time.
COLLAPSED_NUDGE = 2e-3


@dataclass(frozen=True)
class SolutionHistory:
    """The last solutions of one crystal, oldest first, all in the basis of `problem`."""

    problem: Any
    geometries: tuple[Structure, ...]
    states: tuple[Solution, ...]
    fermi_level: float
    converged: bool
    has_added_bands: bool
    set_up_for: Structure  # The geometry that chose the problem's symmetry.
    # The geometry of the last fresh start, when no low level can have been missed.
    fresh_geometry: Structure

    @property
    def energy(self) -> CrystalEnergy:
        return self.problem.energy


def continued(
    history: SolutionHistory | None, model: Model, given: SimpleNamespace, spread: bool
) -> tuple[SolutionHistory | None, Problem]:
    """Return what is still worth remembering, and the next geometry's problem with its best start.

    `spread` says that it will be solved on several devices, so a fresh start may not fit on one.
    """
    structure = model.structure
    if history is None or _distance(history.geometries[-1], structure) >= FURTHEST:
        return None, make_problem(model, discretise(model, given))
    if (moved := _moved(history, structure, given.symmetry)) is not None:
        return history, _extrapolated(history, structure, moved, history.states[-1].orbitals)
    if history.has_added_bands:
        bands = history.states[-1].levels.shape[-1]
        given = SimpleNamespace(**vars(given) | {"bands": bands, "add_bands": True})
    # So small a move is no rounding but a finite difference, which must not be undone.
    is_small = _distance(history.geometries[-1], structure) < SMALL_MOVE
    if is_small and not isinstance(given.symmetry, float):
        mended = _mended_as_before(history, structure)
        model = replace(model, structure=mended, deformation=Deformation(is_exact=True))
    problem = _with_spin_as_before(history, make_problem(model, discretise(model, given)))
    return _in_new_basis(replace(history, set_up_for=structure), structure, problem, spread)


def remember(
    history: SolutionHistory | None, structure: Structure, problem: Problem, result: Result
) -> SolutionHistory:
    """Add a solution of the problem that `continued` returned."""
    has_added_bands = result.orbitals.shape[-1] != problem.shape[-1]
    has_added_bands |= history is not None and history.has_added_bands
    problem = matched_to(problem, "result", result)
    arrays = solver_occupations(problem, result), result.solver_levels, result.fermi_level
    f, levels, mu = jax.device_get(arrays)
    pairs = [(structure, Solution(result.orbitals, f, levels))]
    if history is not None and history.states[-1].levels.ndim != levels.ndim:
        history = None  # Moments have formed.
    if history is not None and history.converged and result.converged:
        older = zip(history.geometries, history.states, strict=True)
        pairs = [pair for pair in older if _distance(pair[0], structure) > 0] + pairs
    geometries, states = zip(*pairs[-DEPTH:], strict=True)
    origins = (structure,) * 2 if history is None else (history.set_up_for, history.fresh_geometry)
    outcome = float(np.max(mu)), bool(result.converged), has_added_bands
    return SolutionHistory(problem, geometries, states, *outcome, *origins)


def _moved(history: SolutionHistory, structure: Structure, symmetry: Any) -> Problem | None:
    """Return the last problem at the new positions, if the cell and the symmetry are the same."""
    old, energy = history.set_up_for, history.energy
    if not np.allclose(old.cell, structure.cell, 0, SAME_CELL):
        return None
    mended = _mended_as_before(history, structure)
    # Atoms that a tolerance moves, then or now, must be set up as a fresh start would.
    has_tolerance = isinstance(symmetry, float)
    if has_tolerance and (mended is not structure or symmetrised(mended, symmetry) is not mended):
        return None
    steps = structure.scaled_positions - old.scaled_positions
    if energy.symmetry and not energy.symmetry.survives((steps - steps.round()) @ structure.cell):
        return None
    return replace(history.problem, energy=energy.at(energy.cell, mended.positions))


def _mended_as_before(history: SolutionHistory, structure: Structure) -> Structure:
    """Return the structure with the corrections that made the last one symmetric."""
    last, energy = history.geometries[-1], history.energy
    cell = np.linalg.solve(_lattice_change(energy, last), energy.cell)
    scales = cell @ np.linalg.inv(last.cell)
    moves = energy.positions @ np.linalg.inv(cell) - last.scaled_positions
    if max(abs(scales - np.eye(3)).max(), abs(moves).max()) < UNMENDED:
        return structure
    cell = scales @ structure.cell
    return replace(structure, cell=cell, positions=(structure.scaled_positions + moves) @ cell)


def _with_spin_as_before(history: SolutionHistory, problem: Any) -> Problem:
    """If the spin is open, go on from what the last solves found, and spare their trials."""
    old, last, layout = history.energy, history.states[-1], problem.energy.layout
    if layout.stoner is None:
        return problem
    if not old.spin.is_magnetic:
        layout.relatives.cleared = old.layout.relatives.cleared
        return problem
    moments = np.asarray(old.magnetic_moments(last.orbitals, last.occupations))
    is_magnetic = abs(moments).max() > SAME_MOMENT
    return layout.relatives.polarised(problem, moments) if is_magnetic else problem


def _in_new_basis(
    history: SolutionHistory, structure: Structure, problem: Problem, spread: bool
) -> tuple[SolutionHistory | None, Problem]:
    """Carry the old solutions over to a problem that has been set up anew."""
    before = _lattice_change(history.energy, history.geometries[-1])
    change = _lattice_change(problem.energy, structure) @ np.linalg.inv(before)
    if (transfer := find_transfer(history.energy, problem.energy, change)) is None:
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
    history = replace(history, geometries=history.geometries[kept], states=states)
    X = states[-1].orbitals
    if (missing := problem.shape[-1] - X.shape[-1]) > 0:
        X = numpy_for(X).concatenate([X, problem.start.last_trials(missing)], -1)
    return history, _extrapolated(history, structure, problem, resize(X, problem.shape))


def _leads_to_the_same_minimum(history: SolutionHistory, structure: Structure) -> bool:
    """Tell whether the old solution is sure to lead to the minimum that a fresh start finds.

    A magnet's moment, once collapsed, never comes back by itself. And the solver cannot see a state
    whose symmetry none of its orbitals has, so the geometry must be too near the last fresh start
    for a level to have sunk from above the highest band to the Fermi level.
    """
    if history.energy.spin.is_magnetic or not history.converged:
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
    has_collapsed = history.energy.spin is Spin.COLLINEAR and _is_unpolarised(history.states[-1])
    nudge = make_nudge(COLLAPSED_NUDGE * has_collapsed, REUSED_SHARE)
    # A reservoir has changed the count.
    return replace(problem, electrons=history.problem.electrons, start=Start(X, f, nudge=nudge))


def _is_unpolarised(state: Solution) -> bool:
    """Tell whether the two spins differ by less than the nudge would make them."""
    xp = numpy_for(state.orbitals)
    (up, down), f = xp.asarray(state.orbitals), state.occupations
    shared = xp.sum(f[0][..., None] * abs(up.conj().mT @ down) ** 2 * f[1][..., None, :])
    return bool(np.sum(f**2) - 2 * shared < COLLAPSED_NUDGE**2 * f.sum())


def _offsets(old: Structure, new: Structure) -> np.ndarray:
    """Return each atom's displacement at a fixed cell, then three rows for the strain, in bohr."""
    steps = old.scaled_positions - new.scaled_positions
    stretch = np.linalg.solve(new.cell, old.cell - new.cell)
    # Green's strain, which a rotation leaves at zero.
    strain = (stretch + stretch.T + stretch @ stretch.T) / 2
    return np.concatenate([(steps - steps.round()) @ new.cell, STRAIN_LENGTH * strain])


def _distance(old: Structure, new: Structure) -> float:
    return float(np.linalg.norm(_offsets(old, new), axis=1).max())


def _lattice_change(energy: Any, structure: Structure) -> np.ndarray:
    """A skewed cell is solved in another cell of its lattice."""
    return np.rint(np.asarray(energy.cell) @ np.linalg.inv(structure.cell))
