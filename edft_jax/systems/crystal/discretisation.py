"""Choose the k-points, and adjust them, the structure and the grid to the crystal's symmetry."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edft_jax.support import checks
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.keywords import checked_kpts, checked_shift
from edft_jax.systems.crystal.kpoints import KList, KMesh, KPoints, Sampling, mesh_for_spacing
from edft_jax.systems.crystal.structure import Structure
from edft_jax.systems.crystal.symmetrise import fit_grid, symmetrised, unrounded
from edft_jax.systems.crystal.symmetry import Symmetry, find_operations, reduce_mesh

# Per bohr, with 2π. This is 0.15 per Å, which high-throughput studies take for metals.
SPACING = 0.0794
# Bands have no dispersion across a vacuum that parts spheres of this many van der Waals radii.
BAND_REACH = 1.9
# In bohr. A structure this near to a symmetric one gets the same k-points, so that forces and
# stress pass smoothly through the symmetric one.
NEARLY_SYMMETRIC = 0.2


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A structure, with the k-points and the grid that sample it."""

    structure: Structure
    sampling: KPoints
    grid: Shape
    uses_group: Any  # A bool, or `Imposed`.
    offset: np.ndarray | None = None  # As in `Symmetry`.

    def reduced(self) -> tuple[KMesh, Symmetry | None]:
        return reduce_mesh(self.structure, self.sampling, self.grid, self.uses_group, self.offset)

    def with_whole_stars(self, tolerance: float = NEARLY_SYMMETRIC) -> "Discretisation":
        """Give a mesh the symmetry of the crystal, whose forces and stress would lack it too."""
        if not isinstance(mesh := self.sampling, Sampling) or not mesh.points().any():
            return self
        with contextlib.suppress(ValueError):  # spglib may fail at a loose tolerance.
            rotations = np.unique(find_operations(self.structure, tolerance)[0], axis=0)
            return replace(self, sampling=mesh.completed(rotations))
        return self

    def with_most_symmetry(
        self, tolerance: float, may_move: bool, may_refine: bool, may_offset: bool
    ) -> "Discretisation":
        """Fit the grid to the space group. With no tolerance, undo rounding if that saves work."""
        if tolerance:
            structures = [symmetrised(self.structure, tolerance)]
        elif len(self.sampling.points()) == 1:
            return self
        else:
            structures = [self.structure, *([unrounded(self.structure)] if may_move else [])]
        fits = {
            own: fit_grid(own, self.sampling, self.grid, may_refine, may_offset)
            for own in dict.fromkeys(structures)
        }
        structure, fit = min(fits.items(), key=lambda pair: pair[1].cost)
        return replace(self, structure=structure, grid=fit.grid, offset=fit.offset)


def choose_sampling(
    structure: Structure, kpts: Any, kshift: Any, kspacing: Any, change: np.ndarray
) -> KPoints:
    """Return the points that `crystal`'s keywords ask for. An open axis has just one."""
    if kpts is not None and kspacing is not None:
        raise ValueError("kpts and kspacing both choose the k-mesh; pass one of them")
    is_sampled = ~np.isin(range(3), structure.surroundings.open_axes)
    if kpts is None:
        is_sampled &= structure.extent(BAND_REACH).vacuum <= 0
        spacing = SPACING if kspacing is None else checks.positive("kspacing", kspacing)
        kpts = mesh_for_spacing(structure.cell, spacing)
    if isinstance(kpts := checked_kpts(kpts), KList):
        return replace(kpts, change=change)
    sizes = tuple(n if sampled else 1 for n, sampled in zip(kpts, is_sampled, strict=True))
    return Sampling(sizes, checked_shift(kshift) * is_sampled, change)
