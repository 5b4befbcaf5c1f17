"""E = −(α/2) Σ_spin Σ_kq w_k w_q Σ_ij f_i f_j ∬ ρ_ij*(r) v(r − r′) ρ_ij(r′), ρ_ij = ψ*_(k−q)j ψ_ki.

Unlike the other terms it is quadratic in the density matrix. Both sides count alike, so its
derivative is twice that by one side, which halves the work and gives the Fock operator too.
"""

import math
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from edft_jax.geometry.stiefel import dagger, overlap, squared
from edft_jax.sharding.kernels import by_row, replicate
from edft_jax.support.pytree import pytree, replace, static
from edft_jax.support.rounding import eps
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.augmentation.charge import AugmentedAtoms
from edft_jax.systems.crystal.augmentation.overlap import Overlap
from edft_jax.systems.crystal.basis.bloch import group_operations
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.grids import PRODUCT_CUTOFF, default_grid
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.exact_exchange.augmentation import PairAtoms
from edft_jax.systems.crystal.exact_exchange.kernel import Interaction, axes_of, squares
from edft_jax.systems.crystal.exact_exchange.pairs import Bands, PairSum, moved
from edft_jax.systems.crystal.exact_exchange.sampling import Meshes, Moves, Sampling
from edft_jax.systems.crystal.model.lattice import reciprocal
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.observables.observable import Geometry
from edft_jax.systems.crystal.symmetry.group import Symmetry

NAME = "exact exchange"


@pytree
class ExactExchange:
    fraction: Any
    interaction: Interaction
    sampling: Sampling
    atoms: PairAtoms | None
    grid: Shape = static()

    @classmethod
    def build(
        cls,
        model: Model,
        own: Discretisation,
        basis: Basis,
        meshes: Meshes,
        augmented: AugmentedAtoms | None,
    ) -> Self:
        assert model.exact_exchange is not None and model.functional.exact is not None
        cell, (fraction, screening) = own.structure.cell, model.functional.exact
        # Without augmentation, no pair density reaches further than a product of two orbitals.
        most, grid = (
            (own.density_cutoff, basis.grid)
            if augmented
            else (PRODUCT_CUTOFF * own.cutoff, basis.band_grid)
        )
        if (cutoff := min(model.exact_exchange.get("cutoff", most), most)) < own.cutoff:
            raise ValueError(
                "the cutoff of exact exchange (ecutfock) is below that of the orbitals"
            )
        coarser = np.maximum(default_grid(cell, cutoff / PRODUCT_CUTOFF), basis.box)
        grid = tuple(np.minimum(grid, coarser).tolist())
        steps = np.linalg.norm(reciprocal(cell), axis=1) / meshes.sizes
        interaction = Interaction(
            screening,
            np.float64(cutoff),
            np.float64(own.cutoff),
            cell,
            steps.max(),
            meshes.qpts,
            model.exact_exchange["divergence"],
        )
        atoms = None
        if augmented is not None:
            spheres = (model.potentials[kind].on_site() for kind in own.augmentations(model))
            reach = math.sqrt(2 * cutoff) + np.linalg.norm(reciprocal(cell), axis=1).sum() / 2
            places = (
                np.flatnonzero(
                    squares(cell, np.zeros(3), axes_of(grid, is_half)) <= reach**2
                ).astype(np.int32)
                for is_half in (basis.real, False)
            )
            on_site = tuple(atom and (atom.couplings, atom.repulsion) for atom in spheres)
            atoms = PairAtoms(augmented.species, on_site, *places)
        return cls(fraction, interaction, meshes.sampling(basis.kpoints), atoms, grid)

    def at(self, meshes: Meshes, k: np.ndarray) -> Self:
        """Return it for complex orbitals at one point."""
        atoms = self.atoms and replace(self.atoms, places=self.atoms.whole_places)
        return replace(self, sampling=meshes.padded(meshes.sampling(k[None])), atoms=atoms)

    def tabulate(self, geometry: Geometry) -> "Fock":
        kernel = self.interaction.tabulate(
            geometry.cell, self.sampling.mesh, geometry.basis.band_grid
        )
        summed = PairSum(self.interaction, kernel, self.atoms, geometry.positions, self.grid)
        return Fock(self.fraction, summed, self.sampling, geometry.basis, geometry.overlap)


