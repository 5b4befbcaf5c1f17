"""The unit box with hard walls, on a uniform grid: its stencil and its sine modes."""

import functools
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.problem.curvature.preconditioner import Preconditioner
from edft_jax.sharding.kernels import by_row, locally, replicate
from edft_jax.sharding.mesh import ROWS
from edft_jax.support.pytree import pytree
from edft_jax.support.shapes import Shape

# Up to this many points a side, a matrix product is quicker than an FFT.
SHORT_AXIS = 256
# Beyond this many values, orbitals are transformed one at a time, to stay in the cache.
CACHED_VALUES = 2**17
# And their lines this many at a time.
CACHED_LINES = 32
# Levels near the nth mode lie about this share of its energy apart.
SPACING_SHARE = 0.1


def coordinates(points: int) -> np.ndarray:
    """Return the inner points of one axis."""
    return np.arange(1, points + 1) / (points + 1)


def kinetic(X: Array, shape: Shape) -> Array:
    """Apply −L/2, with L the nearest-neighbour stencil, to each column."""
    return (_one_sided(X, shape, 1) + _one_sided(X, shape, -1)) / 2


def kinetic_energies(X: Array, shape: Shape) -> Array:
    """Return ⟨ψ| −L/2 |ψ⟩ for each column. The stencil is symmetric, so one side is enough."""
    return (X.conj() * _one_sided(X, shape, 1)).real.sum(0)


def _one_sided(X: Array, shape: Shape, side: int) -> Array:
    """Shift rows, since giving X the grid's shape would gather rows that are spread unevenly."""
    points, total = shape[0], len(shape) * X
    for axis in range(len(shape)):
        shift = side * points ** (len(shape) - 1 - axis)
        neighbours = lax.pad(X, jnp.zeros((), X.dtype), [(shift, -shift, 0), (0, 0, 0)])
        inside = lax.broadcasted_iota("int32", shape, axis) != (0 if side > 0 else points - 1)
        total -= jnp.where(inside.reshape(-1, 1), neighbours, 0) if axis else neighbours
    return (points + 1) ** 2 * total


def mode_energies(shape: Shape) -> np.ndarray:
    """Return the eigenvalue of −L/2 for each sine mode."""
    along_axis = 2 * (shape[0] + 1) ** 2 * np.sin(np.pi / 2 * coordinates(shape[0])) ** 2
    return functools.reduce(np.add.outer, [along_axis] * len(shape))


def sine_transform(field: Array) -> Array:
    """Go between points and sine modes, for one orbital. The transform is its own inverse."""
    points = len(field)
    if field.ndim > 1 and points <= SHORT_AXIS:
        sines = np.sin(np.pi * np.outer(np.arange(1, points + 1), coordinates(points)))
        sines = sines.astype(field.real.dtype)
        field = sines @ field @ sines  # The last two axes.
        field = jnp.tensordot(sines, field, 1) if field.ndim == 3 else field
    else:
        for _ in range(field.ndim):
            lines = jnp.moveaxis(field, 0, -1).reshape(-1, points)
            field = lax.map(_sine_sums, lines, batch_size=CACHED_LINES).reshape(field.shape)
    return (2 / (points + 1)) ** (field.ndim / 2) * field


def _sine_sums(line: Array) -> Array:
    if jnp.iscomplexobj(line):
        return lax.complex(_sine_sums(line.real), _sine_sums(line.imag))
    return -jnp.fft.rfft(jnp.pad(line, (1, len(line) + 1))).imag[1:-1]


def each_orbital(function: Callable[..., Array], X: Array, shape: Shape, *numbers: Array) -> Array:
    """Map each column of X, in the grid's shape, together with its entry of each of `numbers`."""

    def own_columns(X: Array, *numbers: Array) -> Array:
        return lax.map(
            lambda one: function(one[0].reshape(shape), *one[1:]).ravel(),
            (X.T, *numbers),
            batch_size=0 if X.size < CACHED_VALUES else None,
        ).T

    spread = locally(own_columns, [(None, ROWS), *[(ROWS,)] * len(numbers)], (None, ROWS))
    return by_row(by_row(spread(by_row(X), *replicate(numbers)))[:, : X.shape[1]])


@pytree
class BoxPreconditioner(Preconditioner):
    """Inverts H − level as if the orbitals spanned all of the box's modes below a ceiling."""

    allows_single_precision: ClassVar = True

    energies: Array  # Of each mode.
    top: Array  # The energy of the nth mode.
    floor: Array  # The mean potential, which a mode's level has on top of its energy.
    level_shift: Array

    @property
    def spacing(self) -> Array:
        """Between levels, typically: the least distance to a mode outside the span."""
        return self.top * SPACING_SHARE

    def width(self) -> Array:
        return self.level_shift

    def orbitals(self, R: Array, X: Array, levels: Array) -> Array:
        ceiling = jnp.minimum(levels.max() - self.floor, self.top)
        excess = jnp.maximum(self.energies - ceiling, self.spacing)

        def solve(residual: Array, depth: Array) -> Array:
            curvatures = (excess + depth).astype(residual.real.dtype)
            return sine_transform(sine_transform(residual) / curvatures)

        return each_orbital(solve, R, excess.shape, levels.max() - levels).astype(R.dtype)
