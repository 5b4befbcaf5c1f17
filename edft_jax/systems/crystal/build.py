"""`crystal`: from its keywords to a `Model` and a `Discretisation`, and so to a `Problem`."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from jax.typing import ArrayLike

from edft_jax.problem.problem import Problem, with_start_unless_sharded
from edft_jax.support import checks
from edft_jax.systems.crystal.basis.discretisation import discretise
from edft_jax.systems.crystal.keywords import checked
from edft_jax.systems.crystal.model.model import Model, make_model
from edft_jax.systems.crystal.problem import make_problem
from edft_jax.systems.crystal.pseudopotentials.library import Choice
from edft_jax.systems.crystal.terms import TERMS
from edft_jax.systems.xc.functional import Pointwise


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
    symmetry: bool | float | str = True,
    positions: ArrayLike | None = None,
    charge: ArrayLike | None = None,
    magnetization: ArrayLike | None = None,
    hubbard: Mapping[str, Any] | None = None,
    hubbard_projectors: str = "atomic",
    density_cutoff: float | None = None,
    cell: ArrayLike | None = None,
    species: Sequence[str] | None = None,
    occupations: Any = None,
    add_bands: bool = False,
    sawtooth: Mapping[str, Any] | None = None,
    external_forces: Any = None,
    charged_sheet: bool = False,
    hubbard_v: Any = None,
    constrained_moments: Mapping[str, Any] | None = None,
    dispersion: str | Mapping[str, Any] | None = None,
    field: ArrayLike | None = 0.0,
    esm: str | Mapping[str, Any] | None = None,
    fermi_level: ArrayLike | None = None,
    spin_orbit: bool = False,
    exact_exchange: Mapping[str, Any] | None = None,
) -> Problem:
    """Make the plane-wave problem of a structure in a cell, in hartree and bohr, per cell.

    Args:
        atoms: An `ase.Atoms`. It has no images along an axis that is not periodic. If it has no
            initial moments, not even zeros, `minimize` turns spin on where that is lower. Moments
            that are vectors make it non-collinear.
        cutoff: The highest kinetic energy of a plane wave; or "low", "normal" or "high", for
            what PseudoDojo recommends.
        kpts: The size of the Γ-centred k-mesh; by default, from `kspacing`. Or rows of points in
            reciprocal lattice vectors, each with or without a weight.
        kspacing: The longest step of that mesh, with 2π. By default 0.15 per Å, enough for a metal.
        kshift: The mesh's offset, in steps of the mesh, such as (0.5, 0.5, 0.5).
        xc: "lda", "pbe", "r2scan", "hse06" or another in docs/api.md; or a JAX function
            `xc(density, sigma)`: the energy per volume at a point with density (n↑, n↓) and
            sigma (∇n↑·∇n↑, ∇n↑·∇n↓, ∇n↓·∇n↓). A third argument gets (τ↑, τ↓). By default, that of
            the pseudopotentials.
        temperature: k_B T, or the width of another smearing, as pw.x's degauss.
        smearing: "fermi-dirac", "gaussian", "cold" or "methfessel-paxton". Or, with no temperature,
            "tetrahedra" (Blöchl's), "linear-tetrahedra" or "optimized-tetrahedra".
        bands: Orbitals a k-point and spin; by default, enough for a metal at this temperature,
            and `minimize` adds more if the highest holds charge.
        pseudopotential: "dojo-pbe", "dojo-pbesol" or "dojo-lda"; a UPF file of any kind, or a
            folder of them; a name in PySCF's GTH tables, a file in CP2K's format or "FILE:NAME"; or
            a dict of these by element. By default "gth-pbe", or "gth-pade" for a local `xc`.
        fft_grid: Points along each cell vector; by default, enough to hold the density exactly.
        symmetry: Whether to use the space group, besides time reversal. Rounded coordinates are
            then made symmetric, and so is the k-mesh. A number is a tolerance for the first.
            "always" averages the density over the group even if that saves no k-point.
        positions: Cartesian positions in bohr, in place of the atoms' own. If JAX is tracing
            them, the space group is not used.
        charge: Electrons taken away; by default, the sum of the atoms' initial charges. A uniform
            background keeps a periodic cell neutral.
        magnetization: Spin-up minus spin-down electrons, held fixed; by default it is free.
        hubbard: U by element or species, such as {"Ni": 0.2}, on the open d or f shell. For
            another shell, {"O": {"U": 0.2, "shell": "2p"}}. That dict may also hold "J0", "J",
            "alpha" and "beta".
        hubbard_projectors: "atomic" orbitals, or "ortho-atomic" ones after Löwdin.
        density_cutoff: The highest kinetic energy of the density's waves. By default it is four
            times `cutoff`, or eight times with an ultrasoft or PAW file.
        cell: Cell vectors in bohr, in place of the atoms' own; JAX may trace them. The plane waves
            stay those of `atoms`, and the atoms follow the cell unless `positions` are given.
        species: A name for each atom, such as "Fe1", for the keys of `pseudopotential` and
            `hubbard`. No symmetry exchanges atoms of different names.
        occupations: Each band's, from 0 to 1, at every k-point; one row, or one for each spin.
        add_bands: Whether `minimize` may add to a given number of `bands` too.
        sawtooth: A uniform field that is reversed in a layer of the vacuum, as a dict: its `axis`
            and `field`, the `top` and `width` of that layer, and whether it `cancels_dipole`.
        external_forces: One row for each atom. They must sum to zero.
        charged_sheet: Whether to take a charged, isolated slab, with pw.x's zero of energy.
        hubbard_v: Rows (i, j, n1, n2, n3, V), each between the shells of atom i and of atom j moved
            by n cell vectors. Both need an entry in `hubbard`.
        constrained_moments: {"strength": λ, "moments": {"Fe": 2.0}} adds λ (m − 2)² for the moment
            m in a sphere around each iron atom. It can also hold `directions`; see docs/magnets.md.
        dispersion: Grimme's "d2", "d3" or "d3bj". D3 includes the three-body term, as in pw.x. A
            dict such as {"kind": "d3bj", "three_body": False} may also give the damping.
        field: A uniform electric field across a slab, along its open cell vector if positive.
        esm: Grounded metal at the cell's faces beside a slab: "bc3" above it, "bc2" on both sides
            and "bc1" on neither. A dict holds that `kind`, and a `gap` from the face to the metal.
        fermi_level: Holds μ at this, from the metal's potential, and frees the charge. The free
            energy is then the grand potential. `esm` is "bc3" unless given.
        spin_orbit: Whether to couple spin and orbit, with fully relativistic pseudopotentials such
            as "dojo-pbe-fr". Moments that are numbers then point along z.
        exact_exchange: For a hybrid, a dict with any of its `fraction`, its `screening`, a coarser
            mesh `qpts`, a lower `cutoff`, and how to treat the `divergence`; see docs/hybrids.md.

    >>> import ase.build, edft_jax as edft
    >>> problem = edft.crystal(ase.build.bulk("Al"), 6.0, kpts=(4, 4, 4), temperature=0.01)
    >>> problem.weights.shape
    (8,)
    """
    return with_start_unless_sharded(assemble(**locals()))


def assemble(atoms: Any, cutoff: float | str, **keywords: Any) -> Problem:
    """Do what `crystal` does, but leave the start as a recipe: the caller may have a better one."""
    model, given = translate(atoms, keywords | {"cutoff": cutoff})
    return make_problem(model, discretise(model, given))


def translate(atoms: Any, keywords: Mapping[str, Any]) -> tuple[Model, SimpleNamespace]:
    """Return the model, and all the keywords as `discretise` takes them."""
    checks.float64("a crystal")
    given = SimpleNamespace(**checked({**(crystal.__kwdefaults__ or {}), **keywords}))
    return make_model(atoms, given, TERMS), given
