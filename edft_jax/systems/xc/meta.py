"""Meta-GGAs, which also read each spin's kinetic energy density τ = ½ Σ f |∇ψ|².

See `functional.py` for the other arguments. α is the part of τ beyond that of a single orbital,
over the uniform gas's. It is not clipped at zero, since a kink would stall the search.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.rounding import eps
from edft_jax.systems.xc import exchange
from edft_jax.systems.xc.correlation import (
    BETA,
    FERMI_WAVE_NUMBER,
    GAMMA,
    PW92_IN_PBE,
    pbe_correlation,
    squared_gradient,
    t_squared,
    uniform_gas,
)
from edft_jax.systems.xc.exchange import KAPPA, MU_FOR_SOLIDS, X_OVER_S, enhanced_exchange
from edft_jax.systems.xc.spin import both_spins, safe_root, with_cube_root

# The uniform gas's τ is this times n^(5/3).
THOMAS_FERMI = 0.3 * FERMI_WAVE_NUMBER**2
# SCAN's exchange is enhanced by the first for one orbital, and by up to 1 + the second otherwise.
H0, K1 = 1.174, 0.065
# r2SCAN's regularisation of α, and the s² beyond which its gradient corrections fade.
ETA, FADE = 1e-3, 0.361**2
# Its switching functions are polynomials from α = 0 to this.
POLYNOMIAL_END = 2.5


class Switch(NamedTuple):
    """Goes from 1 for a single orbital, at α = 0, through 0 for the uniform gas."""

    c1: float
    c2: float
    d: float
    polynomial: tuple[float, ...]  # r2SCAN's, from α⁰ up.

    def __call__(self, alpha: Array) -> Array:
        is_below, gap = alpha < 1, jnp.maximum(abs(1 - alpha), eps(alpha) ** 0.25)
        exponent = jnp.where(is_below, self.c1 * alpha, self.c2) / gap
        return jnp.where(is_below, 1, -self.d) * jnp.exp(-exponent)

    def regularised(self, alpha: Array) -> Array:
        is_inside = (alpha > 0) & (alpha < POLYNOMIAL_END)
        inside = jnp.polyval(np.array(self.polynomial[::-1]), jnp.where(is_inside, alpha, 0))
        return jnp.where(is_inside, inside, self(alpha))

    @property
    def slope(self) -> float:
        """The polynomial's, at α = 1."""
        return sum(power * own for power, own in enumerate(self.polynomial))


# fmt: off
FOR_EXCHANGE = Switch(0.667, 0.8, 1.24, (
    1, -0.667, -0.4445555, -0.663086601049, 1.451297044490, -0.887998041597, 0.234528941479,
    -0.023185843322,
))
FOR_CORRELATION = Switch(0.64, 1.5, 0.7, (
    1, -0.64, -0.4352, -1.535685604549, 3.061560252336, -1.915710236206, 0.516884468372,
    -0.051848879792,
))
# fmt: on


def scan(density: Array, sigma: Array, tau: Array) -> Array:
    """Sun, Ruzsinszky and Perdew, Phys. Rev. Lett. 115, 036402; libxc 263 and 267."""
    return _exchange(_scan, density, sigma, tau) + _scan_correlation(density, sigma, tau, False)


def r2scan(density: Array, sigma: Array, tau: Array) -> Array:
    """Furness et al., J. Phys. Chem. Lett. 11, 8208; libxc 497 and 498."""
    return _exchange(_r2scan, density, sigma, tau) + _scan_correlation(density, sigma, tau, True)


def tpss(density: Array, sigma: Array, tau: Array) -> Array:
    """Tao, Perdew, Staroverov and Scuseria, Phys. Rev. Lett. 91, 146401; libxc 202 and 231."""
    return _exchange(_tpss, density, sigma, tau) + _tpss_correlation(density, sigma, tau)


def _exchange(factor: Callable[..., Array], density: Array, sigma: Array, tau: Array) -> Array:
    """Each factor is a function of s², and of τ over the uniform gas's."""
    _, n, root = with_cube_root(density)
    ratio = tau / (2 ** (2 / 3) * THOMAS_FERMI * n * root**2)
    return enhanced_exchange(partial(factor, ratio=ratio), density, sigma)


def _scan(p: Array, ratio: Array) -> Array:
    alpha, b2 = ratio - 5 / 3 * p, math.sqrt(5913 / 405000)
    b1 = 511 / 13500 / (2 * b2)
    b4 = MU_FOR_SOLIDS**2 / K1 - 1606 / 18225 - b1**2
    x = p * (MU_FOR_SOLIDS + b4 * p * jnp.exp(-b4 * p / MU_FOR_SOLIDS))
    x += (b1 * p + b2 * (1 - alpha) * jnp.exp(-((1 - alpha) ** 2) / 2)) ** 2
    return _scan_factor(p, x, FOR_EXCHANGE(alpha))


def _r2scan(p: Array, ratio: Array) -> Array:
    alpha = (ratio - 5 / 3 * p) / (1 + ETA * 5 / 3 * p)
    restoring = (20 / 27 + 5 / 3 * ETA) * FOR_EXCHANGE.slope * (H0 - 1)
    x = p * (MU_FOR_SOLIDS + restoring * jnp.exp(-((p / FADE) ** 2)))
    return _scan_factor(p, x, FOR_EXCHANGE.regularised(alpha))


def _scan_factor(p: Array, x: Array, switch: Array) -> Array:
    h1 = exchange.pbe(x, 1, K1)
    return (h1 + switch * (H0 - h1)) * -jnp.expm1(-4.9479 / jnp.sqrt(safe_root(p)))


