"""Exchange.

Each function gives the energy per volume; see `functional.py` for its arguments.
"""

import math

from jax import Array

from edft_jax.systems.xc.correlation import BETA
from edft_jax.systems.xc.spin import both_spins, with_cube_root

SLATER = -0.75 * (6 / math.pi) ** (1 / 3)
# Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865.
KAPPA = 0.804
MU = BETA * math.pi**2 / 3
# The gradient expansion's, which PBEsol restores.
MU_FOR_SOLIDS = 10 / 81


def slater_exchange(density: Array, sigma: Array) -> Array:
    """−(3/4)(6/π)^⅓ Σ n_s^(4/3); libxc 1."""
    present, n, root = with_cube_root(density)
    return both_spins(present * SLATER * n * root)


def pbesol_exchange(density: Array, sigma: Array) -> Array:
    """PBE's, with the μ of a slowly varying density; libxc 116."""
    return pbe_exchange(density, sigma, MU_FOR_SOLIDS)


def pbe_exchange(density: Array, sigma: Array, mu: float = MU) -> Array:
    """Slater's, times 1 + κ − κ / (1 + μ s²/κ) for each spin; libxc 101."""
    present, n, root = with_cube_root(density)
    s2 = sigma[::2] / (2 * (6 * math.pi**2) ** (1 / 3) * n * root) ** 2
    return both_spins(present * SLATER * n * root * (1 + KAPPA - KAPPA / (1 + mu / KAPPA * s2)))
