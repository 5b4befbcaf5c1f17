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
# Perdew et al., Phys. Rev. Lett. 100, 136406.
BETA_FOR_SOLIDS = 0.046
# Perdew and Zunger, Phys. Rev. B 23, 5048: γ, β₁, β₂, A, B, C and D, unpolarised and polarised.
PZ_FITS = (
    (-0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.002, -0.0116),
    (-0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048),
)
# Its two formulas miss each other by 3e-5 hartree at rs = 1, a step at which a line search could
# stall. They are joined smoothly within this distance of it.
PZ_JOIN = 0.003


def pw92_correlation(density: Array, sigma: Array) -> Array:
    """The uniform gas of Perdew and Wang; libxc 12."""
    present, n, _, epsilon, _ = _uniform_gas(density, PW92_PUBLISHED)
    return present * n * epsilon


def pz_correlation(density: Array, sigma: Array) -> Array:
    """The uniform gas of Perdew and Zunger; libxc 9."""
    present, n, root = with_cube_root(both_spins(density))
    rs = (0.75 / math.pi) ** (1 / 3) / root
    t = jnp.clip((rs - 1 + PZ_JOIN) / (2 * PZ_JOIN), 0, 1)
    dilute = t**2 * (3 - 2 * t)
    fits = (
        dilute * gamma / (1 + b1 * jnp.sqrt(rs) + b2 * rs)
        + (1 - dilute) * ((A + C * rs) * jnp.log(rs) + B + D * rs)
        for gamma, b1, b2, A, B, C, D in PZ_FITS
    )
    if len(density) == 1:
        return present * n * next(fits)
    para, ferro = fits
    return present * n * (para + _polarisation(density, root)[0] * (ferro - para))


def pbesol_correlation(density: Array, sigma: Array) -> Array:
    """PBE's, with a β that suits surfaces; libxc 133."""
    return pbe_correlation(density, sigma, BETA_FOR_SOLIDS)


def pbe_correlation(density: Array, sigma: Array, beta: float = BETA) -> Array:
    """n (ε + H), with H = γφ³ ln(1 + (β/γ) t² (1 + At²) / (1 + At² + A²t⁴)); libxc 130."""
    present, n, root, epsilon, phi = _uniform_gas(density, PW92_IN_PBE)
    screening = 4 * (3 / math.pi) ** (1 / 3) * root  # The Thomas-Fermi wave number, squared.
    t2 = (sigma[0] + 2 * sigma[len(sigma) // 2] + sigma[-1]) / ((2 * phi * n) ** 2 * screening)
    limit = jnp.expm1(-epsilon / (GAMMA * phi**3))
    At2 = beta / GAMMA * t2 / limit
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
    zeta, (polarised, phi) = (density[0] - density[1]) / n, _polarisation(density, root)
    epsilon = para + polarised * (
        (ferro - para) * zeta**4 - minus_stiffness / curvature * (1 - zeta**4)
    )
    return present, n, root, epsilon, phi


def _polarisation(density: Array, root: Array) -> tuple[Array, Array]:
    """Return von Barth and Hedin's f(ζ) and PBE's φ, given the total density's cube root."""
    present, _, spin_root = with_cube_root(density)
    scaled = jnp.where(present, 2 ** (1 / 3) * spin_root / root, 0)  # (1 ± ζ)^⅓
    scaled = jnp.where(present[0] | present[1], scaled, 1)
    return (both_spins(scaled**4) - 2) / (2 ** (4 / 3) - 2), both_spins(scaled**2) / 2
