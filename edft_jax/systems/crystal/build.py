"""`crystal`: check the request, and assemble a `Problem`."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from edft_jax.problem.pinned import Pinned
from edft_jax.problem.problem import Problem, with_start_unless_sharded
from edft_jax.problem.smearing import TAILS
from edft_jax.support import checks
from edft_jax.support.pytree import replace
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal import capacity, sizes
from edft_jax.systems.crystal.augmentation.charge import augmented_atoms
from edft_jax.systems.crystal.basis import PRODUCT_CUTOFF, default_grid, make_basis
from edft_jax.systems.crystal.deformation import structure_and_deformation
from edft_jax.systems.crystal.electrons import count_electrons, warn_of_initial_charges
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.keywords import (
    checked_bands,
    checked_cutoff,
    checked_density_cutoff,
    checked_grid,
    checked_hubbard,
    checked_kpts,
    checked_projectors,
    checked_shift,
    checked_smearing,
    known_temperature,
    symmetry_tolerance,
    warn_of_doubtful_u,
    warn_of_no_width,
)
from edft_jax.systems.crystal.kpoints import KList, KPoints, Sampling
from edft_jax.systems.crystal.long_waves.choice import choose_modes
from edft_jax.systems.crystal.long_waves.waves import on_voxels
from edft_jax.systems.crystal.model import Model
from edft_jax.systems.crystal.preconditioner import FULL_SOFTENING, PlaneWavePreconditioner
from edft_jax.systems.crystal.pseudopotentials.interface import Pseudopotential
from edft_jax.systems.crystal.pseudopotentials.library import (
    Choice,
    find_pseudopotentials,
    recommended_cutoff,
    warn_of_other_functionals,
)
from edft_jax.systems.crystal.start import make_guess
from edft_jax.systems.crystal.structure import PERIODIC, Structure, unskewing, with_labels
from edft_jax.systems.crystal.symmetrise import Fit, fit_grid
from edft_jax.systems.crystal.symmetry import Imposed, reduce_mesh, warn_of_unsymmetric_shift
from edft_jax.systems.crystal.terms import build_terms
from edft_jax.systems.crystal.terms.term import Setup
from edft_jax.systems.xc.functional import Functional, Pointwise, find_functional

# The residual adds up the bands' errors in squares, so its default grows as √electrons.
TOLERANCE, LEAST_TOLERANCE = 6e-7, 2e-6
# With time reversal, no space group merges more k-points than this.
LARGEST_STAR = 48
# In bohr: enough for coordinates typed to four decimals, and less than a phonon's displacement.
ADVISED_TOLERANCE = 1e-3
# A tolerance is advised if it leaves no more than this share of the work.
WORTH_ADVISING = 0.8


def crystal(
    atoms: Any,
    cutoff: float | str,
    *,
    kpts: Any = (1, 1, 1),
    kshift: Any = (0, 0, 0),
    xc: str | Pointwise = "pbe",
    temperature: ArrayLike = 0.0,
    smearing: str | None = "fermi-dirac",
    bands: int | None = None,
    pseudopotential: Choice = None,
    fft_grid: Any = None,
    symmetry: bool | float = True,
    positions: ArrayLike | None = None,
    charge: ArrayLike = 0,
    magnetization: ArrayLike | None = None,
    hubbard: Mapping[str, ArrayLike] | None = None,
    hubbard_projectors: str = "atomic",
    density_cutoff: float | None = None,
    cell: ArrayLike | None = None,
) -> Problem:
    """Make the plane-wave problem of a periodic structure, in hartree and bohr, per cell.

    Args:
        atoms: An `ase.Atoms`. Any non-zero initial magnetic moment turns spin on.
        cutoff: The highest kinetic energy of a plane wave; or "low", "normal" or "high", for
            what PseudoDojo recommends.
        kpts: The size of the Γ-centred k-mesh.
        kshift: The mesh's offset, in steps of the mesh, such as (0.5, 0.5, 0.5).
        xc: "lda", "pz", "pbe", "pbesol" or another GGA in docs/crystals.md; or a JAX function
            `xc(density, sigma)`: the energy per volume at a point with density (n↑, n↓) and
            sigma (∇n↑·∇n↑, ∇n↑·∇n↓, ∇n↓·∇n↓).
        temperature: k_B T, or the width of another smearing, as pw.x's degauss.
        smearing: "fermi-dirac", "gaussian", "cold" or "methfessel-paxton".
        bands: Orbitals a k-point and spin; by default, enough for a metal at this temperature,
            and `minimize` adds more if the highest holds charge.
        pseudopotential: "dojo-pbe", "dojo-pbesol" or "dojo-lda"; a UPF file of any kind, or a
            folder of them; a name in PySCF's GTH tables, a file in CP2K's format or "FILE:NAME"; or
            a dict of these by element. By default "gth-pbe" if `xc` uses sigma, else "gth-pade".
        fft_grid: Points along each cell vector; by default, enough to hold the density exactly.
        symmetry: Whether to reduce the k-mesh by the space group, besides time reversal. A number
            is a tolerance: the structure is symmetrised to it, and the default grid made to fit.
        positions: Cartesian positions in bohr, in place of the atoms' own. If JAX is tracing
            them, the space group is not used.
        charge: Electrons taken away. A uniform background keeps the cell neutral.
        magnetization: Spin-up minus spin-down electrons, held fixed; by default it is free.
        hubbard: U by element, such as {"Ni": 0.2}, on the open d or f shell.
        hubbard_projectors: "atomic" orbitals, or "ortho-atomic" ones after Löwdin.
        density_cutoff: The highest kinetic energy of the density's waves. By default it is four
            times `cutoff`, or eight times with an ultrasoft or PAW file.
        cell: Cell vectors in bohr, in place of the atoms' own; JAX may trace them. The plane waves
            stay those of `atoms`, and the atoms follow the cell unless `positions` are given.

    >>> import ase.build, edft_jax as edft
    >>> problem = edft.crystal(ase.build.bulk("Al"), 6.0, kpts=(4, 4, 4), temperature=0.01)
    >>> problem.weights.shape
    (8,)
    """
    return with_start_unless_sharded(assemble(**locals()))


def assemble(
    atoms: Any,
    cutoff: float | str,
    kpts: Any,
    kshift: Any,
    xc: str | Pointwise,
    temperature: ArrayLike,
    smearing: str | None,
    bands: int | None,
    pseudopotential: Choice,
    fft_grid: Any,
    symmetry: bool | float,
    positions: ArrayLike | None,
    charge: ArrayLike,
    magnetization: ArrayLike | None,
    hubbard: Mapping[str, ArrayLike] | None,
    hubbard_projectors: str,
    density_cutoff: float | None,
    cell: Any,
    advise: bool = True,
) -> Problem:
    """Do what `crystal` does, but leave the start as a recipe: the caller may have a better one."""
    checks.float64("a crystal")
    slack = symmetry_tolerance(symmetry)
    structure, deformation = structure_and_deformation(atoms, cell, positions)
    if slack and not deformation.keeps_symmetry:
        message = f"symmetry={symmetry} has no effect with a strained cell or traced positions"
        warnings.warn(message, stacklevel=3)
    structure = with_labels(structure, pseudopotential)
    structure = replace(structure, has_fixed_moment=magnetization is not None)
    cutoff = checked_cutoff(cutoff)
    hubbard, hubbard_projectors = checked_hubbard(hubbard), checked_projectors(hubbard_projectors)
    kpts, kshift = checked_kpts(kpts), checked_shift(kshift)
    temperature = checks.temperature(temperature)
    smearing = checked_smearing(smearing, temperature)
    functional = find_functional(xc)
    potentials, cutoff, density_cutoff = potentials_and_cutoffs(
        structure, functional, pseudopotential, cutoff, density_cutoff
    )
    if isinstance(xc, str):
        warn_of_other_functionals(xc.lower(), structure.elements, potentials)
    by_atom = [potentials[kind] for kind in structure.species]
    counts = count_electrons(sum(atom.charge for atom in by_atom), charge, magnetization)
    warn_of_initial_charges(atoms, charge)
    warn_of_doubtful_u(hubbard, structure.keys)
    warn_of_no_width(smearing, temperature)
    chosen_bands, has_default_bands = bands, isinstance(bands, sizes.AtLeast | None)

    def bands_in(cell: np.ndarray) -> int:
        if chosen_bands is not None:
            return checked_bands(chosen_bands, counts, temperature)
        if not counts.is_known:
            raise ValueError("the default band count needs the charge and the moment; pass bands")
        tail = TAILS[getattr(smearing, "name", str(smearing))] * known_temperature(temperature)
        return sizes.default_bands(replace(structure, cell=cell), by_atom, counts, tail)

    bands = bands_in(structure.cell)

    may_unskew = fft_grid is None and structure.surroundings == PERIODIC
    change = unskewing(structure.cell) if may_unskew else np.eye(3)
    cell = change @ structure.cell
    structure = replace(structure, cell=cell)

    def require_memory(grid: Shape, kpoints: int, is_real: bool, least: bool = False) -> None:
        needed = sizes.memory_needed(
            structure, cutoff, grid, kpoints, is_real, bands, potentials, bool(hubbard)
        )
        sizes.require_memory(needed, len(by_atom), cutoff, bands, least)

    # Even choosing the grid, and then reducing the mesh, takes long if either is absurdly large.
    require_memory((1, 1, 1), 1, is_real=True, least=True)
    grid = checked_grid(fft_grid, cell, density_cutoff)
    points = len(kpts.listed) if isinstance(kpts, KList) else math.prod(kpts)
    require_memory(grid, -(-points // LARGEST_STAR), points <= LARGEST_STAR, least=True)
    setup = Setup(
        structure, potentials, functional, cutoff, density_cutoff, hubbard, hubbard_projectors
    )
    terms = build_terms(setup)
    symmetry = deformation.keeps_symmetry and all(t.keeps_symmetry for t in terms) and symmetry
    sampling = (
        replace(kpts, change=change) if isinstance(kpts, KList) else Sampling(kpts, kshift, change)
    )
    if symmetry and slack:
        structure, grid, _ = fit_grid(structure, sampling, grid, fft_grid is None, slack)
        cell = structure.cell
        terms = build_terms(setup := replace(setup, structure=structure))
    mesh, group = reduce_mesh(structure, sampling, grid, symmetry)
    shares = mesh.shares()
    is_cubic = group is not None and len(group.rotations) == LARGEST_STAR
    if advise and symmetry:
        warn_of_unsymmetric_shift(structure, sampling)
    if advise and symmetry and symmetry is not Imposed.ALWAYS and not slack and not is_cubic:
        _advise_tolerance(Fit(structure, grid, len(shares)), sampling, fft_grid is None)
    kpoints = mesh.irreducible(change)
    require_memory(grid, len(kpoints), is_real=not kpoints.any())
    band_grid = grid
    if density_cutoff > PRODUCT_CUTOFF * cutoff:
        band_grid = tuple(map(min, grid, default_grid(cell, cutoff)))
    basis = make_basis(cell, cutoff, kpoints, shares, grid, band_grid)
    if bands > (fewest := basis.used.sum(1).min()):
        raise ValueError(
            f"cutoff={cutoff:g} hartree gives {fewest} plane waves, too few for {bands} bands; "
            "raise the cutoff, or lower bands or the temperature"
        )

    is_full, has_open_shell = bands <= counts.total / 2, sizes.holes(by_atom) > 0
    softening = np.float64(FULL_SOFTENING if is_full else 1)

    @functools.cache
    def modes_in(stretch: float) -> np.ndarray:
        if is_full:  # Full bands screen nothing.
            return np.zeros((0, 1, 1, 1), complex)
        stretched = replace(structure, cell=stretch * cell, positions=stretch * structure.positions)
        return choose_modes(stretched, group, fewest / bands, has_open_shell)

    waves, spins = on_voxels(modes_in(1.0), basis), structure.spins
    augmented = augmented_atoms(setup, grid, group)
    chunks = 0 if augmented is None else len(augmented.stars)
    capacities = capacity.needed_and_ample(basis, modes_in, cell, cutoff, spins, bands_in, chunks)
    kinetic = basis.kinetic_energies(basis.wave_vectors(cell))
    composition = structure.members.shape
    model = Model(
        terms,
        augmented,
        np.float64(cutoff),
        cell,
        basis,
        mesh,
        group,
        capacities,
        has_default_bands,
        spins,
        composition,
    )
    is_magnetic_compound = spins == 2 and has_open_shell and len(set(structure.elements)) > 1
    # The first step fills the levels then, and the long waves keep it from moving too much charge.
    # With U, the levels choose the orbital order better than a spherical shell does.
    fills_as_atoms = is_magnetic_compound and len(waves) > 0 and not hubbard
    fills_as_atoms &= not isinstance(smearing, Pinned)
    shape = (*model.rows, bands)
    return Problem(
        CrystalEnergy(model, *deformation.of(structure)),
        make_guess(structure, potentials, basis, cutoff, shape, counts, fills_as_atoms),
        counts.electrons,
        temperature,
        entropy=smearing,
        weights=model.weights,
        preconditioner=PlaneWavePreconditioner(kinetic, waves, softening=softening),
        tolerance=max(TOLERANCE * math.sqrt(counts.total), LEAST_TOLERANCE),
    )


def potentials_and_cutoffs(
    structure: Structure,
    functional: Functional,
    pseudopotential: Choice,
    cutoff: float | str,
    density_cutoff: float | None,
) -> tuple[Sequence[Pseudopotential], float, float]:
    """Find each species' pseudopotential, and the cutoffs that depend on them."""
    table = "gth-pbe" if functional.uses_gradient else "gth-pade"
    potentials = find_pseudopotentials(structure.keys, pseudopotential, table)
    if isinstance(cutoff, str):
        cutoff = recommended_cutoff(cutoff, structure.elements, potentials)
    is_augmented = any(potential.is_augmented for potential in potentials)
    return potentials, cutoff, checked_density_cutoff(density_cutoff, cutoff, is_augmented)


def _advise_tolerance(present: Fit, sampling: KPoints, may_refine: bool) -> None:
    if present.kpoints == 1:
        return
    try:
        better = fit_grid(present.structure, sampling, present.grid, may_refine, ADVISED_TOLERANCE)
    except ValueError:  # spglib found nothing at that tolerance.
        return
    if better.cost <= WORTH_ADVISING * present.cost:
        warnings.warn(
            f"a symmetry tolerance (symmetry={ADVISED_TOLERANCE}, or --symmetry "
            f"{ADVISED_TOLERANCE}bohr) would leave {better.kpoints} k-points of {present.kpoints}, "
            f"and save about {1 - better.cost / present.cost:.0%} of the time",
            stacklevel=4,
        )
