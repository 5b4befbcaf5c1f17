"""Real spherical harmonics, in the order l² + l + m, with their rotations and products."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.arrays import numpy_for


def solid_harmonics(q: Any, highest: int) -> Any:
    """Return qˡ Y_lm for l up to `highest`. As polynomials, they are smooth at q = 0."""
    return numpy_for(q).stack(polynomials(q[..., 0], q[..., 1], q[..., 2], highest), -1)


def polynomials(x: Any, y: Any, z: Any, highest: int) -> list[Any]:
    """List the solid harmonics: Legendre's recurrence in z, times the parts of (x + iy)ᵐ."""
    found, q2 = {}, x * x + y * y + z * z
    cosine, sine = numpy_for(x).ones_like(x), 0.0
    for m in range(highest + 1):
        lower: Any = 0.0
        legendre: Any = float(math.prod(range(1, 2 * m, 2)))
        for ell in range(m, highest + 1):
            square = (2 * ell + 1) / math.perm(ell + m, 2 * m) / (2 if m else 4) / math.pi
            found[ell, -m], found[ell, m] = (square**0.5 * legendre * p for p in (sine, cosine))
            higher = ((2 * ell + 1) * z * legendre - (ell + m) * q2 * lower) / (ell + 1 - m)
            lower, legendre = legendre, higher
        cosine, sine = x * cosine - y * sine, x * sine + y * cosine
    return [found[key] for key in sorted(found)]


def harmonic_rotations(rotations: Any, ell: int) -> Array:
    """Return the matrices D with Y_l(r R) = Y_l(r) D."""
    points, weights = sphere_rule(2 * ell)
    before, after = (solid_harmonics(r, ell)[..., ell**2 :] for r in (points, points @ rotations))
    return jnp.asarray(before.T * weights) @ after


def sphere_rule(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return directions and weights that integrate polynomials of this degree exactly."""
    z, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    count = degree + 1 + degree % 2
    around = np.sqrt(1 - z[:, None] ** 2) * np.exp(2j * np.pi * np.arange(count) / count)
    points = np.stack([around.real.ravel(), around.imag.ravel(), z.repeat(count)], -1)
    return points, weights.repeat(count) * 2 * np.pi / count


def surface_gradients(points: np.ndarray, highest: int) -> np.ndarray:
    """Return each Y_lm's slope along θ and along φ, `(2, points, harmonics)`, off the poles."""
    along_phi = np.cross([0, 0, 1], points)
    along_phi /= np.linalg.norm(along_phi, axis=1, keepdims=True)
    tangents, step = np.stack([np.cross(along_phi, points), along_phi]), 1e-30
    # An imaginary step gives a polynomial's derivative with no cancellation.
    return solid_harmonics(points + 1j * step * tangents, highest).imag / step


def angular_momentum(ell: int) -> np.ndarray:
    """Return the three matrices of L = −i r × ∇ between the harmonics of one l."""
    points, weights = sphere_rule(2 * ell)
    around, step = np.cross(np.eye(3)[:, None], points), 1e-30
    Y = solid_harmonics(points + 1j * step * around, ell)[..., ell**2 :]
    return -1j * (Y.real.mT * weights) @ Y.imag / step


@functools.cache
def gaunt(highest: int) -> np.ndarray:
    """Return ∫ Y_a Y_b Y_c, for a and b up to this l and c up to twice it."""
    points, weights = sphere_rule(4 * highest)
    Y = solid_harmonics(points, 2 * highest)
    low = Y[:, : (highest + 1) ** 2]
    return np.einsum("pa,pb,pc->abc", low * weights[:, None], low, Y)


def by_column(momenta: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Give each radial function its 2l + 1 columns. Return each one's function and harmonic."""
    pairs = [(i, ell**2 + m) for i, ell in enumerate(momenta) for m in range(2 * ell + 1)]
    radial, harmonic = np.array(pairs, int).reshape(-1, 2).T
    return radial, harmonic
