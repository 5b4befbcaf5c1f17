"""The sum over pairs of orbitals: Σ a_i b_j Σ_p v(p) |ρ_ij(p)|², with ρ_ij = φ_j* ψ_i.

Three nested sums run over pairs of k-points, the bands ψ and the bands φ. Each takes its gradient
along with its value, so that a pair costs one transform each way and none is stored.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.geometry.stiefel import squared
from edft_jax.sharding.kernels import replicate
from edft_jax.sharding.mesh import mesh_in_use
from edft_jax.support.arrays import resize
from edft_jax.support.platform import by_platform
from edft_jax.support.pytree import pytree, replace, static
from edft_jax.support.rounding import in_precision_of, widened
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.bloch import Bloch
from edft_jax.systems.crystal.basis.density_waves import GRID_AXES, multiplicities
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.basis.quadrature import sum_in_turn, sum_of_chunks
from edft_jax.systems.crystal.basis.transforms.batches import move_rows
from edft_jax.systems.crystal.basis.transforms.density import BATCH_POINTS
from edft_jax.systems.crystal.exact_exchange.augmentation import PairAtoms
from edft_jax.systems.crystal.exact_exchange.kernel import (
    Interaction,
    Kernel,
    axes_of,
    wave_vectors,
)
from edft_jax.systems.crystal.exact_exchange.sampling import Moves, Pairs
from edft_jax.systems.crystal.model.lattice import reciprocal

# A band that holds less than this is left out as a φ.
EMPTY = 1e-11
# With augmentation, a CPU takes this many φ at a time, for the sake of the matrix products.
AUGMENTED_BATCH = 8
# With fewer pairs of k-points than this for each device, their bands are shared out too.
FEW_PAIRS = 8


class Bands(NamedTuple):
    basis: Basis
    orbitals: Array  # ψ, `(spins, k, m, n)`.
    weights: Array  # (spins, k, n)

    def as_complex(self) -> "Bands":
        """Return them in plain plane waves, on the host."""
        if not self.basis.real:
            return self
        orbitals = Bloch.of(self.basis, 0, self.weights[:, 0], self.orbitals[:, 0]).orbitals
        orbitals = resize(orbitals, self.orbitals.shape[-2:])[:, None]
        return Bands(replace(self.basis, real=False), orbitals, self.weights)


@pytree
class PairSum:
    """All that the sum needs besides the orbitals."""

    interaction: Interaction
    kernel: Kernel
    atoms: PairAtoms | None
    positions: Any
    grid: Shape = static()

    def __call__(self, pairs: Pairs, targets: Bands, sources: Bands) -> Array:
        devices = 1 if (mesh := mesh_in_use()) is None else mesh.size
        (spins, *_, n), count = targets.orbitals.shape, len(pairs.counts)
        tiles = (
            devices // math.gcd(devices, spins * count)
            if spins * count < FEW_PAIRS * devices
            else 1
        )
        width = -(-n // tiles)
        targets = targets._replace(
            orbitals=resize(targets.orbitals, (tiles * width,)),
            weights=resize(targets.weights, (tiles * width,)),
        )
        index, spin, tile = np.indices((count, spins, tiles), np.int32).reshape(3, -1)
        chunks = jax.tree.map(lambda own: jnp.asarray(own)[index], pairs), spin, tile * width

        def summed(batch: int, *arguments: Any) -> Array:
            batches = -(-sources.orbitals.shape[-1] // batch)
            return sum_of_chunks(partial(_of_points, width, batches), *arguments)

        cpu = partial(summed, 1 if self.atoms is None else AUGMENTED_BATCH)
        accelerator = partial(summed, max(BATCH_POINTS // math.prod(self.grid), 1))
        return by_platform(
            replicate((self, targets, sources)), chunks, cpu=cpu, accelerator=accelerator
        )

    def places(self, millers: Array, used: Array) -> tuple[Array, Array]:
        """Return the row at each point of the grid, and the point of each row."""
        (x, y, z), (_, ny, nz) = (millers % np.array(self.grid, np.int32)).T, self.grid
        points, rows = math.prod(self.grid), jnp.arange(len(used), dtype=np.int32)
        slots = jnp.where(used, (x * ny + y) * nz + z, points)
        return jnp.full(points, len(used), np.int32).at[slots].set(rows, mode="drop"), slots

    def on_grid(self, places: tuple[Array, Array], orbital: Array) -> Array:
        """Take `(m, components)` to `(components, grid...)`, without the Bloch phase."""
        waves = move_rows(orbital, *places).T.reshape(-1, *self.grid)
        values = jnp.fft.ifftn(waves, axes=GRID_AXES)
        return values if jnp.iscomplexobj(waves) else values.real + values.imag


def moved(basis: Basis, move: Moves, X: Array) -> tuple[Array, Array]:
    """Return the Miller indices and the coefficients `(m, components, n)` of one block's image."""
    G, k = jnp.asarray(basis.millers)[move.sources], jnp.asarray(basis.kpoints)[move.sources]
    X = X.reshape(len(G), basis.spin.components, -1)
    if basis.real:  # Γ meets only itself.
        return G, X
    X *= in_precision_of(X, jnp.exp(2j * np.pi * (G + k) @ move.steps))[:, None, None]
    X = jnp.where(move.signs < 0, X.conj(), X)
    X = in_precision_of(X, move.spinors) @ X if basis.spin.has_spinors else X
    return G @ move.matrices + move.shifts, X


