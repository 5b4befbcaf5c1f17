"""Hubbard's V: E = −Σ (V/2) tr(n nᵀ), over spins and both ends of each bond.

n_mm′ = Σ w f ⟨φ_m|S|ψ⟩⟨ψ|S|φ_m′⟩ is between the shells of the bond's two atoms. After Campo and
Cococcioni, J. Phys.: Condens. Matter 22, 055602.
"""

from typing import Annotated, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import dagger
from edft_jax.sharding.axes import Split
from edft_jax.sharding.mesh import BLOCKS, ROWS
from edft_jax.support.pytree import pytree, static
from edft_jax.support.rounding import in_precision_of, widened
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.harmonics import harmonic_rotations
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.observables.atomic_orbitals import AtomicOrbitals
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.observables.occupation_matrices import OccupationMatrices
from edft_jax.systems.crystal.symmetry.group import Symmetry
from edft_jax.systems.crystal.terms.term import Term

# In cell vectors: bonds that differ by less than this are translates of each other.
PARALLEL = 1e-3


@pytree
class LikeBonds:
    """Those from one species to another."""

    pairs: Any  # Rows like a `Bond`.
    V: Any
    first: Any  # (bonds, 2l + 1): the first atom's orbitals, among those in use.
    second: Any
    translates: Any = None  # As in `Symmetry`, for bonds.
    images: Any = None


class Table(NamedTuple):
    bras: Annotated[Array, Split((BLOCKS, None, ROWS))]  # (k, orbitals in use, m)
    kpoints: Annotated[Array, Split((BLOCKS, None))]
    rotations: Array | None


@pytree
class InterSite(Term):
    """Its value lists n of one spin for each `LikeBonds`, `(spins, bonds, 2l + 1, 2l′ + 1)`."""

    name: ClassVar = "inter-site"
    keeps_symmetry: ClassVar = True

    orbitals: AtomicOrbitals
    in_use: Any
    bonds: tuple[LikeBonds, ...]
    spin: Spin = static()

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        if (bonds := model.structure.bonds) is None:
            return None
        on_site = OccupationMatrices.build(model, discretisation)
        in_use = np.concatenate([shell.columns.ravel() for shell in on_site.shells])
        columns = {
            atom: np.searchsorted(in_use, own)
            for shell in on_site.shells
            for atom, own in zip(shell.atoms, shell.columns, strict=True)
        }
        kinds, group, alike = (
            model.structure.species[bonds.pairs[:, :2]],
            discretisation.reduced()[1],
            [],
        )
        for kind in np.unique(kinds, axis=0):
            chosen = np.flatnonzero((kinds == kind).all(1))
            ends = (
                np.array([columns[atom] for atom in bonds.pairs[chosen, end]]) for end in (0, 1)
            )
            maps = () if group is None else _maps(model.structure, group, chosen)
            alike.append(LikeBonds(bonds.pairs[chosen], bonds.V[chosen], *ends, *maps))
        return cls(on_site.orbitals, in_use, tuple(alike), model.spin)

    def tabulate(self, geometry: Geometry) -> Table:
        bras, group = dagger(self.orbitals.duals(geometry)[..., self.in_use]), geometry.symmetry
        rotations = None if group is None else group.rotations
        return Table(bras, jnp.asarray(geometry.basis.kpoints), rotations)

    def expectation(self, table: Table, X: Array, occupations: Array) -> list[Array]:
        projections = widened(in_precision_of(X, table.bras) @ X)
        projections, held = map(self.spin.by_channel, (projections, occupations))
        weighted, found = projections * (held / self.spin.degeneracy)[..., None, :], []
        for own in self.bonds:
            n = weighted[:, :, own.first] @ dagger(projections[:, :, own.second])
            phases = jnp.exp(-2j * np.pi * table.kpoints @ own.pairs[:, 2:].T)
            found.append((n * phases[..., None, None]).real.sum(1))  # Time reversal makes it real.
        return found

    def symmetrised(self, table: Table, value: list[Array]) -> list[Array]:
        if table.rotations is None:
            return value
        found = []
        for own, n in zip(self.bonds, value, strict=True):
            D, E = (harmonic_rotations(table.rotations, size // 2)[:, None] for size in n.shape[2:])
            moved = jnp.einsum("ab,sbij->saij", own.translates, n)[:, own.images]
            found.append((D @ moved @ E.mT).mean(1))
        return found

    def energy(self, table: Table, seen: Observed) -> Array:
        parts = []
        for own, n in zip(self.bonds, seen.expectations[self.name], strict=True):
            is_on_site = (own.pairs[:, 0] == own.pairs[:, 1]) & ~own.pairs[:, 2:].any(1)
            identity = is_on_site[:, None, None] * jnp.eye(*n.shape[2:])
            parts.append(jnp.sum(own.V[:, None, None] * n * (identity - n)) / len(n))
        return jnp.stack(parts).sum()


def _maps(structure: Structure, group: Symmetry, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the average over pure translations, and each rotation's images, among these bonds."""
    bonds, scaled, cell = structure.bonds, structure.scaled_positions, structure.cell
    assert bonds is not None
    vectors, first = bonds.vectors(scaled)[chosen], bonds.pairs[chosen, 0]
    is_parallel = abs(vectors[:, None] - vectors).max(-1) < PARALLEL
    W = np.rint(cell @ group.rotations @ np.linalg.inv(cell)).mT
    images = [bonds.images(scaled, *own)[chosen] for own in zip(W, group.images, strict=True)]
    return group.translates[np.ix_(first, first)] * is_parallel, np.searchsorted(chosen, images)