@pytree
class Fock:
    """Exact exchange at one geometry, for orbitals X `(spins, k, m, n)` in this basis."""

    fraction: Any
    summed: PairSum
    sampling: Sampling
    basis: Basis
    overlap: Overlap | None

    def bands(self, X: Array, weights: Array) -> Bands:
        return Bands(
            self.basis, X if self.overlap is None else self.overlap.orbitals(X)[0], weights
        )

    def between(self, X: Array, weights: Array, sources: Bands) -> Array:
        """Return Σ weights ⟨ψ|V|ψ⟩, for the Fock operator V of the sources."""
        return -self.fraction * self.summed(self.sampling.pairs, self.bands(X, weights), sources)

    def apply(self, X: Array, sources: Bands) -> tuple[Array, Array, Array]:
        """Return VX, each band's part in `between`, and the share of it that `_averaged` misses."""
        weights = jnp.ones((*X.shape[:2], X.shape[-1]))
        by_X, levels = jax.grad(self.between, (0, 1))(X, weights, sources)
        # JAX returns the conjugate of the gradient.
        VX, missed = self._averaged(X, by_X.conj() / 2)
        return by_row(VX), levels, missed

    def _averaged(self, X: Array, VX: Array) -> tuple[Array, Array]:
        """Add the points q that the little groups left out.

        g V g⁻¹ X is known as far as g maps the span of X onto itself. It does at a minimum, but for
        the highest bands, where a degenerate level may be cut.
        """
        moves, shares, n = self.sampling.little_groups, self.sampling.averages, X.shape[-1]
        missed, basis = jnp.zeros((*X.shape[:2], n)), replicate(self.basis)
        if self.basis.real:
            return VX, missed
        both = replicate(jnp.concatenate([X, VX], -1))

        def add(totals: tuple[Array, Array], own: tuple[Moves, Array]) -> Any:
            (move, share), k = own, own[0].targets
            G, images = jax.vmap(partial(moved, basis, move), out_axes=(None, 0))(both[:, k])
            millers, used = (jnp.asarray(part)[k] for part in (basis.millers, basis.used))
            rows = self.summed.places(G, used)[0].at[self.summed.places(millers, used)[1]]
            images = images.at[:, rows.get(mode="fill", fill_value=len(G))].get(
                mode="fill", fill_value=0
            )
            gX, gVX = jnp.split(images.reshape(len(X), -1, 2 * n), 2, -1)
            M, weight = dagger(gX) @ both[:, k, :, :n], share.astype(X.real.dtype)
            lost = share * (1 - squared(M).sum(-2))
            return (totals[0].at[:, k].add(gVX @ (weight * M)), totals[1].at[:, k].add(lost)), None

        VX, missed = lax.scan(add, (jnp.zeros_like(X), missed), (moves, shares))[0]
        # V is Hermitian, so take each element within the span from the column that is better known.
        h, doubts = overlap(X, VX := by_row(VX)), abs(missed).astype(X.real.dtype) + eps(X)
        distrust = doubts[..., None, :] / (doubts[..., None, :] + doubts[..., None])
        return VX + X @ (lax.stop_gradient(distrust) * (dagger(h) - h)), missed


def _energy(fock: Fock, X: Array, f: Array, weights: Array) -> Array:
    return fock.between(X, weights[:, None] * f, fock.bands(X, f)) / 2


exchange_energy = jax.custom_jvp(_energy)


@partial(exchange_energy.defjvp, symbolic_zeros=True)
def _by_one_side(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (fock, X, f, weights), (_, dX, df, _) = primals, tangents
    structure: Any
    leaves, structure = jax.tree.flatten(fock)
    moves = {
        index: move
        for index, move in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(move, SymbolicZero) and move.dtype != jax.dtypes.float0
    }
    slope: Any = 0.0
    if moves:  # The cell, the atoms or a parameter.

        def of_moving(moving: dict[int, Array]) -> Array:
            return _energy(
                structure.unflatten(moving.get(*own) for own in enumerate(leaves)), X, f, weights
            )

        value, slope = jax.jvp(of_moving, ({index: leaves[index] for index in moves},), (moves,))
        if isinstance(dX, SymbolicZero) and isinstance(df, SymbolicZero):
            return value, slope
    VX, levels, _ = fock.apply(X, fock.bands(X, f))
    held = weights[:, None] * f
    if not isinstance(dX, SymbolicZero):
        slope += 2 * jnp.sum(held * jnp.sum((VX.conj() * dX).real, -2))
    if not isinstance(df, SymbolicZero):
        slope += jnp.sum(weights[:, None] * jnp.sum((VX.conj() * X).real, -2) * df)
    return jnp.sum(held * levels) / 2, slope


def make_meshes(model: Model, own: Discretisation, basis: Basis, group: Symmetry | None) -> Meshes:
    """A list of k-points has no q but 0, unless it holds a mesh."""
    assert model.exact_exchange is not None
    sizes, structure = tuple(own.kpoints.sizes.tolist()), own.structure
    qpts = model.exact_exchange.get("qpts", sizes if all(sizes) else (1, 1, 1))
    qpts = tuple(1 if axis in structure.boundaries.open_axes else n for axis, n in enumerate(qpts))
    if (np.array(sizes) % qpts).any():
        raise ValueError(f"the q-mesh {qpts} of exact exchange must divide the k-mesh {sizes}")
    operations = group_operations(group, structure.cell, structure.positions)
    meshes = sizes if all(sizes) else qpts, qpts, model.exact_exchange["extrapolate"]
    return Meshes(structure.cell, basis.kpoints, operations, model.spin.k_signs, *meshes)
