"""The free atoms' orbitals in the plane waves, on which the crystal's are projected."""

import functools
from collections.abc import Collection

import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import overlap, smooth_inverse_root
from edft_jax.support.pytree import pytree, static
from edft_jax.systems.crystal.basis.centred import AtomCentred, centre
from edft_jax.systems.crystal.basis.spinors import for_both_spins
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry
from edft_jax.systems.crystal.pseudopotentials.interface import Atom
from edft_jax.systems.crystal.pseudopotentials.numerical import REACH
from edft_jax.systems.crystal.pseudopotentials.radial import Spline, intervals_for, spline


@pytree
class AtomicOrbitals:
    """The orbitals φ as they are, or after Löwdin's orthogonalisation of them all."""

    radials: tuple[Spline, ...]
    columns: AtomCentred
    is_orthogonalised: bool = static()

    def duals(self, geometry: Geometry) -> Array:
        """Return Sφ, `(k, m, columns)`, whose products with ψ are the projections.

        For spinors each column comes twice, with spin up and down.
        """
        orbitals = geometry.functions(self.columns, self.radials).whole()
        orbitals = for_both_spins(orbitals) if geometry.basis.spin.has_spinors else orbitals
        duals = orbitals if geometry.overlap is None else geometry.overlap(orbitals)
        if self.is_orthogonalised:
            return duals @ smooth_inverse_root(overlap(orbitals, duals))
        return duals

    def columns_of(self, kind: int, orbital: int) -> np.ndarray:
        """Return those of one shell of one species, `(atoms, 2l + 1)`."""
        radial = sum(map(len, self.columns.momenta[:kind])) + orbital
        own = np.flatnonzero(self.columns.radial == radial)
        return own.reshape(len(self.columns.atoms[kind]), -1)


def atomic_orbitals(
    model: Model, cutoff: float, kinds: Collection[int], is_orthogonalised: bool
) -> AtomicOrbitals:
    """Take the orbitals of these species; to orthogonalise them, those of every species."""
    atoms = [
        potential.atom() if is_orthogonalised or kind in kinds else None
        for kind, potential in enumerate(model.potentials)
    ]
    momenta = [[ell for ell, _, _ in atom.orbitals] if atom else [] for atom in atoms]
    radials = tuple(_radials(atom, intervals_for(cutoff)) for atom in atoms if atom)
    return AtomicOrbitals(radials, centre(momenta, model.structure.species), is_orthogonalised)


@functools.lru_cache(maxsize=128)
def _radials(atom: Atom, intervals: int) -> Spline:
    """The orbitals end where they do in pw.x, so that one U means the same in both.

    Without a k-mesh the tails overlap their own images, and one point more costs 1e-4 hartree.
    """
    momenta, _, values = zip(*atom.orbitals, strict=True)
    return spline(atom.mesh.ending_near(REACH), momenta, values, intervals)
