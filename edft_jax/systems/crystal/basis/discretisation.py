"""How a model is sampled: its cutoffs, bands, k-points and grid, adjusted to its symmetry."""

import contextlib
import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace

import numpy as np

from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis import kpoints
from edft_jax.systems.crystal.basis.band_count import band_count
from edft_jax.systems.crystal.basis.density_waves import DensityWaves
from edft_jax.systems.crystal.basis.footprint import require_memory
from edft_jax.systems.crystal.basis.grids import PRODUCT_CUTOFF, default_grid, spanned_grid
from edft_jax.systems.crystal.basis.kpoints import KPoints
from edft_jax.systems.crystal.basis.tetrahedra import TETRAHEDRA
from edft_jax.systems.crystal.model.boundaries import PERIODIC
from edft_jax.systems.crystal.model.lattice import SHELL_DECIMALS, TIE_BREAK, unskewing
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.pseudopotentials.interface import Augmentation
from edft_jax.systems.crystal.symmetry.group import Symmetry, find_operations, reduce_mesh
from edft_jax.systems.crystal.symmetry.symmetrise import ROUNDING, fit_grid, symmetrised, unrounded

# Augmentation charges are harder than products of orbitals. SSSP advises this for most files.
AUGMENTED_CUTOFF = 8
# Per bohr, with 2π. This is 0.15 per Å, which high-throughput studies take for metals.
SPACING = 0.0794
# Bands have no dispersion across a vacuum that parts spheres of this many van der Waals radii.
BAND_REACH = 1.9
# In bohr. A structure this near to a symmetric one gets the same k-points, so that forces and
# stress pass smoothly through the symmetric one.
NEARLY_SYMMETRIC = 0.2
# With time reversal, no space group merges more k-points than this.
LARGEST_STAR = 48


@dataclass(frozen=True, eq=False)
class Discretisation:
    # The model's, perhaps in a less skewed cell and made symmetric. Its moments only choose the
    # space group.
    structure: Structure
    cutoff: float
    density_cutoff: float
    bands: int | None  # None for the default.
    adds_bands: bool
    kpoints: KPoints
    grid: Shape
    symmetry: bool | str  # Whether to use the space group, or "always".
    offset: np.ndarray | None = None  # As in `Symmetry`.
    as_typed: "Discretisation | None" = None  # Before it was adjusted to the symmetry.

    @property
    def density_waves(self) -> DensityWaves:
        return DensityWaves(self.structure.cell, np.float64(self.density_cutoff))

    def augmentations(self, model: Model) -> dict[int, Augmentation]:
        """Return those of the ultrasoft and PAW species, in the order of their occupancies."""
        found = (own.augmentation(self.cutoff, self.density_cutoff) for own in model.potentials)
        return {kind: own for kind, own in enumerate(found) if own is not None}

    def reduced(self) -> tuple[KPoints, Symmetry | None]:
        return reduce_mesh(self.structure, self.kpoints, self.grid, self.symmetry, self.offset)


