"""Functions on a radial mesh, and their transforms as splines that JAX can differentiate."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.pytree import pytree

# Knots lie this far apart in √(q² + OFFSET²), per bohr. That variable is smooth in q², and follows
# the transform's oscillations as q does.
SPACING, OFFSET = 1 / 32, 0.5
# With four continuous derivatives, so that forces, stress and their slopes are all smooth.
DEGREE = 5
# A table reaches this many times as far as the cutoff asks, to allow for a compressed cell.
MARGIN = 1.5
# With two more for each l, this many terms of j_l's power series are exact up to x = l.
SERIES_TERMS = 10


class Mesh(NamedTuple):
    """Radii, and weights with ∫ u dr = Σ weights · u."""

    r: np.ndarray
    weights: np.ndarray

    def within(self, radius: float) -> "Mesh":
        """Return the mesh that leaves out all beyond a radius."""
        return Mesh(self.r, self.weights * (self.r <= radius))

    def ending_near(self, radius: float) -> "Mesh":
        """End at the first point past a radius, or the one before if Simpson's rule needs that."""
        if self.r[-1] <= radius:
            return self
        last = np.searchsorted(self.r, radius, "right") // 2 * 2
        return Mesh(self.r, self.weights * np.heaviside(last - np.arange(len(self.r)), 0.5))


def simpson_mesh(r: np.ndarray, dr: np.ndarray) -> Mesh:
    """Apply Simpson's rule in the index of the points. Of an even count, it leaves the last out."""
    factors = np.zeros(len(r))
    last = len(r) - 2 + len(r) % 2
    factors[:last:2], factors[1:last:2], factors[[0, last]] = 2, 4, 1
    return Mesh(r, factors * dr / 3)


def transforms(
    mesh: Mesh, momenta: Sequence[int], functions: Sequence[np.ndarray], q: np.ndarray
) -> np.ndarray:
    """Return 4π ∫ r² u(r) j_l(qr) dr / qˡ, `(q, functions)`, from each function's r u(r)."""
    found = np.zeros((len(q), len(momenta)))
    for ell in set(momenta):
        chosen = np.flatnonzero(np.equal(momenta, ell))
        terms = np.array(functions)[chosen] * mesh.weights * mesh.r ** (ell + 1)
        used = terms.any(0)
        bessel = _reduced_bessel(ell, np.outer(q, mesh.r[used]))
        found[:, chosen] = 4 * np.pi * bessel @ terms[:, used].T
    return found


def _reduced_bessel(ell: int, x: np.ndarray) -> np.ndarray:
    """Return j_l(x) / xˡ. SciPy is slow where x < l, as on most of a logarithmic mesh."""
    from scipy.special import spherical_jn  # Slow to import, and needed by crystals alone.

    found, is_small = np.empty_like(x), x <= max(ell, 1)
    series = [
        (-0.5) ** n / math.factorial(n) / math.prod(range(1, 2 * (ell + n) + 2, 2))
        for n in range(SERIES_TERMS + 2 * ell)
    ]
    found[is_small] = np.polyval(series[::-1], x[is_small] ** 2)
    found[~is_small] = spherical_jn(ell, large := x[~is_small]) / large**ell
    return found


@pytree
class Spline:
    """Functions of q², which are zero past the last knot."""

    coefficients: Any  # (intervals, powers, functions), the highest power first.

    def __call__(self, q2: Array) -> Array:
        position = (jnp.sqrt(q2 + OFFSET**2) - OFFSET) / SPACING
        interval = jnp.clip(position.astype(jnp.int32), 0, len(self.coefficients) - 1)
        coefficients, x = jnp.asarray(self.coefficients)[interval], (position - interval)[..., None]
        values = coefficients[..., 0, :]
        for power in range(1, DEGREE + 1):
            values = values * x + coefficients[..., power, :]
        return jnp.where(x <= 1, values, 0)


def intervals_for(cutoff: float) -> int:
    """Cover the plane waves up to this energy. A power of two, so that programs can be shared."""
    return 2 ** max(math.ceil(math.log2(MARGIN * math.sqrt(2 * cutoff) / SPACING)), 8)


def spline(
    mesh: Mesh, momenta: Sequence[int], functions: Sequence[np.ndarray], intervals: int
) -> Spline:
    """Tabulate `transforms`."""
    from scipy.interpolate import make_interp_spline

    if not len(momenta):
        return Spline(np.zeros((1, DEGREE + 1, 0)))
    knots = np.arange(intervals + 1.0)
    q = np.sqrt(knots * SPACING * (knots * SPACING + 2 * OFFSET))
    fit = make_interp_spline(knots, transforms(mesh, momenta, functions, q), DEGREE)
    taylor = [fit(knots[:-1], power) / math.factorial(power) for power in range(DEGREE, -1, -1)]
    return Spline(np.stack(taylor, 1))
