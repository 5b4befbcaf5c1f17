"""The ways in which a relaxation may change the cell, under the names of pw.x's `cell_dofree`."""

from typing import Any

import numpy as np
from ase.filters import UnitCellFilter
from scipy.linalg import null_space

from edft_jax.files.pw.lattice import cells_of_its_kind

AXES = np.eye(3, dtype=bool)
# The components that may change, with a row for each cell vector.
COMPONENTS = {
    **{name: ~np.diag(own) for name, own in zip("abc", AXES, strict=True)},
    **{f"fix{name}": ~own[:, None] for name, own in zip("abc", AXES, strict=True)},
    **{
        axes: np.diag([axis in axes for axis in "xyz"])
        for axes in ("x", "y", "z", "xy", "xz", "yz", "xyz")
    },
    **dict.fromkeys(("2dxy", "2dshape"), np.outer(~AXES[2], ~AXES[2])),
    **{
        f"epitaxial_{pair}": own[:, None]
        for pair, own in zip(("bc", "ac", "ab"), AXES, strict=True)
    },
}
STRAINS = "all", "default", "shape", "volume"
# These keep the size of the cell along its first so many axes.
CONSTANT_SIZE = {"shape": 3, "2dshape": 2}
# Directions that differ by less than this are the same but for the digits of a typed cell.
SAME_DIRECTION = 1e-6


class CellFilter(UnitCellFilter):
    """Lets an ASE optimiser move the atoms and the cell, within some freedom.

    The deformation gradient stays in a linear space, and perhaps keeps its determinant.

    Args:
        atoms: With a calculator.
        cell_dofree: "all", "shape", "volume", "2Dxy", or any other value that pw.x takes.
        pressure: In eV per Å³.
        ibrav: pw.x's number for the lattice, whose kind "ibrav" keeps.
    """

    def __init__(
        self, atoms: Any, cell_dofree: str = "all", pressure: float = 0.0, ibrav: int | None = None
    ) -> None:
        if ibrav is None and cell_dofree.lower().startswith("ibrav"):
            raise ValueError(f"{cell_dofree=} keeps the kind of a lattice; pass its ibrav too")
        super().__init__(atoms, scalar_pressure=pressure)
        self.space, sized_axes = _allowed_changes(atoms, cell_dofree.lower(), ibrav or 0)
        self.sized = slice(sized_axes)

    def get_forces(self, **keywords: Any) -> np.ndarray:
        forces, space = super().get_forces(**keywords), self.space
        growth = np.zeros((3, 3))
        growth[self.sized, self.sized] = np.linalg.inv(self.deform_grad()[self.sized, self.sized]).T
        space = space @ null_space(growth.reshape(1, 9) @ space)
        forces[-3:] = (space @ space.T @ forces[-3:].ravel()).reshape(3, 3)
        self.stress = -forces[-3:] * self.cell_factor / self.atoms.get_volume()
        return forces

    def set_positions(self, new: np.ndarray, **keywords: Any) -> None:  # type: ignore[override]
        new = new.copy()
        if len(block := new[-3:][self.sized, self.sized]):
            block /= np.linalg.det(block / self.cell_factor) ** (1 / len(block))
        super().set_positions(new, **keywords)


def _allowed_changes(atoms: Any, freedom: str, ibrav: int) -> tuple[np.ndarray, int]:
    """Return a basis of the deformations, and along how many axes they keep the cell's size."""
    keeps_lattice = freedom.partition("+")[0] == "ibrav"
    option = (freedom.partition("+")[2] or "all") if keeps_lattice else freedom
    if option not in (*STRAINS, *COMPONENTS):
        raise ValueError(
            f"cell_dofree = {freedom!r} is unknown; write ibrav, or one of "
            f"{', '.join([*STRAINS, *COMPONENTS])}, which may follow 'ibrav+'"
        )
    units, spaces = np.eye(9).reshape(9, 3, 3), []
    if keeps_lattice and ibrav:
        spaces.append(np.linalg.solve(atoms.cell.array, cells_of_its_kind(ibrav)).mT)
    if option in COMPONENTS:
        spaces.append(np.linalg.solve(atoms.cell.array, units * COMPONENTS[option]).mT)
    elif option == "volume":
        spaces.append(np.eye(3))
    elif not spaces:  # Pure strains, so that the cell does not turn.
        spaces.append(units + units.mT)
    excluded = [null_space(own.reshape(-1, 9), SAME_DIRECTION) for own in spaces]
    space = null_space(np.hstack([np.zeros((9, 1)), *excluded]).T, SAME_DIRECTION)
    changes = atoms.cell.array @ space.T.reshape(-1, 3, 3).mT
    out_of_plane = abs(changes * ~COMPONENTS["2dxy"]).max(initial=0)
    if atoms.pbc.tolist() == [True, True, False] and out_of_plane > SAME_DIRECTION:
        raise ValueError(
            f"cell_dofree = {freedom!r} would move an isolated sheet's vacuum; use '2Dxy'"
        )
    if not space.size:
        raise ValueError(f"cell_dofree = {freedom!r} leaves this cell no freedom; use 'relax'")
    return space, CONSTANT_SIZE.get(option, 0)
