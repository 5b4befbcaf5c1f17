"""The unit box with hard walls, on a uniform grid: its stencil and its sine modes.

A field on it has one axis a dimension, then one for the orbitals.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.preconditioner import Preconditioner
from edft_jax.pytree import pytree

# Up to this many points a side, a matrix product is quicker than an FFT.
SHORT_AXIS = 300


def coordinates(points: int) -> np.ndarray:
    """Return the inner points of one axis."""
    return np.arange(1, points + 1) / (points + 1)


def kinetic(psi: Array) -> Array:
    """Apply −L/2, with L the nearest-neighbour stencil."""
    points, dimensions = len(psi), psi.ndim - 1
    total = 2 * dimensions * psi
    for axis in range(dimensions):
        for shift in (1, -1):
            moved = [(shift, -shift, 0) if a == axis else (0, 0, 0) for a in range(psi.ndim)]
            total -= lax.pad(psi, jnp.zeros((), psi.dtype), moved)
    return (points + 1) ** 2 / 2 * total


def mode_energies(shape: tuple[int, ...]) -> np.ndarray:
    """Return the eigenvalue of −L/2 for each sine mode."""
    along_axis = 2 * (shape[0] + 1) ** 2 * np.sin(np.pi / 2 * coordinates(shape[0])) ** 2
    return functools.reduce(np.add.outer, [along_axis] * len(shape))


def sine_transform(psi: Array) -> Array:
    """Go between points and sine modes. The transform is orthogonal and its own inverse."""
    points, dimensions = len(psi), psi.ndim - 1
    norm = (2 / (points + 1)) ** 0.5
    shape = psi.shape
    for axis in range(dimensions):
        lines = psi.reshape(points**axis, points, -1)
        if dimensions > 1 and points <= SHORT_AXIS:
            sines = norm * np.sin(np.pi * np.outer(np.arange(1, points + 1), coordinates(points)))
            psi = jnp.broadcast_to(sines.astype(psi.dtype), (len(lines), *sines.shape)) @ lines
        else:
            lines = jnp.pad(lines, ((0, 0), (1, points + 1), (0, 0)))
            psi = -norm * jnp.fft.rfft(lines, axis=1).imag[:, 1:-1]
    return psi.reshape(shape)


@pytree
class BoxPreconditioner(Preconditioner):
    """Inverts H − level as if the orbitals spanned the box's lowest modes."""

    excess: Array  # Each mode's kinetic energy above those modes, and at least a level spacing.
    filling: Array

    def width(self) -> Array:
        return self.filling

    def orbitals(self, R: Array, X: Array, levels: Array) -> Array:
        modes = sine_transform(R.reshape(*self.excess.shape, -1))
        depth = levels.max() - levels
        return sine_transform(modes / (self.excess[..., None] + depth)).reshape(R.shape)
