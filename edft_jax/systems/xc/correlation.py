"""Correlation.

Each function gives the energy per volume; see `functional.py` for its arguments.
"""

import math

import jax.numpy as jnp
from jax import Array

from edft_jax.systems.xc.spin import both_spins, safe_root, with_cube_root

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
# φ has a cusp at full polarisation, which would stall the search. So a spin fades out of φ once its
# 1 ± ζ is below this, where pw.x clips it.
FULLY_POLARISED = 1e-6
# Perdew et al., Phys. Rev. Lett. 100, 136406.
BETA_FOR_SOLIDS = 0.046
# Perdew and Zunger, Phys. Rev. B 23, 5048: γ, β₁, β₂, A, B, C and D, unpolarised and polarised.
PZ_FITS = (
    (-0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.002, -0.0116),
    (-0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048),
)
# Its two formulas miss each other by 3e-5 hartree at rs = 1, a step at which a line search could
# stall. They are joined smoothly within this distance of it. A narrower join would put spikes into
# the potential. This one changes an energy by under 1e-6 hartree an atom.
PZ_JOIN = 0.1
# Can. J. Phys. 58, 1200: A, b, c and x₀ of the unpolarised gas, the polarised gas and the
# stiffness.
VWN_FITS = (
    (0.0310907, 3.72744, 12.9352, -0.10498),
    (0.01554535, 7.06042, 18.0578, -0.32500),
    (-1 / (6 * math.pi**2), 1.13107, 13.0045, -0.0047584),
)
FERMI_WAVE_NUMBER = (3 * math.pi**2) ** (1 / 3)  # Over the density's cube root.
GRADIENT_COEFFICIENT = 0.004235  # At high density.
CUBIC_TERM = 0.07389  # Of its fit. libxc leaves this out of PW91.
PW91_NU = 16 / math.pi * FERMI_WAVE_NUMBER
LYP = 0.04918, 0.132, 0.2533, 0.349
# The two-dimensional rs is this times √s over the density's cube root, as in pw.x.
FLAT_RADIUS = 1.704
# A, B, C, E, F, G and H of the two-dimensional gas, for ζ⁰, ζ² and ζ⁴.
FLAT_FITS = (
    (-0.1925, 0.0863136, 0.0572384, 1.0022, -0.02069, 0.33997, 0.01747),
    (0.117331, -0.03394, -0.00766765, 0.4133, 0, 0.0668467, 0.0007799),
    (0.0234188, -0.037093, 0.0163618, 1.424301, 0, 0, 1.163099),
)


def pw92_correlation(density: Array, sigma: Array) -> Array:
    """The uniform gas of Perdew and Wang; libxc 12."""
    present, n, _, epsilon, _ = uniform_gas(density, PW92_PUBLISHED)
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


def vwn_correlation(density: Array, sigma: Array) -> Array:
    """The uniform gas of Vosko, Wilk and Nusair, in their fifth form; libxc 7."""
    present, n, root = with_cube_root(both_spins(density))
    x = jnp.sqrt((0.75 / math.pi) ** (1 / 3) / root)

    def fit(A: float, b: float, c: float, x0: float) -> Array:
        X, Q = x**2 + b * x + c, math.sqrt(4 * c - b**2)
        angle = 2 / Q * jnp.arctan(Q / (2 * x + b))
        shifted = jnp.log((x - x0) ** 2 / X) + (b + 2 * x0) * angle
        return A * (jnp.log(x**2 / X) + b * angle - b * x0 / (x0**2 + b * x0 + c) * shifted)

    para, ferro, stiffness = (fit(*own) for own in VWN_FITS)
    if len(density) == 1:
        return present * n * para
    f, fourth = _polarisation(density, root)[0], ((density[0] - density[-1]) / n) ** 4
    spin = stiffness / PW92_IN_PBE[-1] * (1 - fourth) + (ferro - para) * fourth
    return present * n * (para + f * spin)


def pbesol_correlation(density: Array, sigma: Array) -> Array:
    """PBE's, with a β that suits surfaces; libxc 133."""
    return pbe_correlation(density, sigma, BETA_FOR_SOLIDS)


def pbe_correlation(density: Array, sigma: Array, beta: float = BETA) -> Array:
    """n (ε + H); libxc 130."""
    present, n, root, epsilon, phi = uniform_gas(density, PW92_IN_PBE)
    return present * n * (epsilon + _H(t_squared(sigma, n, root, phi), epsilon, phi, beta, GAMMA))


def pw91_correlation(density: Array, sigma: Array) -> Array:
    """Perdew et al., Phys. Rev. B 46, 6671; libxc 134."""
    present, n, root, epsilon, phi = uniform_gas(density, PW92_PUBLISHED)
    t2, beta = t_squared(sigma, n, root, phi), PW91_NU * GRADIENT_COEFFICIENT
    excess = _gradient_coefficient(root) - GRADIENT_COEFFICIENT + 3 / 7 * 0.001667
    decay = jnp.exp(-400 / math.pi * phi**4 * t2 / (FERMI_WAVE_NUMBER * root))
    H = _H(t2, epsilon, phi, beta, beta**2 / 0.18) + PW91_NU * excess * phi**3 * t2 * decay
    return present * n * (epsilon + H)


