"""Exchange: Slater's, times an enhancement factor F of each spin's reduced gradient s.

Each factor is a function of s². See `functional.py` for the other arguments.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from edft_jax.systems.xc.correlation import BETA
from edft_jax.systems.xc.spin import both_spins, safe_root, with_cube_root

Factor = Callable[[Array], Array]

SLATER = -0.75 * (6 / math.pi) ** (1 / 3)
# Becke's x = |∇n| / n^(4/3) of one spin is this times s.
X_OVER_S = 2 * (6 * math.pi**2) ** (1 / 3)
# Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865.
KAPPA = 0.804
MU = BETA * math.pi**2 / 3
# The gradient expansion's, which PBEsol restores.
MU_FOR_SOLIDS = 10 / 81
# The van der Waals functionals' constants, to pw.x's digits: that μ, B86R's κ, and cx's μ and α.
ROUNDED_MU, B86R_KAPPA, CX_MU, CX_ALPHA = 0.1234, 0.711357, 0.09434, 0.021789


def slater_exchange(density: Array, sigma: Array) -> Array:
    """−(3/4)(6/π)^⅓ Σ n_s^(4/3); libxc 1."""
    present, n, root = with_cube_root(density)
    return both_spins(present * SLATER * n * root)


def enhanced_exchange(factor: Factor, density: Array, sigma: Array) -> Array:
    present, n, root = with_cube_root(density)
    s2 = sigma[::2] / (X_OVER_S * n * root) ** 2
    return both_spins(present * SLATER * n * root * factor(s2))


def pbe_exchange(density: Array, sigma: Array) -> Array:
    return enhanced_exchange(pbe, density, sigma)


def pbe(s2: Array, mu: float = MU, kappa: float = KAPPA) -> Array:
    """libxc 101."""
    return 1 + kappa - kappa / (1 + mu / kappa * s2)


def pbesol(s2: Array) -> Array:
    """Perdew et al., Phys. Rev. Lett. 100, 136406; libxc 116."""
    return pbe(s2, MU_FOR_SOLIDS)


def revpbe(s2: Array) -> Array:
    """Zhang and Yang, Phys. Rev. Lett. 80, 890; libxc 102."""
    return pbe(s2, kappa=1.245)


def rpbe(s2: Array, mu: float = MU, kappa: float = KAPPA) -> Array:
    """Hammer, Hansen and Nørskov, Phys. Rev. B 59, 7413; libxc 117."""
    return 1 - kappa * jnp.expm1(-mu / kappa * s2)


def sogga(s2: Array) -> Array:
    """Zhao and Truhlar, J. Chem. Phys. 128, 184109; libxc 150."""
    return (pbe(s2, MU_FOR_SOLIDS, 0.552) + rpbe(s2, MU_FOR_SOLIDS, 0.552)) / 2


def wc(s2: Array) -> Array:
    """Wu and Cohen, Phys. Rev. B 73, 235116; libxc 118."""
    c = 146 / 2025 * 4 / 9 - 73 / 405 * 2 / 3 + MU - MU_FOR_SOLIDS
    return pbe(s2 * (MU_FOR_SOLIDS + (MU - MU_FOR_SOLIDS) * jnp.exp(-s2)) + jnp.log1p(c * s2**2), 1)


def q2d(s2: Array) -> Array:
    """Chiodo et al., Phys. Rev. Lett. 108, 126402; libxc 48."""
    flat = 0.5217 * safe_root(safe_root(s2)) ** 7 * (1 + s2)
    return (pbesol(s2) * (100 - s2**2) + flat) / (100 + s2**3)


def b88(s2: Array) -> Array:
    """Becke, Phys. Rev. A 38, 3098; libxc 106."""
    return 1 - 0.0042 / SLATER * X_OVER_S**2 * s2 / (1 + 6 * 0.0042 * X_OVER_S * _s_asinh(s2))


def b86b(s2: Array) -> Array:
    """Becke, J. Chem. Phys. 85, 7184; libxc 105."""
    x2 = X_OVER_S**2 * s2
    return 1 - 0.00375 / SLATER * x2 / (1 + 0.007 * x2) ** 0.8


def pw86(s2: Array) -> Array:
    """Perdew and Wang, Phys. Rev. B 33, 8800; libxc 108."""
    return (1 + s2 * (1.296 + s2 * (14 + 0.2 * s2))) ** (1 / 15)


def rpw86(s2: Array) -> Array:
    """Murray, Lee and Langreth, J. Chem. Theory Comput. 5, 2754; libxc 144."""
    return (1 + s2 * (1.851 + s2 * (17.33 + 0.163 * s2))) ** (1 / 15)


def optb88(s2: Array) -> Array:
    """Klimeš, Bowler and Michaelides, J. Phys. Condens. Matter 22, 022201; libxc 139."""
    return 1 + 0.22 * s2 / (1 + 0.22 / 1.2 * _s_asinh(s2))


def optb86b(s2: Array, kappa: float = 1) -> Array:
    """Klimeš, Bowler and Michaelides, Phys. Rev. B 83, 195131; libxc 171."""
    return 1 + ROUNDED_MU * s2 / (1 + ROUNDED_MU / kappa * s2) ** 0.8


def b86r(s2: Array) -> Array:
    """Hamada, Phys. Rev. B 89, 121103; libxc 41."""
    return optb86b(s2, B86R_KAPPA)


def cx13(s2: Array) -> Array:
    """Berland and Hyldgaard, Phys. Rev. B 89, 035412; libxc 58."""
    x = CX_ALPHA * s2**3
    return (1 + CX_MU * s2) / (1 + x) + x / (1.15 + x) * rpw86(s2)


def pw91(s2: Array) -> Array:
    """Perdew et al., Phys. Rev. B 46, 6671; libxc 109."""
    common = 1 + 0.19645 * _s_asinh(s2, 7.7956)
    return (common + (0.2743 - 0.1508 * jnp.exp(-100 * s2)) * s2) / (common + 0.004 * s2**2)


def ev93(s2: Array) -> Array:
    """Engel and Vosko, Phys. Rev. B 47, 13164; libxc 35."""
    above = 1 + s2 * (1.647127 + s2 * (0.980118 + s2 * 0.017399))
    return above / (1 + s2 * (1.523671 + s2 * (0.367229 + s2 * 0.011282)))


def _s_asinh(s2: Array, scale: float = X_OVER_S) -> Array:
    s = safe_root(s2)
    return s * jnp.arcsinh(scale * s)
