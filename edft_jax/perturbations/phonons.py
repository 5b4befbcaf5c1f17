"""Force constants for phonopy, from Hessian-vector products in a supercell."""

from typing import Any

import numpy as np

from edft_jax.perturbations.dielectric import Dielectric, dielectric
from edft_jax.perturbations.displacements import products
from edft_jax.perturbations.solving import require_room
from edft_jax.perturbations.supercell import in_supercell
from edft_jax.perturbations.unperturbed import Unperturbed
from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.support.units import ANGSTROM, EV
from edft_jax.systems.crystal.basis.discretisation import BAND_REACH
from edft_jax.systems.crystal.model.boundaries import Boundaries
from edft_jax.systems.crystal.model.supercell import cells_within
from edft_jax.systems.crystal.properties.state import GroundState
from edft_jax.systems.crystal.symmetry.group import atoms_at


def phonons(
    state: GroundState,
    supercell: Any = None,
    *,
    splitting: bool | Dielectric | None = None,
    progress: bool | None = None,
) -> Any:
    """Return a `phonopy.Phonopy` that has its force constants, in eV and Å.

    Args:
        state: A converged crystal. Its cell is phonopy's primitive one.
        supercell: Three repeats, or phonopy's `supercell_matrix`. The phonons are exact at the wave
            vectors that fit into it. By default it is 2 along each axis that has no vacuum. An
            axis that is not periodic is never repeated.
        splitting: Whether to add the macroscopic field that splits a polar insulator's longitudinal
            modes off; or the `dielectric` that gives it. By default, for a bulk insulator's
            supercell.
        progress: As in `minimize`.
    """
    unit = Unperturbed(state)
    boundaries = unit.model.structure.boundaries
    is_dense = unit.model.structure.extent(BAND_REACH).vacuum <= 0
    matrix = _matrix(1 + is_dense if supercell is None else supercell, boundaries)
    # Even with a single k-point, X has this many numbers.
    least = np.linalg.det(matrix) ** 2 * state.problem.shape[-2] * unit.bands
    require_room(least * np.dtype(float).itemsize, "at least")
    phonon, is_repeated = _phonopy(unit, matrix), (matrix != np.eye(3)).any()
    polar = _asked_for(splitting, unit, progress)
    crystal = Unperturbed(in_supercell(unit, matrix, progress)) if is_repeated else unit
    is_bulk = is_dense.all() and not _finite_axes(boundaries)
    if splitting is None and is_repeated and is_bulk and unit.has_gap and crystal.has_gap:
        polar = dielectric(state, progress=progress)
    if polar is not None:
        phonon.nac_params = polar.nac_params

    scaled = crystal.scaled_positions
    action = crystal.action.with_translations(scaled, cells_within(matrix) @ np.linalg.inv(matrix))
    moves = action.displacements(crystal.symmetry_saves_work)
    constants = action.force_constants(moves, products(crystal, moves, progress))
    order = atoms_at(scaled, phonon.supercell.scaled_positions)
    constants = (constants + constants.transpose(1, 0, 3, 2))[np.ix_(order, order)] / 2
    phonon.force_constants = np.ascontiguousarray(constants * ANGSTROM**2 / EV)
    if not boundaries.has_metal:  # An electrode pulls on the slab as a whole.
        phonon.symmetrize_force_constants(show_drift=False)
    return phonon


def _asked_for(splitting: Any, crystal: Unperturbed, progress: bool | None) -> Dielectric | None:
    if not isinstance(splitting, Dielectric | bool | np.bool_ | None):
        kind = type(splitting).__name__
        raise TypeError(f"splitting is a {kind}; pass True, False, or what dielectric returned")
    if not splitting:
        return None
    if _finite_axes((structure := crystal.model.structure).boundaries):
        raise ValueError("splitting is for a crystal that is periodic along all three axes")
    if not isinstance(splitting, Dielectric):
        return dielectric(crystal.state, progress=progress)
    if len(splitting.born_charges) != len(structure.species):
        raise ValueError("splitting has the Born charges of another crystal")
    return splitting


def _finite_axes(boundaries: Boundaries) -> list[int]:
    return [*boundaries.open_axes, *([boundaries.sawtooth.axis] if boundaries.sawtooth else [])]


def _matrix(supercell: Any, boundaries: Boundaries) -> np.ndarray:
    """Return the supercell's vectors as rows, scaled by the atoms' cell."""
    finite = _finite_axes(boundaries)
    if np.ndim(np.array(supercell, object)) != 2:
        return np.diag(
            np.where(np.isin(range(3), finite), 1, checks.three_counts("supercell", supercell))
        )
    matrix = checks.real_array("supercell", supercell).T
    if matrix.shape != (3, 3) or (matrix % 1).any() or np.linalg.det(matrix) < 0.5:
        raise ValueError(
            "supercell is three repeats, or 3 × 3 whole numbers of positive determinant"
        )
    if any((own[finite] != np.eye(3)[finite]).any() for own in (matrix, matrix.T)):
        raise ValueError("the supercell must keep each cell vector that is not periodic as it is")
    return matrix.astype(int)


def _phonopy(crystal: Unperturbed, matrix: np.ndarray) -> Any:
    structure = crystal.model.structure
    atoms = require("phonopy.structure.atoms").PhonopyAtoms(
        symbols=[structure.elements[kind] for kind in structure.species],
        cell=crystal.cell / ANGSTROM,
        scaled_positions=crystal.scaled_positions,
        masses=crystal.state.masses,
    )
    make = require("phonopy").Phonopy
    phonon = make(atoms, matrix.T, np.eye(3))
    # phonopy sees only the atoms, while moments, fields or orbitals may lower the symmetry.
    rotations = np.unique(crystal.action.rotations.round(3) + 0.0, axis=0)
    if len(phonon.primitive_symmetry.pointgroup_operations) > len(rotations):
        return make(atoms, matrix.T, np.eye(3), is_symmetry=False)
    return phonon