def _scan_correlation(density: Array, sigma: Array, tau: Array, is_regularised: bool) -> Array:
    present, n, root, uniform, phi = uniform_gas(density, PW92_IN_PBE)
    rs, b1 = (0.75 / math.pi) ** (1 / 3) / root, 0.0285764
    p = squared_gradient(sigma) / (2 * FERMI_WAVE_NUMBER * n * root) ** 2
    zeta, kinetic_scale = (density[0] - density[-1]) / n, _spin_scaling(density, 5)
    excess = both_spins(tau) / (THOMAS_FERMI * n * root**2) - 5 / 3 * p
    alpha = excess / (kinetic_scale + is_regularised * ETA * 5 / 3 * p)

    # A single orbital's energy per electron.
    spin_factor = (1 - 2.363 * (_spin_scaling(density, 4) - 1)) * (1 - zeta**12)
    denominator = 1 + 0.0889 * jnp.sqrt(rs) + 0.125541 * rs
    growth = jnp.expm1(1 / denominator) * _rise(0.12802585262625815 * p)
    single = spin_factor * b1 * (jnp.log1p(growth) - 1 / denominator)

    # A slowly varying gas's.
    scale = GAMMA * phi**3
    limit, beta = jnp.expm1(-uniform / scale), BETA * (1 + 0.1 * rs) / (1 + 0.1778 * rs)
    y = beta / GAMMA * t_squared(sigma, n, root, phi) / limit
    if is_regularised:
        # rs ∂/∂rs is −3 n ∂/∂n.
        _, slope = jax.jvp(lambda n: uniform_gas(n, PW92_IN_PBE)[3], (density,), (-3 * density,))
        local = -spin_factor * b1 / denominator
        local_slope = -local * (0.0889 / 2 * jnp.sqrt(rs) + 0.125541 * rs) / denominator
        restoring = FOR_CORRELATION.slope * (
            20 * (local_slope - slope) - 45 * ETA * (local - uniform)
        )
        y -= restoring / (27 * scale * kinetic_scale * limit) * p * jnp.exp(-((p / FADE) ** 2))
    slow = uniform + scale * jnp.log1p(limit * _rise(y))
    switch = FOR_CORRELATION.regularised(alpha) if is_regularised else FOR_CORRELATION(alpha)
    return present * n * (slow + switch * (single - slow))


def _rise(y: Array) -> Array:
    return 1 - jax.lax.rsqrt(jnp.sqrt(1 + 4 * y))


def _spin_scaling(density: Array, thirds: int) -> Array:
    """Return the mean of (1 ± ζ) to the power of this many thirds."""
    if len(density) == 1:
        return jnp.ones((), density.dtype)
    has_spin, _, root = with_cube_root(density)
    scaled = 2 ** (1 / 3) * root / with_cube_root(both_spins(density))[2]
    return jnp.where(has_spin[0] | has_spin[1], both_spins(has_spin * scaled**thirds) / 2, 1)


def _one_orbital_share(weizsaecker: Array, tau: Array) -> Array:
    """Return TPSS's z = τ_W / τ. Only noise takes it above 1, where its powers would diverge."""
    return weizsaecker / (jnp.maximum(tau, weizsaecker) + eps(tau) ** 2)


def _tpss(p: Array, ratio: Array) -> Array:
    z, alpha = _one_orbital_share(5 / 3 * p, ratio), jnp.maximum(ratio - 5 / 3 * p, 0)
    q = 9 / 20 * (alpha - 1) / jnp.sqrt(1 + 0.4 * alpha * (alpha - 1)) + 2 / 3 * p
    e, w2 = 1.537, (0.6 * z) ** 2
    x = (MU_FOR_SOLIDS + 1.59096 * (z / (1 + z**2)) ** 2) * p + 146 / 2025 * q**2
    x += (MU_FOR_SOLIDS * p) ** 2 / KAPPA - 73 / 405 * q * safe_root((w2 + p**2) / 2)
    x += 2 * e**0.5 * MU_FOR_SOLIDS * w2 + e * 0.21951 * p**3
    return exchange.pbe(x / (1 + e**0.5 * p) ** 2, 1)


def _tpss_correlation(density: Array, sigma: Array, tau: Array) -> Array:
    present, n, root = with_cube_root(both_spins(density))
    _, own, spin_root = with_cube_root(density)
    uniform = THOMAS_FERMI * n * root**2
    z = _one_orbital_share(squared_gradient(sigma) / (8 * n * uniform), both_spins(tau) / uniform)
    whole, none = pbe_correlation(density, sigma) / n, jnp.zeros_like(density)
    alone = pbe_correlation(jnp.stack([density, none]), jnp.stack([sigma[::2], none, none])) / own
    C: Array | float = 0.53
    if len(density) == 2:
        (up, down), zeta2 = density / n, ((density[0] - density[1]) / n) ** 2
        xi2 = down**2 * sigma[0] - 2 * up * down * sigma[1] + up**2 * sigma[2]
        xi2 = jnp.maximum(xi2, 0) * (4 * 2 ** (2 / 3)) / (X_OVER_S * n * root) ** 2
        spread = both_spins((root / spin_root) ** 4) / 2 ** (7 / 3)
        C = (C + zeta2 * (0.87 + zeta2 * (0.5 + 2.26 * zeta2))) * (1 / (1 + xi2 * spread)) ** 4
    self_correlation = both_spins(density * jnp.maximum(alone, whole)) / n
    revised = whole * (1 + C * z**2) - (1 + C) * z**2 * self_correlation
    return present * n * revised * (1 + 2.8 * revised * z**3)
