"""What is left of a hybrid functional besides its exact exchange.

Each function takes the share of exact exchange first. See `functional.py` for the other arguments.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from edft_jax.systems.xc import exchange
from edft_jax.systems.xc.correlation import lyp_correlation, pbe_correlation, vwn_correlation
from edft_jax.systems.xc.exchange import SLATER, X_OVER_S, enhanced_exchange, slater_exchange
from edft_jax.systems.xc.spin import both_spins, safe_root, with_cube_root

# Becke's shares of the gradient terms of exchange, and of correlation.
B3_EXCHANGE, B3_CORRELATION = 0.72, 0.81
# The exchange hole of Ernzerhof and Perdew, J. Chem. Phys. 109, 3313: A to E, and the fit of H(s).
A, B, C, D, E = 1.0161144, -0.37170836, -0.077215461, 0.57786348, -0.051955731
H_FIT = 0.00979681, 0.0410834, 0.187440, 0.00120824, 0.0347188
# Heyd and Scuseria, J. Chem. Phys. 120, 7274: erfc x is about exp(−b x²) times this polynomial, and
# s is damped from 8.3 on. Both are part of the functional as everyone runs it.
ERFC_EXPONENT = 1.455915450052607
ERFC_POLYNOMIAL = (
    0.008401793031216,
    -0.065032363850763,
    0.246880514820192,
    -0.568861079687373,
    0.971824836115601,
    -1.243162299390327,
    1.452736265762971,
    -1.128223946706117,
    1,
)
# The hole is integrated over y = k_F r in equal steps of log y, which is exact to about 1e-8.
LOG_STEP = 0.25
RADII = np.exp(np.arange(-9, 9, LOG_STEP))[:, None, None]


def hartree_fock(fraction: Any, _: Any, density: Array, sigma: Array) -> Array:
    return 0 * density[0]


def pbe0(fraction: Any, screening: Any, density: Array, sigma: Array) -> Array:
    """Adamo and Barone, J. Chem. Phys. 110, 6158; libxc 406."""
    return (1 - fraction) * exchange.pbe_exchange(density, sigma) + pbe_correlation(density, sigma)


def hse(fraction: Any, screening: Any, density: Array, sigma: Array) -> Array:
    """Heyd, Scuseria and Ernzerhof, J. Chem. Phys. 124, 219906, around PBE itself as in pw.x."""
    replaced = fraction * short_range_exchange(screening, density, sigma)
    return pbe0(0, None, density, sigma) - replaced


def b3lyp(fraction: Any, _: Any, density: Array, sigma: Array) -> Array:
    """Stephens et al., J. Phys. Chem. 98, 11623, with VWN's fifth fit as in pw.x; libxc 475."""
    local, becke = slater_exchange(density, sigma), enhanced_exchange(exchange.b88, density, sigma)
    gas, lyp = vwn_correlation(density, sigma), lyp_correlation(density, sigma)
    return (
        (1 - fraction) * local + B3_EXCHANGE * (becke - local) + gas + B3_CORRELATION * (lyp - gas)
    )


def short_range_exchange(screening: Any, density: Array, sigma: Array) -> Array:
    """PBE's exchange hole under the interaction erfc(ωr)/r; libxc 524."""
    present, n, root = with_cube_root(density)
    s2 = sigma[::2] / (X_OVER_S * n * root) ** 2
    s2 = jnp.where(s2 > 8.3**2, (8.572844 - 18.796223 / jnp.maximum(s2, 1)) ** 2, s2)
    factor = _hole_integral(s2, screening / (X_OVER_S / 2 * root))
    return both_spins(present * SLATER * n * root * factor)


def _hole_integral(s2: Array, w: Array) -> Array:
    """Return −(8/9) ∫ y J(s, y) erfc(wy) dy."""
    a1, a2, a3, a4, a5 = H_FIT
    ratio = (a1 + a2 * s2) / (1 + s2**2 * (a3 + a4 * safe_root(s2) + a5 * s2))  # H / s²
    damping, x = s2**2 * ratio, 1.5 * s2 * jnp.sqrt(ratio / A)
    second, width = C * (1 + s2 * (6.4753871 * s2 * ratio + 0.47965830)), D + damping
    # The factor of y⁴ makes the hole hold one electron.
    rest = 0.75 * math.sqrt(math.pi) * (math.sqrt(A) * jnp.exp(x**2) * erfc(x) - 1) * width**3.5
    fourth = (16 * rest - width * (6 * second + width * (4 * B + 8 * A * width))) / 15
    y2, wy = RADII**2, jnp.minimum(w * RADII, 10)
    tail = A * (np.exp(-D * y2) - 1 / (1 + 4 / 9 * A * y2))
    tail *= jnp.polyval(np.array(ERFC_POLYNOMIAL), wy) * jnp.exp(-ERFC_EXPONENT * wy**2)
    core = y2 * np.exp(-D * y2) * (B + y2 * (second + y2 * fourth)) * erfc(wy)
    return -8 / 9 * LOG_STEP * jnp.sum((tail + core) * jnp.exp(-damping * y2), 0)
