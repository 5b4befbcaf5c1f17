"""Correlation.

Each function gives the energy per volume; see `functional.py` for its arguments.
"""

import math

import jax.numpy as jnp
from jax import Array

from edft_jax.systems.xc.spin import both_spins, with_cube_root

# Perdew and Wang, Phys. Rev. B 45, 13244: α₁, β₁ … β₄ of the unpolarised gas, the polarised gas
# and minus the spin stiffness.
PW92_FITS = (
    (0.21370, 7.5957, 3.5876, 1.6382, 0.49294),
    (0.20548, 14.1189, 6.1977, 3.3662, 0.62517),
    (0.11125, 10.357, 3.6231, 0.88026, 0.49671),
)
# Their three amplitudes and f″(0), as published and with the further digits that PBE uses.
PW92_PUBLISHED = (0.031091, 0.015545, 0.016887, 1.709921)
PW92_IN_PBE = (0.0310907, 0.01554535, 0.0168869, 8 / 9 / (2 ** (4 / 3) - 2))
# Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865.
BETA = 0.06672455060314922
GAMMA = (1 - math.log(2)) / math.pi**2


def pw92_correlation(density: Array, sigma: Array) -> Array:
    """The uniform gas of Perdew and Wang; libxc 12."""
    present, n, _, epsilon, _ = _uniform_gas(density, PW92_PUBLISHED)
    return present * n * epsilon


def pbe_correlation(density: Array, sigma: Array) -> Array:
    """n (ε + H), with H = γφ³ ln(1 + (β/γ) t² (1 + At²) / (1 + At² + A²t⁴)); libxc 130."""
    present, n, root, epsilon, phi = _uniform_gas(density, PW92_IN_PBE)
    screening = 4 * (3 / math.pi) ** (1 / 3) * root  # The Thomas-Fermi wave number, squared.
    t2 = (sigma[0] + 2 * sigma[len(sigma) // 2] + sigma[-1]) / ((2 * phi * n) ** 2 * screening)
    limit = jnp.expm1(-epsilon / (GAMMA * phi**3))
    At2 = BETA / GAMMA * t2 / limit
    H = GAMMA * phi**3 * jnp.log1p(limit * (1 - 1 / (1 + At2 + At2**2)))
    return present * n * (epsilon + H)


def _uniform_gas(density: Array, constants: tuple[float, ...]) -> tuple[Array, ...]:
    """Return `with_cube_root` of the total density, PW92's ε per electron, and PBE's φ."""
    *amplitudes, curvature = constants
    present, n, root = with_cube_root(both_spins(density))
    rs = (0.75 / math.pi) ** (1 / 3) / root
    x = jnp.sqrt(rs)
    fits = (
        -2 * A * (1 + a * rs) * jnp.log1p(0.5 / (A * x * (b1 + x * (b2 + x * (b3 + x * b4)))))
        for A, (a, b1, b2, b3, b4) in zip(amplitudes, PW92_FITS, strict=True)
    )
    if len(density) == 1:
        return present, n, root, next(fits), jnp.ones((), n.dtype)
    para, ferro, minus_stiffness = fits
    spin_present, _, spin_root = with_cube_root(density)
    scaled = jnp.where(spin_present, 2 ** (1 / 3) * spin_root / root, 0)  # (1 ± ζ)^⅓
    scaled = jnp.where(spin_present[0] | spin_present[1], scaled, 1)
    zeta = (density[0] - density[1]) / n
    polarised = (both_spins(scaled**4) - 2) / (2 ** (4 / 3) - 2)
    epsilon = para + polarised * (
        (ferro - para) * zeta**4 - minus_stiffness / curvature * (1 - zeta**4)
    )
    return present, n, root, epsilon, both_spins(scaled**2) / 2
