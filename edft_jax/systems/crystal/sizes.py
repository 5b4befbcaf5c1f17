"""How many bands a crystal needs, and whether the job fits in memory."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from edft_jax.files.upf_augmentation import multipoles
from edft_jax.support import memory
from edft_jax.support.extras import require
from edft_jax.systems.crystal.basis import reciprocal
from edft_jax.systems.crystal.electrons import Counts
from edft_jax.systems.crystal.pseudopotentials.interface import F_SHELL, Pseudopotential
from edft_jax.systems.crystal.structure import Structure, reduction

# Empty bands besides the thermal ones: at least this share of the full ones, and this many more.
SPARE_SHARE, SPARE_BANDS = 0.1, 3
# Plane waves come in rows along a cell's longest axis, so a k-point of a slab can hold many more
# electrons than the mean: up to about this share of the row through the Fermi sphere's centre.
ROW_SHARE = 0.4
# Arrays that a solve, its start or its stress holds at the peak: orbitals, n×n matrices, the
# projectors' factors, and the overlap's matrices between projectors.
ORBITAL_COPIES, MATRIX_COPIES, FACTOR_COPIES, OVERLAP_COPIES = 16, 80, 4, 40
# With U, the atomic orbitals are stored whole: several copies of about nine for each atom.
HUBBARD_COLUMNS = 50
# And real grids: in any case, for each spin, and for each table of the augmentation charge.
GRIDS, GRIDS_PER_SPIN, GRIDS_PER_TABLE = 25, 30, 0.8
# Larger numbers are cut to this, which no memory holds, so that estimates do not overflow.
HUGE = 1e50


class AtLeast(int):
    """A band count that the user did not choose, and to which a solve may therefore add."""


def default_bands(
    structure: Structure, atoms: Sequence[Pseudopotential], counts: Counts, tail: float
) -> int:
    """Cover the majority spin, open d and f shells, and free electrons up to μ + tail."""
    filled = counts.total / 2
    fermi_energy = (6 * math.pi**2 * filled / structure.volume) ** (2 / 3) / 2
    thermal = filled * ((1 + min(tail / fermi_energy, HUGE)) ** 1.5 - 1)
    moment = structure.moments.sum() if counts.moment is None else counts.moment
    vectors = reciprocal(structure.cell)
    spacing = np.linalg.norm(reduction(vectors) @ vectors, axis=1).min()
    row = 2 * math.sqrt(2 * fermi_energy) / spacing
    spare = max(holes(atoms), abs(moment) / 2, SPARE_SHARE * filled, ROW_SHARE * row - SPARE_BANDS)
    return math.ceil(filled + spare + thermal) + SPARE_BANDS


def holes(atoms: Sequence[Pseudopotential]) -> float:
    """Count the empty bands of open d and f shells. They are narrow, so all lie near μ."""
    partly = [(ell, held) for atom in atoms for ell, held in enumerate(atom.shells) if ell >= 2]
    # An empty d shell makes wide bands, most of which lie well above μ.
    empty = [shell.momentum for atom in atoms for shell in atom.empty_shells]
    return 7 * empty.count(F_SHELL) + sum(-held % (4 * ell + 2) / 2 for ell, held in partly)


def memory_needed(
    structure: Structure,
    cutoff: float,
    grid: Sequence[int],
    kpoints: int,
    is_real: bool,
    bands: int,
    potentials: Sequence[Pseudopotential],
    has_u: bool,
) -> float:
    """Estimate the peak of a solve with its forces and stress, in bytes."""
    atoms, augmented = len(structure.species), np.array([own.is_augmented for own in potentials])
    by_species = np.array([sum(2 * ell + 1 for ell in own.projector_momenta) for own in potentials])
    k, n, points = (min(size, HUGE) for size in (kpoints, bands, math.prod(grid)))
    plane_waves = structure.volume * (2 * min(cutoff, HUGE)) ** 1.5 / (6 * math.pi**2)
    columns = ORBITAL_COPIES * structure.spins * n + HUBBARD_COLUMNS * has_u * atoms
    overlapping = float((by_species * augmented)[structure.species].sum())
    matrices = MATRIX_COPIES * structure.spins * n**2 + OVERLAP_COPIES * overlapping**2
    orbitals = (8 if is_real else 16) * k * (plane_waves * columns + matrices)
    factors = 8 * FACTOR_COPIES * k * plane_waves * (float(by_species.sum()) + 2 * atoms)
    tables = sum(_charge_functions(kind) for kind in potentials if kind.is_augmented)
    tables += 2 * int(augmented[structure.species].sum())
    grids = GRIDS + GRIDS_PER_SPIN * structure.spins + GRIDS_PER_TABLE * tables
    return orbitals + factors + 8 * grids * points


def _charge_functions(potential: Pseudopotential) -> int:
    pairs = itertools.combinations_with_replacement(potential.projector_momenta, 2)
    return sum(len(multipoles(*pair)) for pair in pairs)


def require_memory(needed: float, atoms: int, cutoff: float, bands: int, least: bool) -> None:
    """Refuse a job that cannot fit even on all devices."""
    in_ev = cutoff * require("ase.units").Hartree
    remedy = (
        f"The cutoff is {cutoff:g} hartree ({in_ev:,.6g} eV): was it meant in eV? "
        f"There are {min(bands, HUGE):,.9g} bands for {atoms:,} atoms: was the temperature meant "
        "in kelvin? If neither, lower cutoff, kpts, fft_grid or bands, or take fewer atoms"
    )
    memory.require(needed, remedy, about="at least" if least else "about")
