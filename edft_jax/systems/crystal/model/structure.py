"""Atoms in a periodic cell, checked and in bohr."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edft_jax.files.text import FILE_PRECISION
from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.systems.crystal.model.bonds import Bonds
from edft_jax.systems.crystal.model.boundaries import PERIODIC, Boundaries
from edft_jax.systems.crystal.model.lattice import NEIGHBOUR_CELLS, reduction
from edft_jax.systems.crystal.model.vacuum import Extent, atomic_radii, extent

# In bohr. The shortest bond, in H₂, is 1.4.
CLOSEST_APPROACH = 0.4
# No more atoms than this fit that near one atom without overlapping each other.
MOST_NEIGHBOURS = 128
# The search for overlaps takes this many at a time, which bounds its memory.
ATOMS_AT_ONCE = 256
# A cell is singular if its volume is below this share of the product of its lengths.
SINGULAR = 1e-8
# Vectors of one length differ in it after about this many decimals, once they are typed.
MOMENT_DECIMALS = 4


@dataclass(frozen=True, eq=False)
class Structure:
    """Atom a is of the species `names[species[a]]`, which is the element `elements[species[a]]`."""

    cell: np.ndarray
    positions: np.ndarray
    species: np.ndarray
    names: tuple[str, ...]
    elements: tuple[str, ...]
    moments: np.ndarray  # To start from. Vectors ask for spinors.
    boundaries: Boundaries = PERIODIC
    bonds: Bonds | None = None
    spin_orbit: bool = False
    held_vectors: tuple[np.ndarray, ...] = ()  # Like the moments, a symmetry must keep these.
    pattern: np.ndarray | None = None  # And this polar vector at each atom, of a perturbation.

    @property
    def has_spinors(self) -> bool:
        return self.moments.ndim > 1

    @property
    def spin_vectors(self) -> np.ndarray:
        """`(atoms, vectors, 3)`: the moments, and whatever else gives spin a direction."""
        return np.stack([self.moments, *self.held_vectors], 1)

    def without_directions(self) -> "Structure":
        """Return it with only the sizes of non-collinear moments."""
        if not self.has_spinors:
            return self
        sizes = np.linalg.norm(self.moments, axis=1).round(MOMENT_DECIMALS)
        return replace(self, moments=sizes, spin_orbit=False, held_vectors=())

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @property
    def scaled_positions(self) -> np.ndarray:
        return self.positions @ np.linalg.inv(self.cell)

    @property
    def members(self) -> np.ndarray:
        """`(species, atoms)`: 1 where the atom is of the species."""
        return np.equal.outer(range(len(self.names)), self.species).astype(float)

    @property
    def radii(self) -> np.ndarray:
        """Each atom's van der Waals radius."""
        return atomic_radii(self.elements)[self.species]

    def extent(self, radii_factor: float = 1.0) -> Extent:
        """Return where the atoms lie along each cell vector, and the vacuum that is left."""
        return extent(self.cell, self.positions, radii_factor * self.radii)


def from_atoms(atoms: Any, names: Sequence[str] | None = None, positions: Any = None) -> Structure:
    """Check an `ase.Atoms`. Each atom's species may be named, and its position given in bohr."""
    bohr = require("ase.units").Bohr
    if not isinstance(atoms, require("ase").Atoms):
        raise TypeError(f"atoms is a {type(atoms).__name__}; pass an ase.Atoms (see ase.io.read)")
    if not len(atoms):
        raise ValueError("the structure has no atoms")
    cell = checks.real_array("the cell", atoms.cell.array / bohr)
    if not cell.any():
        raise ValueError(
            "the structure has no cell; set atoms.cell, or box a molecule with "
            "atoms.center(vacuum=5)"
        )
    if abs(np.linalg.det(cell)) <= SINGULAR * np.linalg.norm(cell, axis=1).prod():
        raise ValueError("the cell is singular; it needs three independent vectors, even in a slab")
    _require_whole_atoms(atoms)
    moments = checks.real_array("the initial moments", atoms.get_initial_magnetic_moments())
    if moments.shape[1:] not in ((), (3,)):
        raise ValueError(f"the initial moments have shape {moments.shape}; give numbers or vectors")
    positions = atoms.positions / bohr if positions is None else positions
    positions = checks.real_array("positions", positions)
    boundaries = Boundaries(open_axes=tuple(np.flatnonzero(~atoms.pbc).tolist()))
    structure = Structure(cell, positions, *_species(atoms, names), moments, boundaries)
    _require_distance(structure)
    _require_vacuum(structure)
    return structure


