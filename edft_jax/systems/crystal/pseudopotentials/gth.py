"""The dual-space Gaussian pseudopotentials of Goedecker, Teter, Hartwigsen and Hutter.

V(r) = −Z erf(r / √2 r₀) / r + exp(−r² / 2r₀²) Σₙ Cₙ (r / r₀)²ⁿ + Σ |p_lmi⟩ h_lij ⟨p_lmj|, where
p_lmi is r^(l + 2i) exp(−r² / 2r_l²) Y_lm, normalised; Phys. Rev. B 58, 3641. In reciprocal space
each part is a Gaussian times a polynomial.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.files.gth import MAX_COEFFICIENTS, GTHParameters
from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.pseudopotentials.gth_atom import solve_atom
from edft_jax.systems.crystal.pseudopotentials.interface import Atom, Projectors, Pseudopotential


@pytree
class Gaussians:
    """Functions exp(−x) Σₙ cₙ xⁿ of x = q² r² / 2, one for each radius r."""

    radii: Any
    coefficients: Any

    def __call__(self, q2: Array) -> Array:
        x = q2[..., None] * self.radii**2 / 2
        polynomial = jnp.zeros_like(x)
        for c in self.coefficients.T[::-1]:
            polynomial = polynomial * x + c
        return jnp.exp(-x) * polynomial


@pytree
class ShortRange:
    """The Gaussians of the local potential, and the transform of Z erfc(r / √2 r₀) / r."""

    charge: Any
    gaussians: Gaussians

    def __call__(self, q2: Array) -> Array:
        r2, is_zero = self.gaussians.radii**2, q2[..., None] == 0
        x = jnp.where(is_zero, 1, q2[..., None] * r2 / 2)
        screening = 2 * jnp.pi * r2 * jnp.where(is_zero, 1, -jnp.expm1(-x) / x)
        return self.charge * screening + self.gaussians(q2)


@dataclass(frozen=True)
class GTH(Pseudopotential):
    """A pseudopotential of this analytic form."""

    parameters: GTHParameters

    @property
    def shells(self) -> tuple[int, ...]:
        return self.parameters.shells

    def short_range(self) -> ShortRange:
        radius, C = self.parameters.radius, self.parameters.coefficients
        polynomial = (2 * math.pi) ** 1.5 * radius**3 * (C @ _transforms(0, len(C)))
        return ShortRange(np.float64(self.charge), Gaussians(np.array([radius]), polynomial[None]))

    def projectors(self) -> Projectors:
        momenta, strengths, radii, polynomials = [], [], [], []
        for ell, channel in enumerate(self.parameters.channels):
            size = len(channel.h)
            norms = [math.gamma(ell + 2 * i + 1.5) ** -0.5 for i in range(size)]
            scale = 4 * math.pi**1.5 * channel.radius ** (ell + 1.5)
            values, vectors = np.linalg.eigh(np.reshape(channel.h, (size, size)))
            momenta += [ell] * size
            radii += [channel.radius] * size
            strengths += values.tolist()
            polynomials += list(scale * (vectors.T * norms) @ _transforms(ell, size))
        radials = Gaussians(np.array(radii), np.reshape(polynomials, (-1, MAX_COEFFICIENTS)))
        return Projectors(momenta, np.array(strengths), radials)

    def atom(self, cutoff: float) -> Atom:
        return solve_atom(self.parameters, cutoff)


def _transforms(ell: int, count: int) -> np.ndarray:
    """Row n holds the powers of x in 2ⁿ n! Lₙ^(l+½)(x), a Laguerre polynomial.

    The transform of r^(l + 2n) exp(−r²/2) Y_lm is that times (2π)^(3/2) (−i)ˡ qˡ exp(−x) Y_lm.
    """
    rows = np.zeros((count, MAX_COEFFICIENTS))
    for n in range(count):
        for j in range(n + 1):
            rising = math.gamma(n + ell + 1.5) / math.gamma(j + ell + 1.5)
            rows[n, j] = 2**n * (-1) ** j * math.comb(n, j) * rising
    return rows
