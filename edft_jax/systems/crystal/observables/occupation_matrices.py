"""The occupation matrix of each shell that has a U: n_mm′ = Σ w f ⟨φ_m|S|ψ⟩⟨ψ|S|φ_m′⟩."""

import itertools
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import dagger
from edft_jax.sharding.axes import Split
from edft_jax.sharding.mesh import BLOCKS, ROWS
from edft_jax.support.pytree import pytree, static
from edft_jax.support.rounding import in_precision_of
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.occupations import polarised, with_directions
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.observables.atomic_orbitals import AtomicOrbitals, atomic_orbitals
from edft_jax.systems.crystal.observables.observable import Geometry, Observable
from edft_jax.systems.crystal.symmetry.sites import (
    SiteSymmetry,
    averaged,
    site_matrices,
    site_symmetry,
    spinor_site_matrices,
)

# Eigenvalues of n this near are equal by symmetry; and this near, may come in either order.
DEGENERATE, CLOSE = 1e-9, 0.1


@pytree
class Shell:
    """One shell on every atom of one species."""

    atoms: Any
    columns: Any  # (atoms, 2l + 1): its orbitals, among those of all atoms.
    free: Any  # (spins, atoms): the electrons in each orbital of a free atom.
    starting: Any  # (spins, 2l + 1): eigenvalues of n to start from, unless negative; or None.


class Table(NamedTuple):
    bras: Annotated[Array, Split((BLOCKS, None, ROWS))]  # (k, atoms × (2l + 1), m)
    group: SiteSymmetry | None


@pytree
class OccupationMatrices(Observable):
    """Its value lists n of one spin for each species, `(spins, atoms, 2l + 1, 2l + 1)`.

    For spinors, n = Σ N σ over the four of `PAULI`, and it lists the N in place of the spins.
    """

    name: ClassVar = "occupation matrices"

    orbitals: AtomicOrbitals
    shells: tuple[Shell, ...]
    spin: Spin = static()

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self:
        wanted = {kind: own.hubbard for kind, own in enumerate(model.species) if own.hubbard}
        is_orthogonalised = model.hubbard_projectors == "ortho-atomic"
        orbitals = atomic_orbitals(model, discretisation.cutoff, wanted, is_orthogonalised)
        shells, channels = [], model.spin.channels
        for kind, own in wanted.items():
            atoms, columns = orbitals.columns.atoms[kind], orbitals.columns_of(kind, own.orbital)
            size = columns.shape[1]
            mean = np.full(columns.size, own.electrons / (2 * size))
            filling = mean, atoms.repeat(size), model.structure.moments
            free = (
                with_directions(*filling)
                if model.spin.has_spinors
                else polarised(*filling)[:channels]
            )
            starting = None if own.eigenvalues is None else own.eigenvalues[:channels]
            shells.append(Shell(atoms, columns, free[:, ::size], starting))
        return cls(orbitals, tuple(shells), model.spin)

    def tabulate(self, geometry: Geometry) -> list[Table]:
        duals = self.orbitals.duals(geometry)
        duals = duals.reshape(*duals.shape[:2], -1, self.spin.components)
        return [
            Table(
                dagger(duals[:, :, shell.columns.ravel()].reshape(*duals.shape[:2], -1)),
                site_symmetry(geometry.symmetry, shell.atoms, [shell.columns.shape[1] // 2]),
            )
            for shell in self.shells
        ]

    def expectation(self, table: list[Table], X: Array, occupations: Array) -> list[Array]:
        return [
            self._matrices(in_precision_of(X, own.bras) @ X, occupations, len(shell.atoms))
            for shell, own in zip(self.shells, table, strict=True)
        ]

    def _matrices(self, projections: Array, occupations: Array, atoms: int) -> Array:
        if not self.spin.has_spinors:
            return site_matrices(projections, occupations / self.spin.degeneracy, atoms)
        N = spinor_site_matrices(projections, occupations / 2, atoms)
        if self.spin.is_magnetic:
            return N
        return jnp.concatenate([N[:1].real, 1j * N[1:].imag])  # What time reversal leaves.

    def symmetrised(self, table: list[Table], value: list[Array]) -> list[Array]:
        return [averaged(own.group, n) for own, n in zip(table, value, strict=True)]

    def free_expectation(self, zero: Any) -> list[Array]:
        return [
            own + shell.free[..., None, None] * jnp.eye(shell.columns.shape[1])
            for shell, own in zip(self.shells, zero, strict=True)
        ]

    @property
    def steers_start(self) -> bool:
        return any(shell.starting is not None for shell in self.shells)

    def steered_expectation(self, first: list[Array]) -> list[Array]:
        """Replace eigenvalues of n and keep its eigenvectors, which picks an orbital order."""
        steered = []
        for shell, n in zip(self.shells, first, strict=True):
            if shell.starting is not None:
                held, V = jnp.linalg.eigh(n)
                wanted = _in_whole_multiplets(shell.starting[:, None], held)
                n = V * jnp.where(wanted < 0, held, wanted)[..., None, :] @ V.mT
            steered.append(n)
        return steered


def _in_whole_multiplets(wanted: Array, held: Array) -> Array:
    """Reorder wanted eigenvalues among close ones, if they would split a degenerate set.

    Symmetry would undo that split. It comes of reading the ranks from another code's start.
    """
    orders = np.array(list(itertools.permutations(range(held.shape[-1]))))
    choices, held = jnp.broadcast_to(wanted, held.shape)[..., orders], held[..., None, :]
    splits = ((jnp.diff(held) < DEGENERATE) & (jnp.diff(choices) != 0)).any(-1)
    cost = abs(held[..., 0, orders] - held).max(-1) + CLOSE * splits
    return jnp.take_along_axis(choices, cost.argmin(-1)[..., None, None], -2)[..., 0, :]
