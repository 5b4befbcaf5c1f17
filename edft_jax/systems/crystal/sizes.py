"""How many bands a crystal needs, and whether the job fits in memory."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jax

from edft_jax.systems.crystal.pseudopotential import Pseudopotential
from edft_jax.systems.crystal.structure import Structure

# Occupations fall below 1e-6 this many k_B T above the Fermi level.
TAILS = {"fermi-dirac": 14.0, "gaussian": 3.5}
# Arrays that a solve holds at its peak, counted in orbitals, projectors and real grids.
ORBITAL_COPIES, PROJECTOR_COPIES, GRID_COPIES = 40, 6, 60
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def default_bands(structure: Structure, atoms: Sequence[Pseudopotential], tail: float) -> int:
    """Cover the majority spin, open d and f shells, and free electrons up to μ + tail."""
    filled = sum(atom.charge for atom in atoms) / 2
    fermi_energy = (6 * math.pi**2 * filled / structure.volume) ** (2 / 3) / 2
    thermal = filled * ((1 + tail / fermi_energy) ** 1.5 - 1)
    # The narrow bands of an open shell all lie near μ, however few electrons it has.
    holes = sum(
        -electrons % (4 * ell + 2) / 2
        for atom in atoms
        for ell, electrons in enumerate(atom.shells)
        if ell >= 2
    )
    spare = max(holes, abs(structure.moments.sum()) / 2, 0.1 * filled)
    return math.ceil(filled + spare + thermal) + 3


def memory_needed(
    structure: Structure,
    cutoff: float,
    grid: Sequence[int],
    kpoints: int,
    bands: int,
    projectors: int,
) -> float:
    """Estimate a solve's peak in bytes. One k-point is taken to be Γ, with real orbitals."""
    plane_waves = structure.volume * (2 * cutoff) ** 1.5 / (6 * math.pi**2)
    columns = ORBITAL_COPIES * structure.spins * bands + PROJECTOR_COPIES * projectors
    matrices = 2 * ORBITAL_COPIES * structure.spins * bands**2
    orbitals = (8 if kpoints == 1 else 16 * kpoints) * (plane_waves * columns + matrices)
    return orbitals + 8 * GRID_COPIES * structure.spins * math.prod(grid)


def memory_available() -> float:
    """Return the bytes that all devices together have; infinity if that is unknown."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit * jax.device_count()
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits) * jax.process_count()


def require_memory(needed: float, cutoff: float, bands: int, least: bool = False) -> None:
    """Refuse a job that cannot fit."""
    if needed > (available := memory_available()):
        raise MemoryError(
            f"this job needs {'at least' if least else 'about'} {needed / 2**30:,.1f} GiB of "
            f"memory, and there is {available / 2**30:,.1f} GiB. The cutoff is {cutoff:g} hartree "
            f"({cutoff * 27.211386:,.0f} eV): was it meant in eV? There are {bands:,} bands: was "
            "the temperature meant in kelvin? If neither, lower cutoff, kpts or bands"
        )
