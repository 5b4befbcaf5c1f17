"""Long density waves as operators on the orbitals.

The cell is cut into voxels, and each wave is taken to be constant in a voxel. One transform, to a
grid no finer than the plane waves need, then gives the matrices of all the waves. It is unitary, so
no charge is lost: in a long cell, even a hundredth would cost more than all else.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.problem.curvature.preconditioner import StiffModes
from edft_jax.sharding.axes import ByKPoint
from edft_jax.sharding.kernels import by_row, locally
from edft_jax.sharding.mesh import BLOCKS, ROWS, SPINS, Axes, mesh_in_use
from edft_jax.support.pytree import pytree, static
from edft_jax.support.rounding import single_precision
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.basis.transforms.batches import move_rows_unfused, slab_thickness
from edft_jax.systems.fft_sizes import quick_size

# The shortest wave along an axis spans at least this many voxels.
VOXELS_PER_WAVE = 3
# And the longest this many. It is the stiffest, and coarse steps give it a false harmonic.
VOXELS_PER_CELL = 6
# A cell is long if its waves reach this Miller index.
LONG_CELL = 4
# From this index on, the waves' potential is so large that its steps between voxels would slow the
# solve. Such an axis has this many times the voxels, or else one for each point.
VERY_LONG_CELL, REFINEMENT = 8, 3
BY_BAND = SPINS, BLOCKS, None, ROWS


@pytree
class LongWaves(StiffModes):
    """Mode a is Re Σ_q amplitudes[a, q] exp(i q·r), with q = 0 in the middle of the array."""

    amplitudes: Any
    slots: ByKPoint  # As in `Basis`, but for the grid of voxels and their points.
    sources: ByKPoint
    voxels: Shape = static()
    points: Shape = static()  # In each voxel.
    components: int = static(default=1)  # A spinor's two count as twice the points.

    def __len__(self) -> int:
        return len(self.amplitudes)

    @property
    def reach(self) -> Shape:
        """The highest Miller index along each axis."""
        return tuple(size // 2 for size in self.amplitudes.shape[1:])

    @property
    def follow_orbitals(self) -> bool:
        return max(self.reach) >= LONG_CELL

    def padded(self, modes: int, reach: Shape, basis: Basis) -> "LongWaves":
        """Add modes that do nothing."""
        widths = [(0, modes - len(self)), *((n, n) for n in np.subtract(reach, self.reach))]
        return on_voxels(np.pad(self.amplitudes, widths), basis)

    def matrices(self, X: Array) -> Array:
        def of_block(values: Array, tables: tuple[Array, Array], X: Array) -> Array:
            psi = _split_by_points(self._to_voxels(X, *tables))
            # So many voxels at a time that their matrices are no larger than the orbitals.
            parts = len(psi) // slab_thickness(len(psi), len(psi) * psi.shape[1], len(X))
            if parts == 1:
                return _summed(values, psi)
            stacks = (
                values.reshape(len(self), parts, -1).swapaxes(0, 1),
                psi.reshape(parts, -1, *psi.shape[1:]),
            )
            zero = jnp.zeros((len(self), *psi.shape[1:2] * 2), psi.dtype)
            return lax.scan(lambda M, part: (M + _summed(*part), None), zero, stacks)[0]

        n = X.shape[-1]
        M = self._each_block(of_block, (None,) * 3, self._values(), X)[..., :n, :n]
        return jnp.moveaxis(M, 2, 0).reshape(len(self), *X.shape[:-2], n, n)

    def apply(self, potentials: Array, X: Array) -> Array:
        def of_block(values: Array, tables: tuple[Array, Array], X: Array) -> Array:
            psi = values[:, None, None] * self._to_voxels(X, *tables)
            return self._from_voxels(psi, *tables)

        values = potentials.astype(np.float32) @ self._values()
        by_band = self._each_block(of_block, BY_BAND[2:], values, X)
        return by_row(by_band[..., : X.shape[-1]]).reshape(X.shape)

    def charges(self, A: Array, B: Array) -> Array:
        def of_block(values: Array, tables: tuple[Array, Array], A: Array, B: Array) -> Array:
            a, b = self._to_voxels(A, *tables), self._to_voxels(B, *tables)
            return values.astype(float) @ jnp.sum((a.conj() * b).real, (1, 2), float)

        return self._each_block(of_block, (None,), self._values(), A, B).sum((0, 1))

    def _values(self) -> Array:
        """Return each mode at the voxels' centres, `(modes, voxels)`."""
        phases = []
        for voxels, points, reach in zip(self.voxels, self.points, self.reach, strict=True):
            centres = (np.arange(voxels) + (points - 1) / (2 * points)) / voxels
            phases.append(np.exp(2j * np.pi * np.outer(range(-reach, reach + 1), centres)))
        values = jnp.einsum("aijk,ix,jy,kz->axyz", self.amplitudes, *phases)
        return values.real.reshape(len(self), -1).astype(np.float32)

    def _each_block(
        self, function: Callable[..., Array], output: Axes, values: Array, *orbitals: Array
    ) -> Array:
        """Map one block at a time, to save memory, with each device's share of its bands."""

        def own_blocks(values: Array, slots: Array, sources: Array, *parts: Array) -> Array:
            spins, k = parts[0].shape[:2]

            def of_block(block: tuple[Array, ...]) -> Array:
                return function(values, (slots[block[0]], sources[block[0]]), *block[1:])

            flat = [part.reshape(spins * k, *part.shape[2:]) for part in parts]
            found = lax.map(of_block, (jnp.arange(spins * k) % k, *flat))
            return found.reshape(spins, k, *found.shape[1:])

        k, dtype = len(self.slots), single_precision(orbitals[0].dtype)
        parts = [by_row(X.astype(dtype).reshape(-1, k, *X.shape[-2:])) for X in orbitals]
        inputs = [(None,) * values.ndim, (BLOCKS, None), (BLOCKS, None), *[BY_BAND] * len(parts)]
        spread = locally(own_blocks, inputs, (SPINS, BLOCKS, *output))
        return spread(values, self.slots, self.sources, *parts)[: len(parts[0]), :k]

    @property
    def _grid(self) -> Shape:
        return tuple(np.multiply(self.voxels, self.points).tolist())

    def _transform(self, box: Array, inverse: bool) -> Array:
        """Transform `(bands, grid...)`. An axis with one voxel needs none, unless X is real."""
        if jnp.iscomplexobj(box):
            axes = [axis + 1 for axis in range(3) if self.voxels[axis] > 1]
            return (jnp.fft.fftn if inverse else jnp.fft.ifftn)(box, axes=axes, norm="ortho")
        # Hartley's transform is its own inverse. The real FFT holds both of its halves.
        half, size = jnp.fft.rfftn(box, axes=(1, 2, 3), norm="ortho"), box.shape[3]
        rest = (half.real + half.imag)[..., 1 : (size + 1) // 2]
        rest = jnp.roll(jnp.flip(rest, (1, 2, 3)), (1, 1), (1, 2))
        return jnp.concatenate([half.real - half.imag, rest], 3)

    def _to_voxels(self, X: Array, slots: Array, sources: Array) -> Array:
        """Return `(voxels, bands, points)`."""
        n, X = X.shape[1], X.reshape(len(slots), -1)
        box = move_rows_unfused(X, sources, slots).T.reshape(-1, *self._grid)
        sizes = np.ravel([self.voxels, self.points], "F")
        split = self._transform(box, False).reshape(self.components, n, *sizes)
        return split.transpose(2, 4, 6, 1, 0, 3, 5, 7).reshape(math.prod(self.voxels), n, -1)

    def _from_voxels(self, psi: Array, slots: Array, sources: Array) -> Array:
        n = psi.shape[1]
        split = psi.reshape(*self.voxels, n, self.components, *self.points)
        box = self._transform(
            split.transpose(4, 3, 0, 5, 1, 6, 2, 7).reshape(-1, *self._grid), True
        )
        return move_rows_unfused(box.reshape(len(box), -1).T, slots, sources).reshape(-1, n)


def on_voxels(amplitudes: np.ndarray, basis: Basis) -> LongWaves:
    """Choose the voxels, and give each plane wave its place on their grid."""
    if not len(amplitudes):
        nowhere = np.zeros((len(basis.used), 0), np.int32)
        return LongWaves(amplitudes, nowhere, nowhere, (), ())
    reach = np.array(amplitudes.shape[1:]) // 2
    is_refined = (np.arange(3) == reach.argmax()) & (reach >= VERY_LONG_CELL)
    sizes = map(_divided, basis.box, reach.tolist(), is_refined)
    voxels, points = zip(*sizes, strict=True)
    grid, (k, m) = np.multiply(voxels, points), basis.used.shape
    slots = np.ravel_multi_index(tuple(np.moveaxis(basis.millers, -1, 0)), grid, "wrap")
    sources = np.full((k, grid.prod()), m, np.int32)
    blocks, rows = np.nonzero(basis.used)
    sources[blocks, slots[basis.used]] = rows
    slots = np.where(basis.used, slots, grid.prod()).astype(np.int32)
    return LongWaves(amplitudes, slots, sources, voxels, points, basis.spin.components)


def _divided(box: int, reach: int, is_refined: bool) -> tuple[int, int]:
    """Return an axis's voxels and the points in each: the fewest in all that hold the box."""
    least = max(VOXELS_PER_WAVE * reach, VOXELS_PER_CELL) if reach else 1
    if is_refined:
        least = max(min(REFINEMENT * least, box), least)
    counts = sorted({quick_size(count) for count in range(least, least + least // 3 + 1)})
    pairs = [(count, quick_size(-(-box // count)) if reach else box) for count in counts]
    return min(pairs, key=math.prod)


def _summed(values: Array, psi: Array) -> Array:
    """Return each mode's matrix, from its values and the orbitals in some voxels."""
    N = psi.conj() @ psi.mT
    if not jnp.iscomplexobj(N):
        return jnp.tensordot(values, N, 1)
    # One real matrix holds a Hermitian one, as its symmetric and antisymmetric parts.
    M = jnp.tensordot(values, N.real + N.imag, 1) / 2
    return lax.complex(M + M.mT, M - M.mT)


def _split_by_points(psi: Array) -> Array:
    """Trade each device's share of the bands for a share of the points."""
    if (mesh := mesh_in_use()) is None or mesh.shape[ROWS] == 1:
        return psi
    psi = jnp.pad(psi, ((0, 0), (0, 0), (0, -psi.shape[2] % mesh.shape[ROWS])))
    return lax.all_to_all(psi, ROWS, 2, 1, tiled=True)
