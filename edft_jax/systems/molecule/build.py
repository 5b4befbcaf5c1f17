"""`molecule`: a free energy in pure JAX, over integrals that PySCF computes once."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.problem import Problem
from edft_jax.programs.program import program
from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.support.pytree import is_traced, pytree
from edft_jax.systems.molecule import repulsion
from edft_jax.systems.molecule.basis import MOLECULAR_TRAITS, density_matrix, orthonormal_basis
from edft_jax.systems.molecule.free_atoms import free_atoms
from edft_jax.systems.molecule.memory import require_room
from edft_jax.systems.molecule.quadrature import Quadrature, quadrature, quadrature_size
from edft_jax.systems.molecule.start import (
    from_density,
    from_fock,
    from_free_atoms,
    molecular_problem,
)
from edft_jax.systems.xc.correlation import pbe_correlation
from edft_jax.systems.xc.exchange import pbe_exchange
from edft_jax.systems.xc.functional import FUNCTIONALS, Functional, Pointwise, find_functional

PBE0_EXCHANGE = 0.25
# PySCF's full names for the same functionals.
ALIASES = {"lda,pw": "lda", "pbe,pbe": "pbe"}


@pytree
class MolecularEnergy(SystemEnergy):
    """E = E_nuclei + tr(h D) + Coulomb and exact exchange + exchange and correlation."""

    traits: ClassVar = MOLECULAR_TRAITS

    basis: Array  # `basis @ X` holds the coefficients of PySCF's basis functions.
    nuclear: Array
    core: Array
    repulsion: repulsion.ExactRepulsion | repulsion.FittedRepulsion
    quadrature: Quadrature | None

    def __call__(self, X: Array, f: Array) -> Array:
        return self.of_density(self.density(X, f))

    def density(self, X: Array, f: Array) -> Array:
        """Return the density matrix, as PySCF's `make_rdm1` would."""
        return density_matrix(self.basis, X, f)

    def of_density(self, D: Array) -> Array:
        """Return the energy of a density matrix."""
        D = D.reshape(-1, *self.core.shape)
        energy = self.nuclear + jnp.sum(self.core * D) + self.repulsion(D)
        return energy if self.quadrature is None else energy + self.quadrature(D)


def molecule(
    mol: Any,
    xc: str | Pointwise = "pbe",
    temperature: ArrayLike = 0.0,
    *,
    unrestricted: bool | None = None,
    exact_exchange: float | None = None,
    density_fit: bool | str = False,
    grid_level: int = 3,
) -> Problem:
    """Return the problem of a molecule, with each spin's electron count fixed.

    Args:
        mol: A built `pyscf.gto.Mole`. Its point group is not imposed.
        xc: "hf", "lda" (Slater and PW92), "pbe", "pbe0", or a JAX function xc(density, sigma)
            that gives the energy per volume at one point.
        temperature: k_B T in hartree.
        unrestricted: Whether each spin has its own orbitals; by default, if `mol.spin` is not 0.
        exact_exchange: The share of Hartree-Fock exchange to add to a function `xc`.
        density_fit: True, or the name of an auxiliary basis, to fit the two-electron integrals.
        grid_level: The fineness of PySCF's grid, from 0 to 9.

    `problem.density(X, f)` is PySCF's density matrix; `problem.energy.basis @ X` is `mo_coeff`.
    """
    _check_molecule(mol)
    temperature = checks.temperature(temperature)
    if unrestricted is None:
        unrestricted = mol.spin != 0
    if mol.spin and not unrestricted:
        raise ValueError(
            f"unrestricted=False with mol.spin={mol.spin} asks for restricted open shells (ROHF), "
            "which are not offered; leave unrestricted out"
        )
    functional, share = _find_model(xc, exact_exchange)
    grids = None if functional is None else _grids(mol, grid_level)
    on_grid = 0 if functional is None else quadrature_size(mol, grids, functional)
    two_electron = _repulsion(mol, share, unrestricted, density_fit, on_grid)

    scf = require("pyscf.scf")
    overlap, core = scf.hf.get_ovlp(mol), scf.hf.get_hcore(mol)
    basis = orthonormal_basis(overlap)
    parts: Any = (basis, np.float64(mol.energy_nuc()), core, two_electron)
    grid_part = None if functional is None else quadrature(mol, grids, functional)
    energy = jax.tree.map(_on_device, MolecularEnergy(*parts, grid_part))  # type: ignore[call-arg]
    electrons = mol.nelec if unrestricted else mol.nelectron
    atoms = free_atoms(mol, core, overlap, electrons)
    if unrestricted and atoms.has_radical():
        guess = from_free_atoms(basis, overlap, atoms, atoms.alignments()[0])
    elif is_traced(fock := _fock(energy, atoms.density)):
        guess = from_density(basis, overlap, atoms.density)
    else:
        guess = from_fock(basis, np.asarray(fock), temperature)
    return molecular_problem(energy, atoms, basis, overlap, guess, electrons, temperature)


