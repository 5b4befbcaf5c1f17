"""From a `Model` and its `Discretisation` to the `Problem`."""

import functools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from edft_jax.problem.problem import Problem
from edft_jax.systems.crystal.augmentation.charge import augmented_atoms
from edft_jax.systems.crystal.basis.band_count import band_count, holes
from edft_jax.systems.crystal.basis.capacity import needed_and_ample
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.footprint import require_memory
from edft_jax.systems.crystal.basis.grids import PRODUCT_CUTOFF, default_grid
from edft_jax.systems.crystal.basis.plane_waves import Basis, make_basis
from edft_jax.systems.crystal.curvature.choice import choose_modes
from edft_jax.systems.crystal.curvature.long_waves import on_voxels
from edft_jax.systems.crystal.curvature.preconditioner import (
    FULL_SOFTENING,
    PlaneWavePreconditioner,
)
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.exact_exchange.energy import ExactExchange, make_meshes
from edft_jax.systems.crystal.layout import Layout
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.start.guess import make_guess
from edft_jax.systems.crystal.start.relatives import Relatives
from edft_jax.systems.crystal.start.stoner import make_stoner
from edft_jax.systems.crystal.terms.ewald import ewald_split
from edft_jax.systems.crystal.terms.term import build_parts

# The residual adds up the bands' errors in squares, so its default grows as √electrons.
TOLERANCE, LEAST_TOLERANCE = 6e-7, 2e-6


def make_problem(model: Model, discretisation: Discretisation) -> Problem:
    """Build the problem, with a recipe for its start."""
    relatives = Relatives(make_problem, model, discretisation) if discretisation.as_typed else None
    structure = replace(discretisation.structure, moments=model.structure.moments)
    model, electrons = replace(model, structure=structure), model.electrons
    cell, cutoff, bands = (
        structure.cell,
        discretisation.cutoff,
        band_count(model, discretisation.bands),
    )
    kpoints, group = discretisation.reduced()
    points = kpoints.irreducible(kpoints.change)
    tables = require_memory(
        model, cutoff, bands, discretisation.grid, len(points), not points.any()
    )
    basis = _basis(discretisation, points, kpoints.shares(), bands, model.spin)
    is_full = bands <= model.spin.components * electrons.total / 2
    if is_full and model.reservoir is not None:
        raise ValueError(f"fermi_level needs empty bands, and {bands} are all full; raise bands")

    @functools.cache
    def modes_in(stretch: float) -> np.ndarray:
        if is_full:  # Full bands screen nothing.
            return np.zeros((0, 1, 1, 1), complex)
        larger = replace(structure, cell=stretch * cell, positions=stretch * structure.positions)
        rows = model.spin.components * basis.used.sum(1).min()
        return choose_modes(larger, group, rows / bands, holes(model) > 0)

    augmented = augmented_atoms(model, discretisation, group)
    bands_in = partial(band_count, model, discretisation.bands)
    chunks = 0 if augmented is None else len(augmented.stars)
    sizes = bands_in, chunks, ewald_split(cell)[2]
    layout = Layout(
        np.float64(cutoff),
        cell,
        kpoints,
        structure.radii,
        np.float64(tables),
        needed_and_ample(basis, modes_in, cell, cutoff, *sizes),
        make_stoner(model, cutoff, kpoints) if model.is_spin_open and not is_full else None,
        discretisation.adds_bands,
        electrons.tetrahedra,
        relatives,
        model,
        discretisation,
        meshes := model.exact_exchange and make_meshes(model, discretisation, basis, group),
    )
    parts, geometry = build_parts(model, discretisation), model.deformation.of(structure)
    signed = electrons.tetrahedra is not None
    energy = CrystalEnergy(*geometry, parts, augmented, basis, group, layout, model.spin, signed)
    if meshes:
        energy = replace(
            energy, exchange=ExactExchange.build(model, discretisation, basis, meshes, augmented)
        )
    waves, kinetic = (
        on_voxels(modes_in(1.0), basis),
        basis.kinetic_energies(basis.wave_vectors(cell)),
    )
    softening = np.float64(FULL_SOFTENING if is_full else 1)
    return Problem(
        energy,
        make_guess(model, basis, cutoff, (*energy.rows, bands), has_long_waves=len(waves) > 0),
        electrons.counts,
        electrons.temperature,
        entropy=electrons.smearing,
        weights=energy.weights,
        preconditioner=PlaneWavePreconditioner(kinetic, waves, softening=softening),
        tolerance=default_tolerance(electrons.total),
        reservoir=model.reservoir,
    )


def default_tolerance(electrons: float) -> float:
    return max(TOLERANCE * math.sqrt(electrons), LEAST_TOLERANCE)


def _basis(
    own: Discretisation, points: np.ndarray, shares: np.ndarray, bands: int, spin: Spin
) -> Basis:
    cell, band_grid = own.structure.cell, own.grid
    if own.density_cutoff > PRODUCT_CUTOFF * own.cutoff:
        band_grid = tuple(map(min, own.grid, default_grid(cell, own.cutoff)))
    basis = make_basis(cell, own.cutoff, points, shares, own.grid, band_grid, spin)
    if bands > spin.components * (fewest := basis.used.sum(1).min()):
        raise ValueError(
            f"cutoff={own.cutoff:g} hartree gives {fewest} plane waves, too few for {bands} bands; "
            "raise the cutoff, or lower bands or the temperature"
        )
    return basis
