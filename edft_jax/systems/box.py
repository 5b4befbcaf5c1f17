"""The unit box with hard walls, on a uniform grid: its stencil and its sine modes."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.preconditioner import Preconditioner
from edft_jax.pytree import pytree
from edft_jax.sharding import ROWS, by_row, locally, replicate

# Up to this many points a side, a matrix product is quicker than an FFT.
SHORT_AXIS = 128
# Beyond this many values, orbitals are transformed one at a time, to stay in the cache.
CACHED_VALUES = 2**17


def coordinates(points: int) -> np.ndarray:
    """Return the inner points of one axis."""
    return np.arange(1, points + 1) / (points + 1)


def kinetic(psi: Array) -> Array:
    """Apply −L/2, with L the nearest-neighbour stencil. The last axis counts orbitals."""
    return (_one_sided(psi, 1) + _one_sided(psi, -1)) / 2


def kinetic_energies(psi: Array) -> Array:
    """Return ⟨ψ| −L/2 |ψ⟩ for each orbital. The stencil is symmetric, so one side is enough."""
    return (psi.conj() * _one_sided(psi, 1)).real.reshape(-1, psi.shape[-1]).sum(0)


def _one_sided(psi: Array, side: int) -> Array:
    dimensions, zero = psi.ndim - 1, jnp.zeros((), psi.dtype)
    neighbours = sum(
        lax.pad(psi, zero, [(side, -side, 0) if a == axis else (0, 0, 0) for a in range(psi.ndim)])
        for axis in range(dimensions)
    )
    return (len(psi) + 1) ** 2 * (dimensions * psi - neighbours)


def mode_energies(shape: tuple[int, ...]) -> np.ndarray:
    """Return the eigenvalue of −L/2 for each sine mode."""
    along_axis = 2 * (shape[0] + 1) ** 2 * np.sin(np.pi / 2 * coordinates(shape[0])) ** 2
    return functools.reduce(np.add.outer, [along_axis] * len(shape))


def sine_transform(field: Array) -> Array:
    """Go between points and sine modes, for one orbital. The transform is its own inverse."""
    points = len(field)
    if field.ndim > 1 and points <= SHORT_AXIS:
        sines = np.sin(np.pi * np.outer(np.arange(1, points + 1), coordinates(points)))
        field = sines @ field @ sines  # The last two axes.
        field = jnp.tensordot(sines, field, 1) if field.ndim == 3 else field
    else:
        for _ in range(field.ndim):
            lines = jnp.moveaxis(field, 0, -1).reshape(-1, points)
            field = lax.map(_sine_sums, lines, batch_size=32).reshape(field.shape)
    return (2 / (points + 1)) ** (field.ndim / 2) * field


def _sine_sums(line: Array) -> Array:
    if jnp.iscomplexobj(line):
        return lax.complex(_sine_sums(line.real), _sine_sums(line.imag))
    return -jnp.fft.rfft(jnp.pad(line, (1, len(line) + 1))).imag[1:-1]


@pytree
class BoxPreconditioner(Preconditioner):
    """Inverts H − level as if the orbitals spanned all of the box's modes below a ceiling."""

    energies: Array  # Of each mode.
    ceiling: Array
    spacing: Array  # Between levels, typically: the least distance to a mode outside the span.
    filling: Array

    def width(self) -> Array:
        return self.filling

    def orbitals(self, R: Array, X: Array, levels: Array) -> Array:
        def solve(excess: Array, residual: Array, depth: Array) -> Array:
            modes = sine_transform(residual.reshape(excess.shape))
            return sine_transform(modes / (excess + depth)).ravel()

        def solve_each(excess: Array, R: Array, depths: Array) -> Array:
            batch = 0 if R.size < CACHED_VALUES else None
            return lax.map(lambda column: solve(excess, *column), (R.T, depths), batch_size=batch).T

        excess = jnp.maximum(self.energies - self.ceiling, self.spacing)
        spread = locally(solve_each, [(None,) * excess.ndim, (None, ROWS), (ROWS,)], (None, ROWS))
        padded = by_row(spread(excess, by_row(R), replicate(levels.max() - levels)))
        return by_row(padded[:, : len(levels)]).astype(R.dtype)