def discretise(model: Model, given: SimpleNamespace) -> Discretisation:
    """Settle all that `crystal`'s checked keywords leave open."""
    cutoff, density_cutoff = _cutoffs(model, given)
    change = _unskewing(model, given)
    structure = replace(model.structure, cell=change @ model.structure.cell)
    asked = given.bands if given.occupations is None else _pinned_bands(given)
    guard = partial(require_memory, model, cutoff, band_count(model, asked), least=True)
    # Even choosing the grid, and then listing the points, takes long if either is absurdly large.
    guard((1, 1, 1), 1, is_real=True)
    grid = given.fft_grid or default_grid(structure.cell, density_cutoff / PRODUCT_CUTOFF)
    spanned = spanned_grid(structure.cell, density_cutoff / PRODUCT_CUTOFF)
    if aliases := np.less(grid, spanned).any():
        warnings.warn(f"fft_grid={grid} aliases the density, which spans {spanned}", stacklevel=4)
    if is_listed := isinstance(given.kpts, np.ndarray):
        points = kpoints.listed(_rows(model.structure, given), model.spin, change)
    else:
        sizes, shift = _mesh(model.structure, given)
        guard(grid, -(-math.prod(sizes) // LARGEST_STAR), math.prod(sizes) <= LARGEST_STAR)
        points = kpoints.mesh(sizes, shift, model.spin, change)

    slack = given.symmetry if isinstance(given.symmetry, float) else 0.0
    if slack and not model.deformation.keeps_symmetry:
        message = f"symmetry={slack} has no effect with a strained cell or traced positions"
        warnings.warn(message, stacklevel=4)
    is_symmetric = bool(given.symmetry) and all(term.keeps_symmetry for term in model.terms)
    uses_group = (
        is_symmetric and model.deformation.keeps_symmetry and (bool(slack) or given.symmetry)
    )
    adds_bands = asked is None or (given.add_bands and given.occupations is None)
    chosen = typed = Discretisation(
        structure, cutoff, density_cutoff, asked, adds_bands, points, grid, uses_group
    )
    # Energies of moments that point different ways are compared, so they need one mesh and grid.
    chosen = replace(chosen, structure=(unturned := structure.without_directions()))
    if is_symmetric and not model.electrons.tetrahedra:
        # A mesh of our own choice is too fine for its asymmetry to show, and a list is meant so.
        is_exact = given.kpts is None or is_listed
        tolerance = max(slack, ROUNDING) if is_exact else NEARLY_SYMMETRIC
        chosen = _with_whole_stars(chosen, tolerance, model)
    if uses_group and (slack or len(chosen.kpoints.points) > 1):
        candidates = _candidates(unturned, slack, model.deformation.is_exact)
        chosen = _with_most_symmetry(chosen, candidates, given.fft_grid is None, not aliases)
    if structure.has_spinors:
        mended = {name: getattr(chosen.structure, name) for name in ("cell", "positions")}
        chosen = replace(chosen, structure=replace(structure, **mended))
    return replace(chosen, as_typed=typed)


def exchangeable_grid(model: Model, given: SimpleNamespace) -> Shape | None:
    """Return the default grid, if giving a finer one in its place would change nothing else."""
    is_skewed = (_unskewing(model, given) != np.eye(3)).any()
    if given.fft_grid or is_skewed or isinstance(given.symmetry, float):
        return None
    return default_grid(model.structure.cell, _cutoffs(model, given)[1] / PRODUCT_CUTOFF)


def _cutoffs(model: Model, given: SimpleNamespace) -> tuple[float, float]:
    cutoff = given.cutoff
    if isinstance(cutoff, str):
        for element, potential in zip(model.structure.elements, model.potentials, strict=True):
            if cutoff not in potential.cutoffs:
                raise ValueError(
                    f"the cutoff {cutoff!r} is one that PseudoDojo recommends, and {element}'s "
                    "pseudopotential is not from it; give a number, or the pseudopotential dojo-pbe"
                )
        cutoff = max(potential.cutoffs[cutoff] for potential in model.potentials)
    if given.density_cutoff is None:
        is_augmented = any(potential.is_augmented for potential in model.potentials)
        return cutoff, cutoff * (AUGMENTED_CUTOFF if is_augmented else PRODUCT_CUTOFF)
    if (ratio := given.density_cutoff / cutoff) < PRODUCT_CUTOFF * (1 - TIE_BREAK):
        raise ValueError(
            f"density_cutoff is {ratio:.3g} times cutoff; it must be at least {PRODUCT_CUTOFF} "
            "times, to hold the products of orbitals"
        )
    # A change of units must not make four times the cutoff ask for a second grid.
    return cutoff, cutoff * max(round(ratio, SHELL_DECIMALS), PRODUCT_CUTOFF)


def _unskewing(model: Model, given: SimpleNamespace) -> np.ndarray:
    structure = model.structure
    may_unskew = given.fft_grid is None and structure.boundaries == PERIODIC
    # Bonds, tetrahedra and the q-mesh of exchange are counted in the vectors that were given.
    may_unskew &= structure.bonds is None and given.smearing not in TETRAHEDRA
    may_unskew &= model.exact_exchange is None
    return unskewing(structure.cell) if may_unskew else np.eye(3)


def _pinned_bands(given: SimpleNamespace) -> int:
    if given.bands not in (None, count := given.occupations.shape[1]):
        raise ValueError(f"bands={given.bands}, but there are {count} occupations; leave bands out")
    return count


def _rows(structure: Structure, given: SimpleNamespace) -> np.ndarray:
    """Return the listed points and weights. Along an open axis, nothing depends on k."""
    if given.kshift.any():
        raise ValueError("kshift offsets a mesh; with listed kpts, leave it out")
    return given.kpts * ~np.isin(range(4), structure.boundaries.open_axes)


def _mesh(structure: Structure, given: SimpleNamespace) -> tuple[Shape, np.ndarray]:
    """Return its size and shift. An open axis has just one point."""
    is_sampled, sizes = ~np.isin(range(3), structure.boundaries.open_axes), given.kpts
    if sizes is None:
        is_sampled &= structure.extent(BAND_REACH).vacuum <= 0
        sizes = kpoints.mesh_for_spacing(structure.cell, given.kspacing or SPACING)
    sizes = tuple(n if sampled else 1 for n, sampled in zip(sizes, is_sampled, strict=True))
    return sizes, given.kshift * is_sampled


def _with_whole_stars(own: Discretisation, tolerance: float, model: Model) -> Discretisation:
    """Give the k-points the symmetry of the crystal, whose forces and stress would lack it too."""
    if own.kpoints.points.any():
        with contextlib.suppress(ValueError):  # spglib may fail at a loose tolerance.
            rotations = np.unique(find_operations(own.structure, tolerance)[0], axis=0)
            if model.exact_exchange is not None and own.kpoints.sizes.all():
                # Exchange joins k to k − q, so the images must be whole meshes with the same steps.
                steps = kpoints.mesh(own.kpoints.sizes, 0, model.spin, own.kpoints.change)
                rotations = rotations[steps.merged(rotations)[1]]
            return replace(own, kpoints=own.kpoints.with_whole_stars(rotations))
    return own


def _candidates(structure: Structure, tolerance: float, is_exact: bool) -> list[Structure]:
    """List the structures that may be solved in place of this one."""
    if tolerance:
        return [symmetrised(structure, tolerance)]
    return [structure] if is_exact else list(dict.fromkeys([structure, unrounded(structure)]))


def _with_most_symmetry(
    own: Discretisation, candidates: list[Structure], may_refine: bool, may_offset: bool
) -> Discretisation:
    """Take the structure and the grid that leave the least work."""
    fits = {one: fit_grid(one, own.kpoints, own.grid, may_refine, may_offset) for one in candidates}
    structure, fit = min(fits.items(), key=lambda pair: pair[1].cost)
    return replace(own, structure=structure, grid=fit.grid, offset=fit.offset)