def _of_points(width: int, batches: int, shared: tuple[PairSum, Bands, Bands], chunk: Any) -> Array:
    """Sum over the bands of one pair of k-points, unless it is padding."""
    work = partial(_of_bands, width, batches, *shared, *chunk)
    return lax.cond(chunk[0].counts > 0, work, lambda: jnp.zeros(()))


def _of_bands(
    width: int,
    batches: int,
    own: PairSum,
    targets: Bands,
    sources: Bands,
    pair: Pairs,
    spin: Array,
    first: Array,
) -> Array:
    basis, block, source, cell = (
        targets.basis,
        pair.moves.targets,
        pair.moves.sources,
        own.kernel.cell,
    )
    psi, a = (lax.dynamic_slice_in_dim(part[spin, block], first, width, -1) for part in targets[1:])
    G, used, k = (jnp.asarray(part)[block] for part in (basis.millers, basis.used, basis.kpoints))
    size = -(-sources.orbitals.shape[-1] // batches)
    phi, b = (resize(part[spin, source], (batches * size,)) for part in sources[1:])
    (moved_G, phi), moved_used = (
        moved(sources.basis, pair.moves, phi),
        jnp.asarray(sources.basis.used)[source],
    )
    waves = axes_of(own.grid, basis.real)
    v = own.interaction(own.kernel, pair.offsets, pair.weights, waves)
    v = in_precision_of(psi, v * multiplicities(own.grid) if basis.real else v).ravel()
    of_psi = of_phi = shapes = None
    if own.atoms is not None:
        project, vectors = partial(own.atoms.projections, cell, own.positions), reciprocal(cell)
        of_psi = project(basis, used, (G + k) @ vectors, psi)
        of_phi = project(
            sources.basis, moved_used, (moved_G + k - pair.offsets) @ vectors, phi[:, 0]
        )
        p = wave_vectors(cell, pair.offsets, waves)
        v, shapes = v[own.atoms.places], own.atoms.shapes(own.positions, p, psi)

    # An inverse transform divides by the points, and the pair's own transform does not.
    phi = jnp.moveaxis(phi, -1, 0) * float(math.prod(own.grid))
    on_grid = jax.vmap(partial(own.on_grid, own.places(moved_G, moved_used)))
    phi, b, of_phi = jax.tree.map(
        lambda part: part.reshape(batches, size, *part.shape[1:]), (phi, b, of_phi)
    )
    like = jax.eval_shape(on_grid, phi[0])
    phi = lax.map(
        lambda batch: lax.cond(
            _is_held(batch[1]), on_grid, lambda _: jnp.zeros(like.shape, like.dtype), batch[0]
        ),
        (phi, b),
    )
    shared = own, own.places(G, used), (v, shapes, pair.shares), (phi, b, of_phi)
    psi = jnp.moveaxis(psi.reshape(len(G), basis.spin.components, -1), -1, 0)
    return pair.counts * sum_in_turn(_of_band, shared, (psi, a, of_psi))


def _of_band(shared: tuple[Any, ...], band: tuple[Any, ...]) -> Array:
    (own, places, tables, sources), (psi, weight, of_psi) = shared, band

    def work() -> Array:
        return sum_in_turn(
            _of_batch, (own.atoms, *tables, own.on_grid(places, psi), of_psi), sources
        )

    return weight * lax.cond(_is_held(weight), work, lambda: jnp.zeros(()))


def _of_batch(shared: tuple[Any, ...], batch: tuple[Any, ...]) -> Array:
    (atoms, v, shapes, share, psi, of_psi), (phi, weights, of_phi) = shared, batch

    def work() -> Array:
        product = sum(phi[:, spin].conj() * own for spin, own in enumerate(psi))
        transform = jnp.fft.fftn if jnp.iscomplexobj(product) else jnp.fft.rfftn
        rho = transform(product, axes=GRID_AXES).reshape(len(phi), -1)
        if atoms is None:
            return weights @ widened(squared(rho) @ v)
        products = [
            left.conj()[..., None] * right[:, None]
            for left, right in zip(of_phi, of_psi, strict=True)
        ]
        rho = rho.at[:, atoms.places].get(unique_indices=True) + atoms.charge(shapes, products)
        return weights @ (squared(rho) @ v + share * atoms.on_site(products))

    return lax.cond(_is_held(weights), work, lambda: jnp.zeros(()))


def _is_held(weights: Array) -> Array:
    return abs(weights).max() > EMPTY
