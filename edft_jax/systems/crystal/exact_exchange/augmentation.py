"""What ultrasoft and PAW atoms add to a pair of orbitals.

Its density gains Σ ⟨φ|p_i⟩ Q_ij ⟨p_j|ψ⟩. PAW also has its repulsion within each sphere,
all-electron less smooth (Paier et al., J. Chem. Phys. 122, 234102). As in pw.x, that part is never
screened.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.geometry.stiefel import overlap
from edft_jax.support.pytree import pytree, replace
from edft_jax.support.rounding import in_precision_of
from edft_jax.systems.crystal.augmentation.charge import AugmentedSpecies
from edft_jax.systems.crystal.basis.centred import AtomCentred
from edft_jax.systems.crystal.basis.harmonics import by_column, polynomials
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.model.lattice import volume


class Shapes(NamedTuple):
    """One species' tables at the waves of a pair density."""

    functions: Array  # (columns, waves): radial(p) pᴸ Y_LM.
    phases: Array  # (atoms, waves)


@pytree
class PairAtoms:
    species: tuple[AugmentedSpecies, ...]
    spheres: tuple[Any, ...]  # For each PAW species, the couplings and repulsion of `OnSiteAtom`.
    places: Any  # The waves that can lie within the cutoff, in the flattened grid.
    whole_places: Any  # The same for complex orbitals, whose transforms keep both halves.

    def projections(
        self, cell: Array, positions: Array, basis: Basis, used: Array, q: Array, psi: Array
    ) -> list[Array]:
        """Return each species' `(bands, atoms, columns)`, for ψ on the waves q."""
        found, basis = [], replace(basis, used=used[None])
        for kind in self.species:
            radials = kind.radials(jnp.sum(q**2, -1)[None]) / jnp.sqrt(volume(cell))
            P = AtomCentred((kind.atoms,), (kind.momenta,))(radials, basis, q[None], positions)
            products = overlap(in_precision_of(psi, P.whole()[0]), psi)
            found.append(products.T.reshape(psi.shape[1], len(kind.atoms), -1))
        return found

    def shapes(self, positions: Array, p: list[Array], like: Array) -> list[Shapes]:
        x, y, z = p = [own.ravel()[self.places] for own in p]
        Y = jnp.stack(polynomials(x, y, z, max(max(kind.charge_momenta) for kind in self.species)))
        found = []
        for kind in self.species:
            radial, harmonic = by_column(kind.charge_momenta)
            radials = lax.optimization_barrier(kind.charge_radials(x**2 + y**2 + z**2)).T
            phases = jnp.exp(-1j * positions[kind.atoms] @ jnp.stack(p))
            radials, harmonics, phases = (
                in_precision_of(like, own) for own in (radials, Y, phases)
            )
            found.append(Shapes(radials[radial] * harmonics[harmonic], phases))
        return found

    def charge(self, shapes: list[Shapes], products: list[Array]) -> Array:
        """Return `(pairs, waves)`, from each species' ⟨φ|p_i⟩⟨p_j|ψ⟩ `(pairs, atoms, i, j)`."""
        total: Any = 0
        for kind, (functions, phases), rho in zip(self.species, shapes, products, strict=True):
            turns = (-1j) ** np.array(kind.charge_momenta)[by_column(kind.charge_momenta)[0]]
            amplitudes = jnp.tensordot(rho, in_precision_of(rho, kind.couplings * turns))

            @jax.checkpoint
            def add(total: Array, atom: tuple[Array, Array], functions: Array = functions) -> Any:
                parts = jnp.concatenate([atom[0].real, atom[0].imag]) @ functions
                return total + atom[1] * lax.complex(*jnp.split(parts, 2)), None

            total += jnp.zeros((len(rho), len(self.places)), phases.dtype)
            total = lax.scan(add, total, (amplitudes.swapaxes(0, 1), phases))[0]
        return total

    def on_site(self, products: list[Array]) -> Array:
        """Return each pair's repulsion with itself within the spheres."""
        total = jnp.zeros(len(products[0]))
        for sphere, rho in zip(self.spheres, products, strict=True):
            if sphere is not None:
                c = jnp.tensordot(rho, sphere[0])  # (pairs, atoms, radial pair, LM)
                for L, V in enumerate(sphere[1]):
                    own = c[..., L**2 : (L + 1) ** 2]
                    total += jnp.sum((own.conj() * (V @ own)).real, (1, 2, 3))
        return total
