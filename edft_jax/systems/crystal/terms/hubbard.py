"""DFT+U after Dudarev et al., Phys. Rev. B 57, 1505: E = Σ (U/2) tr(n − n²) over sites and spins.

n_mm′ = Σ w f ⟨φ_m|S|ψ⟩⟨ψ|S|φ_m′⟩ is the occupation matrix of a site's d or f shell. The φ are the
free atom's orbitals, as they are or after Löwdin's orthogonalisation of all atoms' orbitals.
"""

import functools
import itertools
from typing import Annotated, Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.files.upf import Orbital
from edft_jax.geometry.stiefel import dagger, overlap, smooth_inverse_root
from edft_jax.sharding.axes import Split
from edft_jax.sharding.mesh import BLOCKS, ROWS
from edft_jax.support.pytree import pytree, static
from edft_jax.support.rounding import in_precision_of
from edft_jax.systems.crystal.centred import AtomCentred, centre
from edft_jax.systems.crystal.electrons import polarised
from edft_jax.systems.crystal.pseudopotentials.interface import Atom
from edft_jax.systems.crystal.pseudopotentials.numerical import REACH
from edft_jax.systems.crystal.pseudopotentials.radial import Spline, intervals_for, spline
from edft_jax.systems.crystal.sites import SiteSymmetry, averaged, site_matrices, site_symmetry
from edft_jax.systems.crystal.structure import Label
from edft_jax.systems.crystal.terms.term import Density, Geometry, Setup, Term

PROJECTORS = "atomic", "ortho-atomic"
# Eigenvalues of n this near are equal by symmetry; and this near, may come in either order.
DEGENERATE, CLOSE = 1e-9, 0.1


@pytree
class Shell:
    """The shell that has a U, on every atom of one species."""

    U: Any
    atoms: Any
    columns: Any  # (atoms, 2l + 1): its orbitals, among those of all atoms.
    free: Any  # (spins, atoms): the electrons in each orbital of a free atom.
    starting: Any = None  # (spins, 1, 2l + 1): eigenvalues of n to start from, unless negative.


class Table(NamedTuple):
    bras: Annotated[Array, Split((BLOCKS, None, ROWS))]  # (k, atoms × (2l + 1), m)
    group: SiteSymmetry | None


