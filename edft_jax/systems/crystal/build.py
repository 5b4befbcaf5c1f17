"""`crystal`: check the request, and settle all that it leaves open."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from edft_jax.problem.problem import Problem, with_start_unless_sharded
from edft_jax.support import checks
from edft_jax.systems.crystal.basis import PRODUCT_CUTOFF, spanned_grid
from edft_jax.systems.crystal.blueprint import Blueprint
from edft_jax.systems.crystal.deformation import structure_and_deformation
from edft_jax.systems.crystal.discretisation import (
    NEARLY_SYMMETRIC,
    Discretisation,
    choose_sampling,
)
from edft_jax.systems.crystal.electrons import count_electrons, initial_charge, known_value
from edft_jax.systems.crystal.keywords import (
    checked_cutoff,
    checked_density_cutoff,
    checked_grid,
    checked_hubbard,
    checked_projectors,
    checked_smearing,
    symmetry_tolerance,
    warn_of_doubtful_u,
    warn_of_no_width,
)
from edft_jax.systems.crystal.kpoints import KList
from edft_jax.systems.crystal.pseudopotentials.interface import Pseudopotential
from edft_jax.systems.crystal.pseudopotentials.library import (
    Choice,
    potentials_and_functional,
    recommended_cutoff,
)
from edft_jax.systems.crystal.structure import PERIODIC, Structure, unskewing, with_labels
from edft_jax.systems.crystal.symmetrise import ROUNDING
from edft_jax.systems.crystal.terms import build_terms
from edft_jax.systems.crystal.terms.term import Setup
from edft_jax.systems.xc.functional import Functional, Pointwise

# With time reversal, no space group merges more k-points than this.
LARGEST_STAR = 48


def crystal(
    atoms: Any,
    cutoff: float | str,
    *,
    kpts: Any = None,
    kspacing: float | None = None,
    kshift: Any = (0, 0, 0),
    xc: str | Pointwise | None = None,
    temperature: ArrayLike = 0.0,
    smearing: str | None = "fermi-dirac",
    bands: int | None = None,
    pseudopotential: Choice = None,
    fft_grid: Any = None,
    symmetry: bool | float = True,
    positions: ArrayLike | None = None,
    charge: ArrayLike | None = None,
    magnetization: ArrayLike | None = None,
    hubbard: Mapping[str, ArrayLike] | None = None,
    hubbard_projectors: str = "atomic",
    density_cutoff: float | None = None,
    cell: ArrayLike | None = None,
) -> Problem:
    """Make the plane-wave problem of a structure in a cell, in hartree and bohr, per cell.

    Args:
        atoms: An `ase.Atoms`. It has no images along an axis that is not periodic. If it has no
            initial moments, not even zeros, `minimize` turns spin on where that is lower.
        cutoff: The highest kinetic energy of a plane wave; or "low", "normal" or "high", for
            what PseudoDojo recommends.
        kpts: The size of the Γ-centred k-mesh; by default, from `kspacing`.
        kspacing: The longest step of that mesh, with 2π. By default 0.15 per Å, enough for a metal.
        kshift: The mesh's offset, in steps of the mesh, such as (0.5, 0.5, 0.5).
        xc: "lda", "pz", "pbe", "pbesol" or another GGA in docs/crystals.md; or a JAX function
            `xc(density, sigma)`: the energy per volume at a point with density (n↑, n↓) and
            sigma (∇n↑·∇n↑, ∇n↑·∇n↓, ∇n↓·∇n↓). By default, that of the pseudopotentials.
        temperature: k_B T, or the width of another smearing, as pw.x's degauss.
        smearing: "fermi-dirac", "gaussian", "cold" or "methfessel-paxton".
        bands: Orbitals a k-point and spin; by default, enough for a metal at this temperature,
            and `minimize` adds more if the highest holds charge.
        pseudopotential: "dojo-pbe", "dojo-pbesol" or "dojo-lda"; a UPF file of any kind, or a
            folder of them; a name in PySCF's GTH tables, a file in CP2K's format or "FILE:NAME"; or
            a dict of these by element. By default "gth-pbe", or "gth-pade" for a local `xc`.
        fft_grid: Points along each cell vector; by default, enough to hold the density exactly.
        symmetry: Whether to use the space group, besides time reversal. Rounded coordinates are
            then made symmetric, and so is the k-mesh. A number is a tolerance for the first.
        positions: Cartesian positions in bohr, in place of the atoms' own. If JAX is tracing
            them, the space group is not used.
        charge: Electrons taken away; by default, the sum of the atoms' initial charges. A uniform
            background keeps a periodic cell neutral.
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
    kspacing: float | None,
    kshift: Any,
    xc: str | Pointwise | None,
    temperature: ArrayLike,
    smearing: str | None,
    bands: int | None,
    pseudopotential: Choice,
    fft_grid: Any,
    symmetry: bool | float,
    positions: ArrayLike | None,
    charge: ArrayLike | None,
    magnetization: ArrayLike | None,
    hubbard: Mapping[str, ArrayLike] | None,
    hubbard_projectors: str,
    density_cutoff: float | None,
    cell: Any,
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
    hubbard, hubbard_projectors = checked_hubbard(hubbard), checked_projectors(hubbard_projectors)
    temperature = checks.temperature(temperature)
    smearing = checked_smearing(smearing, temperature)
    may_unskew = fft_grid is None and structure.surroundings == PERIODIC
    change = unskewing(structure.cell) if may_unskew else np.eye(3)
    sampling = choose_sampling(structure, kpts, kshift, kspacing, change)
    structure = replace(structure, cell=change @ structure.cell)
    ions = potentials_and_cutoffs(structure, xc, pseudopotential, cutoff, density_cutoff)
    setup = Setup(structure, *ions, hubbard, hubbard_projectors)
    charge = initial_charge(atoms) if charge is None else charge
    counts = count_electrons(setup.charges.sum(), charge, magnetization)
    _require_finite_field(structure, charge)
    warn_of_doubtful_u(hubbard, structure.keys)
    warn_of_no_width(smearing, temperature)
    is_spin_open = magnetization is None and not atoms.has("initial_magmoms")
    blueprint = Blueprint(setup, deformation, counts, temperature, smearing, bands, is_spin_open)

    # Even choosing the grid, and then reducing the mesh, takes long if either is absurdly large.
    blueprint.require_memory((1, 1, 1), 1, is_real=True, least=True)
    grid = checked_grid(fft_grid, structure.cell, setup.density_cutoff)
    points = len(sampling.listed) if isinstance(sampling, KList) else math.prod(sampling.sizes)
    blueprint.require_memory(grid, -(-points // LARGEST_STAR), points <= LARGEST_STAR, least=True)

    is_symmetric = all(term.keeps_symmetry for term in build_terms(setup)) and symmetry
    chosen = given = Discretisation(
        structure, sampling, grid, deformation.keeps_symmetry and is_symmetric
    )
    if is_symmetric:  # A mesh of our own choice is too fine for its asymmetry to show.
        chosen = given.with_whole_stars(max(slack, ROUNDING) if kpts is None else NEARLY_SYMMETRIC)
    if chosen.uses_group:
        least = spanned_grid(structure.cell, setup.density_cutoff / PRODUCT_CUTOFF)
        chosen = chosen.with_most_symmetry(
            slack,
            may_move=cell is None and positions is None,
            may_refine=fft_grid is None,
            may_offset=not np.less(grid, least).any(),
        )
    return blueprint.problem(chosen, given)


def potentials_and_cutoffs(
    structure: Structure,
    xc: str | Pointwise | None,
    pseudopotential: Choice,
    cutoff: float | str,
    density_cutoff: float | None,
) -> tuple[Sequence[Pseudopotential], Functional, float, float]:
    """Find each species' pseudopotential, and the functional and cutoffs that depend on them."""
    cutoff = checked_cutoff(cutoff)
    potentials, functional = potentials_and_functional(structure.keys, pseudopotential, xc)
    if isinstance(cutoff, str):
        cutoff = recommended_cutoff(cutoff, structure.elements, potentials)
    is_augmented = any(potential.is_augmented for potential in potentials)
    density_cutoff = checked_density_cutoff(density_cutoff, cutoff, is_augmented)
    return potentials, functional, cutoff, density_cutoff


def _require_finite_field(structure: Structure, charge: Any) -> None:
    surroundings = structure.surroundings
    kind = {1: "slab", 2: "wire"}.get(len(surroundings.open_axes))
    if kind and known_value(charge) != 0 and not surroundings.allows_charged_sheet:
        raise ValueError(
            f"a charged {kind} has an infinite energy in its field; pass charge=0 if the initial "
            "charges gave it one, or set atoms.pbc = True (--pbc T T T) for a uniform background"
        )
