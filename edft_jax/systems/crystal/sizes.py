"""How many bands a crystal needs, and whether the job fits in memory."""

import math
from collections.abc import Sequence

from edft_jax.support import memory
from edft_jax.support.extras import require
from edft_jax.systems.crystal.electrons import Counts
from edft_jax.systems.crystal.pseudopotentials.interface import Pseudopotential
from edft_jax.systems.crystal.structure import Structure

# Occupations fall below 1e-6 this many k_B T above the Fermi level.
TAILS = {"fermi-dirac": 14.0, "gaussian": 3.5, "cold": 3.5, "methfessel-paxton": 3.8}
# Empty bands besides the thermal ones: at least this share of the full ones, and this many more.
SPARE_SHARE, SPARE_BANDS = 0.1, 3
# Arrays that a solve holds at its peak: orbitals, n×n matrices, projectors and real grids.
ORBITAL_COPIES, MATRIX_COPIES, PROJECTOR_COPIES, GRID_COPIES = 17, 80, 6, 60
# Larger numbers are cut to this, which no memory holds, so that estimates do not overflow.
HUGE = 1e50


def default_bands(
    structure: Structure, atoms: Sequence[Pseudopotential], counts: Counts, tail: float
) -> int:
    """Cover the majority spin, open d and f shells, and free electrons up to μ + tail."""
    filled = counts.total / 2
    fermi_energy = (6 * math.pi**2 * filled / structure.volume) ** (2 / 3) / 2
    thermal = filled * ((1 + min(tail / fermi_energy, HUGE)) ** 1.5 - 1)
    moment = structure.moments.sum() if counts.moment is None else counts.moment
    spare = max(holes(atoms), abs(moment) / 2, SPARE_SHARE * filled)
    return math.ceil(filled + spare + thermal) + SPARE_BANDS


def holes(atoms: Sequence[Pseudopotential]) -> float:
    """Count the empty bands of open d and f shells. They are narrow, so all lie near μ."""
    partly = [(ell, held) for atom in atoms for ell, held in enumerate(atom.shells) if ell >= 2]
    empty = sum(2 * shell.momentum + 1 for atom in atoms for shell in atom.empty_shells)
    return empty + sum(-held % (4 * ell + 2) / 2 for ell, held in partly)


def memory_needed(
    structure: Structure,
    cutoff: float,
    grid: Sequence[int],
    kpoints: int,
    is_real: bool,
    bands: int,
    projectors: int,
) -> float:
    """Estimate a solve's peak in bytes."""
    k, n, points = (min(size, HUGE) for size in (kpoints, bands, math.prod(grid)))
    plane_waves = structure.volume * (2 * min(cutoff, HUGE)) ** 1.5 / (6 * math.pi**2)
    columns = ORBITAL_COPIES * structure.spins * n + PROJECTOR_COPIES * projectors
    matrices = MATRIX_COPIES * structure.spins * n**2
    orbitals = (8 if is_real else 16) * k * (plane_waves * columns + matrices)
    return orbitals + 8 * GRID_COPIES * structure.spins * points


def require_memory(needed: float, atoms: int, cutoff: float, bands: int, least: bool) -> None:
    """Refuse a job that cannot fit even on all devices."""
    in_ev = cutoff * require("ase.units").Hartree
    remedy = (
        f"The cutoff is {cutoff:g} hartree ({in_ev:,.6g} eV): was it meant in eV? "
        f"There are {min(bands, HUGE):,.9g} bands for {atoms:,} atoms: was the temperature meant "
        "in kelvin? If neither, lower cutoff, kpts, fft_grid or bands, or take fewer atoms"
    )
    memory.require(needed, remedy, about="at least" if least else "about")
