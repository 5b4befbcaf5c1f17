"""A crystal's two stiff directions: high plane waves, and charge that sloshes a long way."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import hermitian_part, overlap, squared
from edft_jax.problem.preconditioner import Preconditioner
from edft_jax.sharding.axes import ByWave
from edft_jax.support.arrays import resize
from edft_jax.support.pytree import pytree
from edft_jax.support.rounding import TINY, single_precision
from edft_jax.systems.crystal.basis import (
    SHELL_DECIMALS,
    Basis,
    frequencies,
    lattice_points,
    reach,
    reciprocal,
    rows_of,
)
from edft_jax.systems.crystal.symmetry import Symmetry

# In hartree. The number of steps hardly changes if either of the next two is halved or doubled.
WIDTH = 0.02
# The knee is the kinetic energy below which the preconditioner is flat.
LEAST_KNEE = 0.2
# An orbital's knee rises by this share of its own kinetic energy.
KNEE_SHARE = 0.25
# The highest band has no gap above it, so it converges slowly and to no purpose.
EMPTY_ACCURACY = 0.1
# Density waves up to this wave number, per bohr, are screened, the longest first.
LONG_WAVE = 0.7
MAX_WAVES = 24
# Their matrix elements are taken between this share of the plane waves, the lowest.
SMOOTH_SHARE = 1 / 8
# But at least this many for each band.
ROWS_PER_BAND = 4


@pytree
class LongWaves:
    """The functions √2 cos q·r and √2 sin q·r for small q, and their Hartree interaction.

    Wave a times an orbital has row i equal to Σₜ factors[a, t] X[sources[a, t, k, i]], where a
    source of −1 stands for zero.
    """

    sources: Any
    factors: Any
    kernel: Any

    def padded(self, waves: int, rows: int) -> "LongWaves":
        """Add waves that do nothing."""
        sources = resize(self.sources, (waves, *self.sources.shape[1:-1], rows), -1)
        return LongWaves(
            sources, resize(self.factors, (waves, 2)), resize(self.kernel, (waves,) * 2)
        )

    def matrices(self, X: Array) -> Array:
        """Return ⟨ψᵢ| wave |ψⱼ⟩, `(waves, blocks..., n, n)`, in single precision for speed."""
        single = single_precision(X.dtype)
        X = X[..., : self.sources.shape[-1], :].astype(single)
        padded = jnp.concatenate([X, jnp.zeros_like(X[..., :1, :])], -2)
        blocks = jnp.arange(X.shape[-3])[:, None]

        def matrix(sources: Array, factors: Array) -> Array:
            first, second = (factors[t] * padded[..., blocks, sources[t], :] for t in (0, 1))
            return overlap(X, first + second)

        return jax.lax.map(lambda wave: matrix(*wave), (self.sources, self.factors.astype(single)))


@pytree
class PlaneWavePreconditioner(Preconditioner):
    allows_single_precision: ClassVar = True

    kinetic: ByWave
    waves: LongWaves
    bands: Any = np.inf  # Orbitals after these are spare ones, which must not move.

    def width(self) -> float:
        return WIDTH

    def empty_accuracy(self) -> float:
        return EMPTY_ACCURACY

    def active_rows(self, X: Array) -> Array:
        return X.any(-1, where=self.active_bands(X.shape[-1]), keepdims=True)

    def active_bands(self, n: int) -> Array:
        return jnp.arange(n) < self.bands

    def orbitals(self, R: Array, X: Array, levels: Array) -> Array:
        """Tend to 1 / kinetic energy, and level off as Teter, Payne and Allan's form does.

        Outside the span of X, H − level is at least the level's depth below the highest band.
        """
        kinetic = self.kinetic[..., None]
        own = jnp.sum(kinetic * squared(X), -2)
        active = self.active_bands(X.shape[-1])
        top = levels.max(-1, keepdims=True, where=active, initial=-jnp.inf)
        knee = jnp.where(active, LEAST_KNEE + KNEE_SHARE * own + (top - levels), jnp.inf)
        return R * jax.lax.rsqrt(kinetic**2 + knee[..., None, :] ** 2)

    def screen(self, r: Array, X: Array, response: Array) -> Array:
        """Invert 1 + Kχ exactly for the Hartree energy of the long waves, by Woodbury's formula."""
        if not len(self.waves.kernel):
            return r
        M, kernel = hermitian_part(self.waves.matrices(X).astype(r.dtype)), self.waves.kernel
        # The electron count is fixed, so the Fermi level follows each wave's mean.
        diagonal = response * jnp.eye(r.shape[-1])
        mean = jnp.tensordot(M.real, diagonal, r.ndim) / jnp.maximum(diagonal.sum(), TINY)
        M = M.reshape(len(M), -1) - mean[:, None] * (jnp.eye(r.shape[-1]) + 0 * response).ravel()
        moved = M.conj() * response.ravel()
        dielectric = jnp.eye(len(M)) + kernel @ (moved @ M.T).real
        potential = jnp.linalg.solve(dielectric, kernel) @ (moved @ r.ravel()).real
        return r - (potential @ M).reshape(r.shape)