@pytree
class Hubbard(Term):
    name: ClassVar = "hubbard"
    keeps_symmetry: ClassVar = True

    shells: tuple[Shell, ...]
    radials: tuple[Spline, ...]
    columns: AtomCentred
    is_orthogonalised: bool = static()

    @classmethod
    def build(cls, setup: Setup) -> "Hubbard | None":
        structure, is_orthogonalised = setup.structure, setup.hubbard_projectors != "atomic"
        if not setup.hubbard.keys() & set(structure.keys):
            return None
        atoms = [
            potential.atom() if is_orthogonalised or key in setup.hubbard else None
            for key, potential in zip(structure.keys, setup.potentials, strict=True)
        ]
        momenta = [[ell for ell, _, _ in atom.orbitals] if atom else [] for atom in atoms]
        columns, shells = centre(momenta, structure.species), []
        for kind, (key, atom) in enumerate(zip(structure.keys, atoms, strict=True)):
            if atom is None or key not in setup.hubbard:
                continue
            index = _shell(key, atom.orbitals)
            sites = np.flatnonzero(structure.species == kind)
            own = np.flatnonzero(columns.radial == sum(map(len, momenta[:kind])) + index)
            by_site, size = own.reshape(len(sites), -1), len(own) // len(sites)
            held = getattr(key, "starting_electrons", -1)
            held = atom.orbitals[index].occupation if held < 0 else held
            mean = np.full(len(own), held / (2 * size))
            free = polarised(mean, columns.atom[own], structure.moments)[: structure.spins, ::size]
            starting = _starting(key, len(free), size)
            shells.append(Shell(setup.hubbard[key], sites, by_site, free, starting))
        radials = tuple(_radials(atom, intervals_for(setup.cutoff)) for atom in atoms if atom)
        return cls(tuple(shells), radials, columns, is_orthogonalised)

    def tabulate(self, geometry: Geometry) -> list[Table]:
        orbitals = geometry.functions(self.columns, self.radials).whole()
        duals = orbitals if geometry.overlap is None else geometry.overlap(orbitals)
        if self.is_orthogonalised:
            duals = duals @ smooth_inverse_root(overlap(orbitals, duals))
        return [
            Table(
                dagger(duals[..., shell.columns.ravel()]),
                site_symmetry(geometry.symmetry, shell.atoms, [shell.columns.shape[1] // 2]),
            )
            for shell in self.shells
        ]

    def expectation(self, table: list[Table], X: Array, occupations: Array) -> list[Array]:
        """Return n for one spin, `(spins, atoms, 2l + 1, 2l + 1)`."""
        return [
            site_matrices(in_precision_of(X, own.bras) @ X, occupations, *shell.free.shape)
            * (len(shell.free) / 2)
            for shell, own in zip(self.shells, table, strict=True)
        ]

    def free_expectation(self, like: Any) -> list[Array]:
        return [
            shell.free[..., None, None] * jnp.eye(shell.columns.shape[1]) for shell in self.shells
        ]

    @property
    def steers_start(self) -> bool:
        return any(shell.starting is not None for shell in self.shells)

    def steered_expectation(self, table: list[Table], first: list[Array]) -> list[Array]:
        """Replace eigenvalues of n and keep its eigenvectors, which picks an orbital order."""
        steered = []
        for shell, own, n in zip(self.shells, table, first, strict=True):
            if shell.starting is not None:
                held, V = jnp.linalg.eigh(averaged(own.group, n))
                wanted = _in_whole_multiplets(shell.starting, held)
                n = V * jnp.where(wanted < 0, held, wanted)[..., None, :] @ V.mT
            steered.append(n)
        return steered

    def energy(self, table: list[Table], density: Density, expectation: list[Array]) -> Array:
        energy = jnp.zeros(())
        for shell, own, n in zip(self.shells, table, expectation, strict=True):
            n = averaged(own.group, n)
            energy += shell.U / len(n) * jnp.sum(n * (jnp.eye(n.shape[-1]) - n))
        return energy


def _shell(element: str | Label, orbitals: list[Orbital]) -> int:
    """Prefer a partly filled shell, f before d; then a full one, d before f; then the outer."""
    if isinstance(element, Label) and element.shell is not None:
        momentum, place = element.shell
        return [i for i, (ell, _, _) in enumerate(orbitals) if ell == momentum][place]
    ranks = [
        (is_open := held < 4 * ell + 2, ell if is_open else -ell, index)
        for index, (ell, held, _) in enumerate(orbitals)
        if ell >= 2 and held > 0
    ]
    if not ranks:
        raise ValueError(
            f"hubbard puts U on a d or f shell, and {element}'s pseudopotential has no electrons "
            "in either"
        )
    return max(ranks)[-1]


def _starting(element: str | Label, spins: int, size: int) -> np.ndarray | None:
    if not (isinstance(element, Label) and element.starting_eigenvalues):
        return None
    values = np.full((spins, 1, size), -1.0)
    for spin, rank, value in element.starting_eigenvalues:
        if spin < spins:  # With no moment on any atom there is one spin, whatever was asked.
            values[spin, 0, rank] = value
    return values


def _in_whole_multiplets(wanted: Array, held: Array) -> Array:
    """Reorder wanted eigenvalues among close ones, if they would split a degenerate set.

    Symmetry would undo that split. It comes of reading the ranks from another code's start.
    """
    orders = np.array(list(itertools.permutations(range(held.shape[-1]))))
    choices, held = jnp.broadcast_to(wanted, held.shape)[..., orders], held[..., None, :]
    splits = ((jnp.diff(held) < DEGENERATE) & (jnp.diff(choices) != 0)).any(-1)
    cost = abs(held[..., 0, orders] - held).max(-1) + CLOSE * splits
    return jnp.take_along_axis(choices, cost.argmin(-1)[..., None, None], -2)[..., 0, :]


@functools.lru_cache(maxsize=128)
def _radials(atom: Atom, intervals: int) -> Spline:
    """The orbitals end where they do in pw.x, so that one U means the same in both.

    Without a k-mesh the tails overlap their own images, and one point more costs 1e-4 hartree.
    """
    momenta, _, values = zip(*atom.orbitals, strict=True)
    return spline(atom.mesh.ending_near(REACH), momenta, values, intervals)