def _species(
    atoms: Any, names: Sequence[str] | None
) -> tuple[np.ndarray, tuple[str, ...], tuple[str, ...]]:
    symbols = np.array(atoms.get_chemical_symbols())
    if names is not None and len(names) != len(atoms):
        raise ValueError(f"species has {len(names)} names; pass one for each of {len(atoms)} atoms")
    distinct, first, species = np.unique(names or symbols, return_index=True, return_inverse=True)
    if (mixed := species[symbols[first][species] != symbols]).size:
        raise ValueError(f"the species {distinct[mixed[0]]} has atoms of several elements")
    return species, tuple(distinct.tolist()), tuple(symbols[first].tolist())


def _require_whole_atoms(atoms: Any) -> None:
    sites = atoms.info.get("occupancy")
    for site in sites.values() if isinstance(sites, dict) else ():
        # In a CIF, "." and "?" stand for the default, which is 1.
        shares = {symbol: 1 if share in (".", "?") else share for symbol, share in site.items()}
        if len(shares) > 1 or not np.allclose(list(shares.values()), 1, atol=FILE_PRECISION):
            raise ValueError(f"a site is partly occupied, {site}; build an ordered supercell")
    shares = atoms.arrays.get("occupancy", 1)
    if not np.allclose(shares, 1, atol=FILE_PRECISION):
        raise ValueError("some sites are partly occupied; build an ordered supercell")


def _require_vacuum(structure: Structure) -> None:
    open_axes = structure.boundaries.open_axes
    if crowded := [str(axis + 1) for axis in open_axes if structure.extent().vacuum[axis] <= 0]:
        raise ValueError(
            f"the structure is not periodic along cell vector {' and '.join(crowded)}, but has no "
            "vacuum there; add some, or make it periodic (atoms.pbc = True, or --pbc T T T)"
        )


def _require_distance(structure: Structure) -> None:
    cell = reduction(structure.cell) @ structure.cell
    if (shortest := np.linalg.norm(cell, axis=1).min()) < CLOSEST_APPROACH:
        raise ValueError(
            f"atoms overlap their own images: the cell repeats after {shortest:.2g} bohr, so it "
            "is nearly singular or in the wrong unit"
        )
    scaled = structure.positions @ np.linalg.inv(cell)
    for a, b in _candidate_pairs(cell, scaled):
        offsets = scaled[b] - scaled[a]
        images = (offsets - offsets.round())[:, None] + NEIGHBOUR_CELLS
        distances = np.linalg.norm(images @ cell, axis=-1).min(1)
        if distances.min() < CLOSEST_APPROACH:
            first, second = sorted(pair[distances.argmin()] for pair in (a, b))
            raise ValueError(
                f"atoms {first} and {second} (counting from 0) overlap: they are "
                f"{distances.min():.2g} bohr apart, periodic images included; remove or move one"
            )


def _candidate_pairs(cell: np.ndarray, scaled: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield pairs that are close across all three families of lattice planes, a batch at a time."""
    from scipy.spatial import KDTree  # Slow to import, and needed by crystals alone.

    spacings = 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)
    heights = scaled % 1 * spacings % spacings
    tree = KDTree(heights, boxsize=spacings)
    for first in range(0, len(scaled), ATOMS_AT_ONCE):
        batch = heights[first : first + ATOMS_AT_ONCE]
        gaps, others = tree.query(
            batch, MOST_NEIGHBOURS, p=np.inf, distance_upper_bound=CLOSEST_APPROACH
        )
        a, rank = np.nonzero(np.isfinite(gaps) & (others != first + np.arange(len(batch))[:, None]))
        if len(a):
            yield first + a, others[a, rank]
