"""The dual-space Gaussian pseudopotentials of Goedecker, Teter, Hartwigsen and Hutter.

V(r) = −Z erf(r / √2 r₀) / r + exp(−r² / 2r₀²) Σₙ Cₙ (r / r₀)²ⁿ + Σ |p_lmi⟩ h_lij ⟨p_lmj|, where
p_lmi is r^(l + 2i) exp(−r² / 2r_l²) Y_lm, normalised; Phys. Rev. B 58, 3641. In reciprocal space
each part is a Gaussian times a polynomial. Spin-orbit coupling adds k_lij L·S to h.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.files.gth import MAX_COEFFICIENTS, GTHParameters
from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.pseudopotentials.atom import Ion, solve_atom
from edft_jax.systems.crystal.pseudopotentials.interface import (
    Atom,
    Projectors,
    Pseudopotential,
    ShortRange,
)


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


@dataclass(frozen=True)
class GTH(Pseudopotential):
    """A pseudopotential of this analytic form."""

    parameters: GTHParameters
    spin_orbit: bool = False  # Whether to use it, if the parameters have it.

    @property
    def has_spin_orbit(self) -> bool:
        return self.spin_orbit and self.parameters.has_spin_orbit

    @property
    def shells(self) -> tuple[int, ...]:
        return self.parameters.shells

    @property
    def fingerprint(self) -> str:
        return repr(self.parameters) + "".join(
            repr(own.k) for own in self.parameters.channels if self.has_spin_orbit
        )

    @property
    def functional(self) -> str | None:
        return self.parameters.functional

    @property
    def projector_momenta(self) -> list[int]:
        return [ell for ell, _, h in self.matrices() for _ in h]

    def matrices(self) -> Iterator[tuple[int, float, np.ndarray]]:
        """Yield l, j and h of each channel. Without spin-orbit coupling, one j stands for both."""
        for ell, channel in enumerate(self.parameters.channels):
            h = np.reshape(channel.h, (len(channel.h),) * 2)
            if not (self.has_spin_orbit and channel.k):
                yield ell, ell + 0.5, h
                continue
            yield ell, ell - 0.5, h - (ell + 1) / 2 * np.array(channel.k)
            yield ell, ell + 0.5, h + ell / 2 * np.array(channel.k)

    def short_range(self, density_cutoff: float) -> ShortRange:
        radius, C = self.parameters.radius, self.parameters.coefficients
        polynomial = (2 * math.pi) ** 1.5 * radius**3 * (C @ _transforms(0, len(C)))
        rest = Gaussians(np.array([radius]), polynomial[None])
        return ShortRange(np.float64(self.charge), np.float64(radius), rest)

    def projectors(self, cutoff: float) -> Projectors:
        strengths, radii, polynomials, js = [], [], [], []
        for ell, j, h in self.matrices():
            channel, size = self.parameters.channels[ell], len(h)
            norms = [math.gamma(ell + 2 * i + 1.5) ** -0.5 for i in range(size)]
            scale = 4 * math.pi**1.5 * channel.radius ** (ell + 1.5)
            values, vectors = np.linalg.eigh(h)
            js += [j] * size
            radii += [channel.radius] * size
            strengths += values.tolist()
            polynomials += list(scale * (vectors.T * norms) @ _transforms(ell, size))
        radials = Gaussians(np.array(radii), np.reshape(polynomials, (-1, MAX_COEFFICIENTS)))
        return Projectors(
            self.projector_momenta,
            np.array(strengths),
            radials,
            js if self.has_spin_orbit else None,
        )

    def atom(self, cutoff: float | None = None) -> Atom:
        return _atom(self, cutoff)

    def ion_at(self, r: np.ndarray) -> Ion:
        """Return the pseudopotential in real space."""
        x = r / self.parameters.radius
        local = np.exp(-(x**2) / 2) * np.polyval(self.parameters.coefficients[::-1], x**2)
        local -= self.charge * np.vectorize(math.erf)(x / math.sqrt(2)) / r
        channels = {}
        for ell, channel in enumerate(self.parameters.channels):
            if channel.h:
                x, powers = r / channel.radius, ell + 1 + 2 * np.arange(len(channel.h))[:, None]
                squared_norms = channel.radius * np.vectorize(math.gamma)(powers + 0.5) / 2
                p = x**powers * np.exp(-(x**2) / 2) / np.sqrt(squared_norms)
                channels[ell] = p, np.array(channel.h)
        return Ion(local, channels)


@functools.lru_cache(maxsize=128)
def _atom(potential: GTH, cutoff: float | None) -> Atom:
    return solve_atom(potential.shells, potential.ion_at, cutoff)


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