def p86_correlation(density: Array, sigma: Array) -> Array:
    """Perdew, Phys. Rev. B 33, 8822; libxc 132."""
    present, n, root = with_cube_root(both_spins(density))
    has_spin, _, spin_root = with_cube_root(density)
    C, squared = _gradient_coefficient(root), squared_gradient(sigma) / (n * root)
    Phi = 1.745 * 0.11 * GRADIENT_COEFFICIENT / C * safe_root(squared / n)
    d2 = 2 ** (2 / 3) * both_spins(has_spin * spin_root**5) / root**5
    gradient_term = jnp.exp(-Phi) * C * squared / jnp.sqrt(jnp.where(d2 > 0, d2, 1))
    return pz_correlation(density, sigma) + present * gradient_term


def lyp_correlation(density: Array, sigma: Array) -> Array:
    """Lee, Yang and Parr, in the form of Miehlich et al., Chem. Phys. Lett. 157, 200; libxc 131."""
    a, b, c, d = LYP
    present, n, root = with_cube_root(both_spins(density))
    has_spin, _, spin_root = with_cube_root(density)
    shares, own = density / n, sigma[::2]
    mixed, total = shares[0] * shares[-1], squared_gradient(sigma)
    delta = c / root + d / (root + d)
    kinetic = 2 ** (11 / 3) * 0.3 * FERMI_WAVE_NUMBER**2 * both_spins(has_spin * spin_root**8)
    opposite = kinetic + (47 - 7 * delta) / 18 * total - (45 - delta) / 18 * both_spins(own)
    opposite -= (delta - 11) / 9 * both_spins(shares * own)
    rest = 2 / 3 * (both_spins(own) - total) - both_spins(shares**2 * own[::-1])
    damped = b * jnp.exp(-c / root) / root**5 * (mixed * opposite + rest)
    return -a * present * (4 * n * mixed + damped) / (1 + d / root)


def q2d_correlation(density: Array, sigma: Array) -> Array:
    """PBE's, turning into the two-dimensional gas's at large t; libxc 47."""
    present, n, root, _, phi = uniform_gas(density, PW92_IN_PBE)
    t2 = t_squared(sigma, n, root, phi)
    s = safe_root(squared_gradient(sigma) / (2 * FERMI_WAVE_NUMBER * n * root) ** 2)
    rs = FLAT_RADIUS / root * jnp.sqrt(s)
    flat = present * n * _flat_gas(rs, (density[0] - density[-1]) / n)
    share = t2**2 * (1 + t2) / (1e6 + t2**3)
    return (1 - share) * pbe_correlation(density, sigma) + share * flat


def squared_gradient(sigma: Array) -> Array:
    return sigma[0] + 2 * sigma[len(sigma) // 2] + sigma[-1]


def t_squared(sigma: Array, n: Array, root: Array, phi: Array) -> Array:
    screening = 4 * (3 / math.pi) ** (1 / 3) * root  # The Thomas-Fermi wave number, squared.
    return squared_gradient(sigma) / ((2 * phi * n) ** 2 * screening)


def _H(t2: Array, epsilon: Array, phi: Array, beta: float, gamma: float) -> Array:
    """Return γφ³ ln(1 + (β/γ) t² (1 + At²) / (1 + At² + A²t⁴))."""
    limit = jnp.expm1(-epsilon / (gamma * phi**3))
    At2 = beta / gamma * t2 / limit
    return gamma * phi**3 * jnp.log1p(limit * (1 - 1 / (1 + At2 + At2**2)))


def _gradient_coefficient(root: Array) -> Array:
    """Return Rasolt and Geldart's C(n), given the density's cube root."""
    rs = (0.75 / math.pi) ** (1 / 3) / root
    above = 0.002568 + rs * (0.023266 + rs * 7.389e-6)
    return 0.001667 + above / (1 + rs * (8.723 + rs * (0.472 + rs * CUBIC_TERM)))


def _flat_gas(rs: Array, zeta: Array) -> Array:
    """Return ε in two dimensions: Attaccalite et al., Phys. Rev. Lett. 88, 256601."""
    has_spin, _, root = with_cube_root(jnp.stack([1 + zeta, 1 - zeta]))
    beyond_fourth = both_spins(has_spin * root**4.5) / 2 - 1 - 3 / 8 * zeta**2 - 3 / 128 * zeta**4
    epsilon = -jnp.expm1(-1.3386 * rs) * 4 * 2**0.5 / (3 * math.pi * rs) * beyond_fourth
    for power, (A, B, C, E, F, G, H) in enumerate(FLAT_FITS):
        logarithm = jnp.log1p(1 / (rs * (E + F * jnp.sqrt(rs) + rs * (G + rs * H))))
        epsilon += (A + rs * (B + rs * (C - A * H * rs)) * logarithm) * zeta ** (2 * power)
    return epsilon


def uniform_gas(density: Array, constants: tuple[float, ...]) -> tuple[Array, ...]:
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
    s = jnp.minimum(scaled**3 / FULLY_POLARISED, 1)
    phi = both_spins(scaled**2 * s**3 * (10 + s * (6 * s - 15))) / 2
    return (both_spins(scaled**4) - 2) / (2 ** (4 / 3) - 2), phi
