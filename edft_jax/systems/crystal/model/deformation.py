"""`crystal`'s `cell` and `positions`: a geometry other than the atoms' own, which may be traced."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from edft_jax.support import checks
from edft_jax.support.pytree import is_traced
from edft_jax.systems.crystal.model.lattice import EXACT
from edft_jax.systems.crystal.model.structure import Structure, from_atoms

# The radial tables and the Ewald sum hold while no length changes by more than this factor.
MOST_STRETCH = 1.25


@dataclass(frozen=True)
class Deformation:
    """From the structure that is set up, to the geometry that is solved."""

    stretch: Any = None  # For row vectors.
    positions: Any = None  # In place of those that follow the cell.
    is_exact: bool = False  # Whether the geometry must not be taken for a rounded one.

    @property
    def keeps_symmetry(self) -> bool:
        if self.positions is not None or is_traced(self.stretch):
            return False
        return (
            self.stretch is None or abs(self.stretch - self.stretch[0, 0] * np.eye(3)).max() < EXACT
        )

    def of(self, structure: Structure) -> tuple[Any, Any]:
        """Return the cell and the positions."""
        cell, positions = structure.cell, structure.positions
        if self.stretch is not None:
            cell, positions = cell @ self.stretch, positions @ self.stretch
        return cell, positions if self.positions is None else self.positions


def structure_and_deformation(
    atoms: Any, names: Sequence[str] | None, cell: Any, positions: Any
) -> tuple[Structure, Deformation]:
    """Take into the structure all that is known now, but for the cell."""
    stretch = None if cell is None else _stretch(from_atoms(atoms).cell, cell)
    if positions is None:
        return from_atoms(atoms, names), Deformation(stretch, is_exact=cell is not None)
    positions = checks.real_array("positions", positions)
    if positions.shape != (len(atoms), 3):
        raise ValueError(f"positions has shape {positions.shape}; pass ({len(atoms)}, 3)")
    if is_traced((stretch, positions)):
        return from_atoms(atoms, names), Deformation(stretch, positions, is_exact=True)
    unstretched = positions if stretch is None else positions @ np.linalg.inv(stretch)
    return from_atoms(atoms, names, unstretched), Deformation(stretch, is_exact=True)


def _stretch(own: np.ndarray, cell: Any) -> Any:
    """Refuse one that is too large. Under `jit` nothing can raise, so it is NaN there."""
    cell = checks.real_array("cell", cell)
    if cell.shape != (3, 3):
        raise ValueError(f"cell has shape {cell.shape}; pass three vectors as rows, in bohr")
    stretch = np.linalg.inv(own) @ cell
    value = jax.lax.stop_gradient(stretch) if is_traced(stretch) else stretch
    xp: Any = jnp if is_traced(value) else np
    is_small = abs(xp.log(xp.linalg.svdvals(value))).max() <= np.log(MOST_STRETCH)
    if is_traced(is_small):
        return stretch * jnp.where(is_small, 1, jnp.nan)
    if not is_small:
        raise ValueError(
            f"cell changes a length by a factor over {MOST_STRETCH}, too much for the plane waves "
            "of the atoms' cell. Is it in bohr? If so, give the atoms a nearer cell"
        )
    return stretch
