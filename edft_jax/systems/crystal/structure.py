"""Atoms in a periodic cell, checked and in bohr."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edft_jax.files.text import FILE_PRECISION
from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.systems.crystal.surroundings import SURROUNDINGS, Surroundings
from edft_jax.systems.crystal.vacuum import Extent, atomic_radii, extent

# In bohr. The shortest bond, in H₂, is 1.4.
CLOSEST_APPROACH = 0.4
# No more atoms than this fit that near one atom without overlapping each other.
MOST_NEIGHBOURS = 128
# The search for overlaps takes this many at a time, which bounds its memory.
ATOMS_AT_ONCE = 256
# A cell is singular if its volume is below this share of the product of its lengths.
SINGULAR = 1e-8
# A skewed cell is exchanged for one whose grid has less than this share of the points.
WORTH_UNSKEWING = 0.8
PERIODIC = Surroundings()
NEIGHBOUR_CELLS = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=3)))


@dataclass(frozen=True)
class Label:
    """Some of an element's atoms. As a key, it gives them their own pseudopotential or U."""

    name: str
    element: str
    atoms: tuple[int, ...]
    # The shell for U, if not the open one: its l, and its place among the bound shells of that l.
    shell: tuple[int, int] | None = None
    # Eigenvalues of that shell's occupation matrix to start from: (spin, rank from the lowest, n).
    starting_eigenvalues: tuple[tuple[int, int, float], ...] = ()
    starting_electrons: float = -1  # In that shell. If negative, the free atom's.

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class Structure:
    """The rows of `cell` are its vectors. Atom a is the element `elements[species[a]]`."""

    cell: np.ndarray
    positions: np.ndarray
    elements: tuple[str, ...]
    species: np.ndarray
    moments: np.ndarray
    has_fixed_moment: bool = False
    labels: tuple[Label, ...] = ()  # One for each species, or none.
    surroundings: Surroundings = PERIODIC

    @property
    def keys(self) -> tuple[str | Label, ...]:
        """What each species goes by in a dict of settings."""
        return self.labels or self.elements

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @property
    def members(self) -> np.ndarray:
        """`(species, atoms)`: 1 where the atom is of the species."""
        return np.equal.outer(range(len(self.elements)), self.species).astype(float)

    @property
    def spins(self) -> int:
        return 2 if self.has_fixed_moment or self.moments.any() else 1

    @property
    def radii(self) -> np.ndarray:
        """Each atom's van der Waals radius."""
        return atomic_radii(self.elements)[self.species]

    def extent(self, radii_factor: float = 1.0) -> Extent:
        """Return where the atoms lie along each cell vector, and the vacuum that is left."""
        return extent(self.cell, self.positions, radii_factor * self.radii)

    def spin_shares(self, polarisation: np.ndarray) -> np.ndarray:
        """Return each spin's share of some atoms' electrons, `(spins, atoms)`."""
        zeta = polarisation.clip(-1, 1)
        return np.array([1 + zeta, 1 - zeta][: self.spins]) / self.spins


def from_atoms(atoms: Any, positions: Any = None) -> Structure:
    """Check an `ase.Atoms`. `positions`, in bohr, replace its own."""
    ase = require("ase")
    bohr = require("ase.units").Bohr
    if not isinstance(atoms, ase.Atoms):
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
    if moments.ndim > 1:
        raise ValueError("non-collinear moments are not offered; give each atom one number")
    positions = atoms.positions / bohr if positions is None else positions
    positions = checks.real_array("positions", positions)
    elements, species = np.unique(atoms.get_chemical_symbols(), return_inverse=True)
    structure = Structure(cell, positions, tuple(elements.tolist()), species, moments)
    _require_distance(structure)
    open_axes = tuple(np.flatnonzero(~atoms.pbc).tolist())
    _require_vacuum(structure, open_axes)
    surroundings = replace(atoms.info.get(SURROUNDINGS, PERIODIC), open_axes=open_axes)
    return replace(structure, surroundings=surroundings)


def with_labels(structure: Structure, settings: Any) -> Structure:
    """Make a species of each `Label` among the keys of a dict. They must cover all the atoms."""
    keys = settings if isinstance(settings, Mapping) else ()
    if not (labels := tuple(key for key in keys if isinstance(key, Label))):
        return structure
    kinds = {atom: kind for kind, label in enumerate(labels) for atom in label.atoms}
    species = np.array([kinds[atom] for atom in range(len(structure.species))])
    elements = tuple(label.element for label in labels)
    return replace(structure, elements=elements, species=species, labels=labels)


def require_species(name: str, settings: Mapping[Any, Any]) -> None:
    """Refuse a key that is no element."""
    for key in settings.keys() - set(require("ase.data").chemical_symbols):
        if not isinstance(key, Label):
            raise ValueError(f"{name} has the key {key!r}; use element symbols such as 'Fe'")


def reduction(cell: np.ndarray) -> np.ndarray:
    """Return the integer matrix M for which M @ cell spans the lattice with shortest vectors."""
    return require("ase.geometry").minkowski_reduce(cell)[1].astype(float)


def unskewing(cell: np.ndarray) -> np.ndarray:
    """Return the reduction if skew would waste a fifth of a grid, and else the identity."""
    matrix = reduction(cell)
    reduced, given = np.linalg.norm([matrix @ cell, cell], axis=-1).prod(-1)
    return matrix if reduced < WORTH_UNSKEWING * given else np.eye(3)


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


def _require_vacuum(structure: Structure, open_axes: tuple[int, ...]) -> None:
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
