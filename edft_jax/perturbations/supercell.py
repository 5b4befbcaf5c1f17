"""A solved crystal in a supercell: its orbitals are folded there, and a solve confirms them."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from edft_jax.perturbations.unperturbed import Unperturbed
from edft_jax.problem.occupations.pinned import Pinned
from edft_jax.problem.problem import Problem
from edft_jax.problem.start import make_nudge
from edft_jax.solve.minimize import minimize
from edft_jax.status import Status
from edft_jax.support import pytree
from edft_jax.systems.crystal.basis import kpoints
from edft_jax.systems.crystal.basis.band_count import band_count
from edft_jax.systems.crystal.basis.bloch import Bloch
from edft_jax.systems.crystal.basis.discretisation import discretise
from edft_jax.systems.crystal.basis.grids import PRODUCT_CUTOFF, spanned_grid
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.supercell import cells_within, repeated
from edft_jax.systems.crystal.problem import make_problem
from edft_jax.systems.crystal.properties.state import GroundState
from edft_jax.systems.crystal.properties.unfolding import UnfoldedStates
from edft_jax.systems.crystal.start.saved import starting_from_states


def in_supercell(crystal: Unperturbed, matrix: np.ndarray, progress: bool | None) -> GroundState:
    """Return the state in `matrix` @ the atoms' cell."""
    points = _points(crystal, matrix)
    folded = len(set(kpoints.zone_labels(points.points @ matrix.T).tolist()))
    adds_points = folded * round(np.linalg.det(matrix)) > len(crystal.discretisation.kpoints.points)
    if adds_points and crystal.is_insulator and _may_fill_more(crystal):
        crystal = Unperturbed(crystal.state, as_metal=True)  # The gap may close at the new points.
    model, cell = crystal.model, crystal.energy.layout.given_cell
    # The moments that chose the space group need not be those that the solve began with.
    model, marked = (
        repeated(replace(model, structure=replace(structure, cell=cell)), matrix)
        for structure in (model.structure, crystal.discretisation.structure)
    )
    problem = make_problem(model, discretise(marked, _sampling(crystal, model, matrix)))
    problem = _folded(crystal, crystal.with_smearing(problem), matrix)
    if not (result := minimize(problem, progress=progress)).converged:
        message = Status(int(result.status)).message
        raise RuntimeError(f"the solve in the supercell has not converged: {message}")
    return GroundState(problem, result)


def _may_fill_more(crystal: Unperturbed) -> bool:
    problem = crystal.state.problem
    return problem.shape[-1] > crystal.bands and not isinstance(problem.entropy, Pinned)


def _points(crystal: Unperturbed, matrix: np.ndarray) -> kpoints.KPoints:
    """Return the state's own k-points, or the next mesh that the repeats divide."""
    points, repeats = crystal.discretisation.kpoints, abs(np.diag(matrix))
    if (np.diag(repeats) != matrix).any() or not (points.sizes % repeats).any():
        return points
    sizes = -(-points.sizes // repeats) * repeats
    return kpoints.mesh(tuple(sizes), points.points[0] * points.sizes, crystal.model.spin)


def _sampling(crystal: Unperturbed, model: Model, matrix: np.ndarray) -> Any:
    """Return the keywords of `discretise`. Where they can, grid and k-points stay the same."""
    own, repeats = crystal.discretisation, abs(np.diag(matrix))
    is_diagonal, points = (np.diag(repeats) == matrix).all(), _points(crystal, matrix)
    tiled = repeats * own.grid
    spanned = spanned_grid(model.structure.cell, own.density_cutoff / PRODUCT_CUTOFF)
    is_tiled = is_diagonal and (own.kpoints.change == np.eye(3)).all() and (tiled >= spanned).all()
    most = round(np.linalg.det(matrix)) * crystal.bands
    return SimpleNamespace(
        cutoff=own.cutoff,
        density_cutoff=own.density_cutoff,
        fft_grid=tuple(tiled.tolist()) if is_tiled else None,
        kpts=np.column_stack([points.points @ matrix.T, points.weights]),
        kshift=np.zeros(3),
        bands=most if crystal.is_insulator else min(band_count(model, None), most),
        add_bands=not crystal.is_insulator,
        occupations=None,
        smearing=None,
        symmetry=own.symmetry,
    )


def _folded(crystal: Unperturbed, problem: Problem, matrix: np.ndarray) -> Problem:
    """Start each k-point from the lowest states of all those that fold onto it."""
    energy: Any = problem.energy
    state, points = crystal.state, energy.layout.kpoints.irreducible()
    folds = cells_within(matrix.T)
    wanted = (points[:, None] + folds) @ np.linalg.inv(matrix.T)
    known = UnfoldedStates(
        crystal.energy, state.result, np.concatenate(wanted), crystal.bands, exact=False
    )
    each, states, n = iter(known), [], problem.shape[-1]
    levels, f = (
        own.reshape(len(own), len(points), -1) for own in (known.levels, known.occupations)
    )
    order = np.argsort(levels, kind="stable")[..., :n]
    levels, f = (np.take_along_axis(own, order, -1) for own in (levels, f))
    for block, k in enumerate(points):
        parts = [next(each).in_cell(matrix) for _ in folds]
        millers = np.vstack([own.millers + np.rint(own.k - k).astype(int) for own in parts])
        psi = np.concatenate([own.on(k, millers) for own in parts], -1)
        psi = np.take_along_axis(psi, order[:, block, None], -1)
        states.append(Bloch(k, millers, levels[:, block], psi))
    mu = np.ravel(state.result.fermi_level)
    f = np.where(np.isnan(f), levels <= mu[:, None, None], f)
    problem = starting_from_states(problem, states, f, mu)
    # Noise could lead away from the crystal's own periodicity.
    return pytree.replace(problem, start=pytree.replace(problem.start, nudge=make_nudge()))