def most_waves(cell: np.ndarray) -> int:
    """Bound the count of long waves in this cell and in any smaller one."""
    return 2 * min(int(np.sum(_candidates(cell)[1] < LONG_WAVE**2)), MAX_WAVES)


def smooth_rows(m: int, bands: int) -> int:
    """Return how many plane waves enter the long waves' matrix elements."""
    return min(m, max(int(SMOOTH_SHARE * m), ROWS_PER_BAND * bands))


def long_waves(basis: Basis, cell: np.ndarray, bands: int, symmetry: Symmetry | None) -> LongWaves:
    """Tabulate the waves; a small cell has none."""
    candidates, q2 = _candidates(cell)
    chosen = q2 < np.sort([*q2, *[np.inf] * (MAX_WAVES + 1)])[MAX_WAVES].clip(max=LONG_WAVE**2)
    if not chosen.any():
        sources = np.zeros((0, 2, len(basis.used), 0), np.int32)
        return LongWaves(sources, np.zeros((0, 2), basis.dtype), np.zeros((0, 0)))
    q, rows = candidates[chosen], smooth_rows(basis.used.shape[1], bands)
    G, used = basis.millers[:, :rows], basis.used[:, :rows]

    def find(sign: int) -> np.ndarray:
        wanted = sign * (G - np.stack([q, -q], 1)[:, :, None, None])
        return np.where(used, rows_of(wanted, G, used), -1)

    sine = np.array([1, -1]) if basis.real else np.array([-1j, 1j])
    factors = np.repeat([[1, 1], sine], len(q), 0) / np.sqrt(2)
    kernel = np.diag(np.tile(4 * np.pi / q2[chosen] / abs(np.linalg.det(cell)), 2))
    if symmetry is not None:
        invariant = _invariant_part(q, basis.grid, symmetry)
        kernel = invariant @ kernel @ invariant
    return LongWaves(np.concatenate([find(1), find(-1 if basis.real else 1)]), factors, kernel)


def _candidates(cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one of each pair ±q near the origin, and |q|²."""
    q = lattice_points(np.minimum(reach(cell, LONG_WAVE), MAX_WAVES))
    q = q[len(q) // 2 + 1 :]
    return q, np.sum((q @ reciprocal(cell)) ** 2, 1).round(SHELL_DECIMALS)


def _invariant_part(q: np.ndarray, grid: tuple[int, ...], symmetry: Symmetry) -> np.ndarray:
    """Return the projector on those combinations of the waves that the symmetry keeps."""
    axes = np.ix_(*(n / len(n) for n in frequencies(grid)))
    sums = []
    for wave in (np.cos, np.sin):
        for i, j, k in 2 * np.pi * q:
            values = wave(i * axes[0] + j * axes[1] + k * axes[2]).ravel()
            sums.append(np.bincount(symmetry.orbits, values / np.sqrt(symmetry.orbit_sizes)))
    return 2 * np.inner(sums, sums) / len(symmetry.orbits)
