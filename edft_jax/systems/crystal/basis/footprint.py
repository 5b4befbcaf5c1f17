"""What a crystal holds besides its orbitals, and whether the job fits in memory."""

import itertools
import math

import numpy as np

from edft_jax.files.upf_augmentation import multipoles
from edft_jax.problem.footprint import HUGE, peak_bytes
from edft_jax.support import memory
from edft_jax.support.extras import require
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.pseudopotentials.interface import Pseudopotential

# Copies at the peak of a solve, its start or its stress: of n×n matrices, of the projectors'
# factors, and of the overlap's matrices between projectors.
MATRIX_COPIES, FACTOR_COPIES, OVERLAP_COPIES = 80, 4, 40
# With U, the atomic orbitals are stored whole: several copies of about nine for each atom.
HUBBARD_COLUMNS = 50
# And real grids: in any case, for each spin, and for each table of the augmentation charge.
GRIDS, GRIDS_PER_SPIN, GRIDS_PER_TABLE = 25, 30, 0.8
# Exact exchange holds one k-point's bands on a grid, which has about 16 points for each wave.
EXCHANGE_COPIES = 2 * 16


def require_memory(
    model: Model,
    cutoff: float,
    bands: int,
    grid: Shape,
    kpoints: int,
    is_real: bool,
    least: bool = False,
) -> float:
    """Refuse a job that cannot fit even on all devices. Return the bytes of its tables."""
    plane_waves = model.structure.volume * (2 * min(cutoff, HUGE)) ** 1.5 / (6 * math.pi**2)
    k, n, points = (min(size, HUGE) for size in (kpoints, bands, math.prod(grid)))
    spin = model.spin
    shape = spin.channels, k, spin.components * plane_waves, n
    itemsize = 8 if is_real and not spin.has_spinors else 16
    tables = _table_bytes(model, shape, itemsize, points)
    remedy = (
        f"The cutoff is {cutoff:g} hartree ({cutoff * require('ase.units').Hartree:,.6g} eV): was "
        f"it meant in eV? There are {n:,.9g} bands for {len(model.charges):,} atoms: was the "
        "temperature meant in kelvin? If neither, lower cutoff, kpts, fft_grid or bands, or take "
        "fewer atoms"
    )
    about = "at least" if least else "about"
    memory.require(peak_bytes(shape, itemsize, tables), remedy, about=about)
    return tables


def _table_bytes(model: Model, shape: tuple[float, ...], itemsize: int, points: float) -> float:
    (channels, k, m, n), potentials, species = shape, model.potentials, model.structure.species
    augmented = np.array([own.is_augmented for own in potentials])
    projectors = np.array([sum(2 * ell + 1 for ell in own.projector_momenta) for own in potentials])
    overlapping = model.spin.components * float((projectors * augmented)[species].sum())
    by_kpoint = MATRIX_COPIES * channels * n**2 + OVERLAP_COPIES * overlapping**2
    by_kpoint += m * HUBBARD_COLUMNS * len(species) * any(own.hubbard for own in model.species)
    factors = FACTOR_COPIES * k * m * (float(projectors.sum()) + 2 * len(species))
    charges = sum(_charge_functions(own) for own in potentials if own.is_augmented)
    charges += 2 * int(augmented[species].sum())
    grids = GRIDS + GRIDS_PER_SPIN * model.spin.fields + GRIDS_PER_TABLE * charges
    on_grid = EXCHANGE_COPIES * m * n * (model.exact_exchange is not None)
    return itemsize * (k * by_kpoint + on_grid) + 8 * (factors + grids * points)


def _charge_functions(potential: Pseudopotential) -> int:
    pairs = itertools.combinations_with_replacement(potential.projector_momenta, 2)
    return sum(len(multipoles(*pair)) for pair in pairs)