@program()
def _fock(energy: MolecularEnergy, D: Array) -> Array:
    return jax.grad(energy.of_density)(D)


def _check_molecule(mol: Any) -> None:
    gto = require("pyscf.gto")
    if hasattr(type(mol), "lattice_vectors"):
        raise TypeError("mol is a periodic Cell; use edft.crystal for crystals")
    if not isinstance(mol, gto.Mole):
        raise TypeError(f"mol is a {type(mol).__name__}; pass a pyscf.gto.Mole")
    if is_traced((mol.atom, mol._atom, mol._env)):
        raise TypeError(
            "mol has a traced geometry, but PySCF computes its integrals outside JAX; "
            "take forces from edft_jax.pyscf.ensemble(mf).nuc_grad_method()"
        )
    if not mol._built or mol.nao == 0:
        raise ValueError("mol has no basis functions; give it atoms and call mol.build()")
    checks.float64("a molecule")


def _pbe0(density: Array, sigma: Array) -> Array:
    exchange = pbe_exchange(density, sigma)
    return (1 - PBE0_EXCHANGE) * exchange + pbe_correlation(density, sigma)


def _find_model(xc: Any, exact_exchange: float | None) -> tuple[Functional | None, float]:
    """Return the part on the grid, and the share of exact exchange."""
    if callable(xc):
        if is_traced(exact_exchange):
            raise TypeError("exact_exchange is built into the integrals; pass a plain number")
        share = checks.real_array("exact_exchange", exact_exchange or 0)
        if share.ndim or not 0 <= share <= 1:
            raise ValueError(f"exact_exchange={exact_exchange}: pass one number from 0 to 1")
        if (functional := find_functional(xc)).uses_tau:
            raise ValueError("only a crystal's xc may read tau; use edft_jax.pyscf.ensemble")
        return functional, float(share)
    if exact_exchange is not None:
        raise ValueError(f"xc={xc!r} fixes exact_exchange; leave it out, or pass a function as xc")
    name = str(xc).lower().replace(" ", "")
    name = ALIASES.get(name, name)
    if name == "hf":
        return None, 1.0
    if name == "pbe0":
        return Functional(Partial(_pbe0), uses_gradient=True), PBE0_EXCHANGE
    if name not in FUNCTIONALS:
        raise ValueError(
            f"xc={xc!r} is not offered; choose from hf, {', '.join(FUNCTIONALS)}, pbe0, pass a JAX "
            "function xc(density, sigma), or use edft_jax.pyscf.ensemble for any that PySCF has"
        )
    return find_functional(name), 0.0


def _grids(mol: Any, level: int) -> Any:
    grids = require("pyscf.dft").Grids(mol)
    grids.level = checks.whole_number("grid_level", level, least=0)
    if level > 9:
        raise ValueError(f"grid_level={level}: PySCF's levels run from 0 to 9")
    return grids.build(sort_grids=False)


def _repulsion(
    mol: Any, share: float, unrestricted: bool, density_fit: bool | str, on_grid: int
) -> Any:
    """Compute the two-electron integrals, if they fit beside the grid."""
    direct = "use edft_jax.pyscf.ensemble, which stores far less"
    if not density_fit:
        size = repulsion.exact_size(mol, share) + on_grid
        require_room(mol, size, "exact integrals and the grid", f"pass density_fit=True, {direct}")
        return repulsion.exact_repulsion(mol, share, unrestricted)
    auxiliary = _usual_auxiliary(mol, share) if density_fit is True else density_fit
    size = repulsion.fitted_size(mol, auxiliary, share) + on_grid
    require_room(mol, size, "fitted integrals and the grid", direct)
    return repulsion.fitted_repulsion(mol, auxiliary, share)


def _usual_auxiliary(mol: Any, share: float) -> Any:
    """PySCF's choice depends on whether there is exact exchange to fit."""
    like = require("pyscf.dft").UKS(mol, xc="pbe0" if share else "pbe").density_fit()
    return like.with_df.auxbasis or require("pyscf.df").make_auxbasis(mol)


def _on_device(leaf: Any) -> Any:
    return leaf if is_traced(leaf) else jax.device_put(leaf, may_alias=True)
