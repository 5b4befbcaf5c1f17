"""What pw.x reports of one geometry, besides its levels."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from edft_jax.files.pw.structure import free_coordinates
from edft_jax.pw.boundaries import isolation
from edft_jax.pw.job import LEAST_CURVATURE
from edft_jax.pw.keywords import calculation
from edft_jax.pw.report import total_energy
from edft_jax.pw.standin.listing import Listing, solved_geometry
from edft_jax.systems.crystal.basis.spheres import Spheres
from edft_jax.systems.crystal.model.spin import charges, magnetization
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.properties.isolated import sawtooth_dipoles
from edft_jax.systems.crystal.properties.state import GroundState


class Magnetism(NamedTuple):
    total: Any  # Like each of the moments, a vector if they are non-collinear.
    absolute: float
    radii: np.ndarray  # Of each atom's sphere.
    charges: np.ndarray  # Within those.
    moments: np.ndarray


class Dipole(NamedTuple):
    """Across a sawtooth's planes, in the units that pw.x prints."""

    axis: int  # From 1.
    ions: float
    electrons: float
    field: float
    drop: float  # Of the potential.
    length: float


@dataclass(frozen=True, eq=False)
class Step:
    """In hartree and bohr. What was not found, or not asked for, is left out."""

    structure: Structure
    energy: float = 0.0
    smearing: float = 0.0  # −TS
    terms: dict[str, float] = field(default_factory=dict)
    iterations: int = 1
    error: float = 0.0  # A bound on that of the energy.
    converged: bool = False
    forces: np.ndarray | None = None
    free_forces: np.ndarray | None = None  # Zero where if_pos holds a coordinate.
    stress: np.ndarray | None = None  # With pw.x's sign, so that its mean is the pressure.
    magnetism: Magnetism | None = None
    dipole: Dipole | None = None
    shells: dict[int, np.ndarray] = field(default_factory=dict)  # Hubbard's, by atom.
    makov_payne: float | None = None
    charge: float | None = None  # If the Fermi level is held.

    @property
    def total_force(self) -> float:
        return 0.0 if self.free_forces is None else float(np.linalg.norm(self.free_forces))


def energy_error(residual: float) -> float:
    return residual**2 / LEAST_CURVATURE


def measure(listing: Listing, state: GroundState, iterations: int) -> Step:
    """Find what the input asks for. The listing may be that of an earlier geometry."""
    pw, result, energy = listing.job.pw, state.result, state.problem.energy
    cell, positions = solved_geometry(energy)
    structure, kind = replace(listing.structure, cell=cell, positions=positions), calculation(pw)
    found: dict[str, Any] = {
        "iterations": iterations,
        "error": energy_error(float(result.residual)),
    }
    if not result.converged:
        return Step(structure, state.free_energy, **found)
    if kind != "scf" or pw.flag("tprnfor", "control"):
        found |= {"forces": state.forces, "free_forces": state.forces * free_coordinates(pw)}
    if kind == "vc-relax" or pw.flag("tstress", "control"):
        found["stress"] = -state.stress
    found["shells"] = state.hubbard_occupations
    if isolation(pw) == "makov-payne":
        found["makov_payne"] = state.makov_payne
    if state.problem.reservoir is not None:
        found["charge"] = state.charge
    step = Step(
        structure,
        total_energy(state),
        0 - float(state.problem.temperature) * float(result.entropy),
        state.terms,
        converged=True,
        **found,
    )
    needs_density = listing.spin.is_magnetic or listing.job.keywords["sawtooth"]
    return with_density(step, listing, energy, state.density()) if needs_density else step


def with_density(step: Step, listing: Listing, energy: Any, density: np.ndarray) -> Step:
    """Add what follows from each spin's density, on a grid over the atoms' cell."""
    structure, sawtooth, grid = step.structure, listing.job.keywords["sawtooth"], density.shape[1:]
    if listing.spin.is_magnetic:
        spheres, voxel = Spheres.around(structure, grid), structure.volume / density[0].size
        points, weights = spheres.weights(structure.cell, structure.positions, grid)
        fields = voxel * density.reshape(len(density), -1)
        n, m = charges(fields).sum(0), magnetization(fields)
        inside = (np.sum(own[..., points] * weights, -1).T for own in (n, m))
        absolute = np.linalg.norm(np.atleast_2d(m), axis=0).sum()
        step = replace(step, magnetism=Magnetism(m.sum(-1), absolute, spheres.radii, *inside))
    if sawtooth and sawtooth["cancels_dipole"]:
        (ions, electrons), axis = sawtooth_dipoles(energy, density), sawtooth["axis"]
        own = 4 * np.pi * (ions - electrons) / structure.volume
        length = (1 - sawtooth["width"]) * float(np.linalg.norm(structure.cell[axis]))
        drop = 2 * (sawtooth["field"] - own) * length
        step = replace(step, dipole=Dipole(axis + 1, ions, electrons, own, drop, length))
    return step
