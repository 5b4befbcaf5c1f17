"""Non-local correlation: E = ½ ∬ w(r) φ(q(r), q(r′), |r − r′|) w(r′) + β ∫ n.

A kernel says how the weight w and the wave number q follow from the density, and what φ is. Román-
Pérez and Soler, Phys. Rev. Lett. 103, 096102, interpolate φ between a few values of q. Those, and
the radial mesh, are pw.x's: a finer one moves total energies by more than codes should differ.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.systems.xc.correlation import (
    FERMI_WAVE_NUMBER,
    PW92_PUBLISHED,
    squared_gradient,
    uniform_gas,
)
from edft_jax.systems.xc.exchange import X_OVER_S
from edft_jax.systems.xc.spin import both_spins, with_cube_root

RADII = np.linspace(0, 100, 1025)[1:]
WAVE_STEP = 2 * math.pi / RADII[-1]
# The terms in the series that saturates q.
SATURATION_ORDER = 12
# Dion's double integral ends here, and has this many points along each side.
FREQUENCY_END, FREQUENCIES = 64, 256
# It is found at these values of q r, and interpolated between them.
DISTANCES = np.exp(np.r_[-14:-3:12j, -2.6:3.6:48j, 3.8:6.3:11j])
# Sabatini, Gorni and de Gironcoli, Phys. Rev. B 87, 041108.
VV10_B, VV10_C = 6.3, 0.0093


class Kernel(NamedTuple):
    local: Callable[[Array, Array], tuple[Array, Array]]  # From density and sigma to w and q.
    phi: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # Of q, q′ and r.
    mesh: tuple[float, ...]  # Of q.
    beta: float = 0.0


# fmt: off
DION_MESH = (
    1e-5, 0.04494208256, 0.09755937010, 0.1591626335, 0.2312864968, 0.3157276674, 0.4145896937,
    0.5303353684, 0.6658480794, 0.8245036395, 1.010254383, 1.227727621, 1.482340921, 1.780437058,
    2.129442028, 2.538050037, 3.016440085, 3.576529545, 4.232271035, 5.0,
)
VV10_MESH = (
    1e-4, 3e-4, 5.893850846e-4, 1.008103720e-3, 1.613958360e-3, 2.490584840e-3, 3.758997980e-3,
    5.594297199e-3, 8.249838298e-3, 0.01209220822, 0.01765183096, 0.02569619043, 0.03733577866,
    0.05417739477, 0.07854595730, 0.1138054499, 0.1648233062, 0.2386423395, 0.3454529754, 0.5,
)
# fmt: on


def dion_local(gradient_factor: float, density: Array, sigma: Array) -> tuple[Array, Array]:
    """Dion et al., Phys. Rev. Lett. 92, 246401; with spin, Thonhauser et al., ibid. 115, 136402."""
    present, n, _, correlation, _ = uniform_gas(density, PW92_PUBLISHED)
    has_spin, own, root = with_cube_root(density)
    s2 = sigma[::2] / (X_OVER_S * own * root) ** 2
    q = 2 ** (1 / 3) * FERMI_WAVE_NUMBER * root * (1 + gradient_factor / 9 * s2)
    if len(density) == 2:  # Or a nearly empty spin would decide the mean.
        q = _saturated(q, 4 * DION_MESH[-1])
    q = both_spins(has_spin * own * q) / n - 4 * math.pi / 3 * correlation
    return present * n, _saturated(q, DION_MESH[-1])


def vv10_local(density: Array, sigma: Array) -> tuple[Array, Array]:
    present, n, root = with_cube_root(both_spins(density))
    kappa = 1.5 * math.pi * VV10_B * jnp.sqrt(root) / (9 * math.pi) ** (1 / 6)
    frequency = jnp.sqrt(VV10_C * (squared_gradient(sigma) / n**2) ** 2 + 4 * math.pi / 3 * n)
    return present * n / (kappa * jnp.sqrt(kappa)), _saturated(frequency / kappa, VV10_MESH[-1])


def dion_phi(q1: np.ndarray, q2: np.ndarray, r: np.ndarray) -> np.ndarray:
    return _dion_spline()(np.log(q1 * r), np.log(q2 * r), grid=False)


def vv10_phi(q1: np.ndarray, q2: np.ndarray, r: np.ndarray) -> np.ndarray:
    a, b = q1 * r**2 + 1, q2 * r**2 + 1
    return -1.5 / (a * b * (a + b))


KERNELS = {
    "vdw1": Kernel(functools.partial(dion_local, 0.8491), dion_phi, DION_MESH),
    # Lee et al., Phys. Rev. B 82, 081101.
    "vdw2": Kernel(functools.partial(dion_local, 1.887), dion_phi, DION_MESH),
    "vv10": Kernel(vv10_local, vv10_phi, VV10_MESH, (3 / VV10_B**2) ** 0.75 / 32),
}


@functools.cache
def splines(phi: Callable[..., np.ndarray], mesh: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    """Return two cubics in each interval's own coordinate, from its lowest power up.

    The first, `(4, q, intervals of q)`, interpolates in q. The second, `(intervals of k, q, 4, q)`,
    is the transform of φ, at steps of `WAVE_STEP`.
    """
    from scipy.interpolate import CubicSpline  # Slow to import.

    q, (i, j), k = np.array(mesh), np.triu_indices(len(mesh)), np.arange(len(RADII) + 1)
    shares = CubicSpline(q, np.eye(len(q)), bc_type="natural").c[::-1].mT
    shells = 4 * math.pi * RADII**2 * RADII[0] * np.where(RADII[-1] > RADII, 1, 0.5)
    transforms = np.zeros((len(k), len(q), len(q)))
    bessel = np.sinc(np.outer(k * WAVE_STEP / math.pi, RADII))
    transforms[:, i, j] = transforms[:, j, i] = bessel * shells @ phi(q[i], q[j], RADII[:, None])
    cubics = CubicSpline(k, transforms, bc_type="natural").c[::-1]
    return shares * np.diff(q) ** np.arange(4)[:, None, None], cubics.transpose(1, 2, 0, 3).copy()


def _saturated(q: Array, ceiling: float) -> Array:
    """Bend q smoothly towards the ceiling, which it has reached to rounding at twice that."""
    series = np.append(1 / np.arange(SATURATION_ORDER, 0, -1), 0)
    return -ceiling * jnp.expm1(-jnp.polyval(series, jnp.minimum(q / ceiling, 2)))


@functools.cache
def _dion_spline() -> Callable[..., np.ndarray]:
    """Return Dion's eq. (14), as a function of ln d and ln d′."""
    from scipy.interpolate import RectBivariateSpline

    nodes, weights = np.polynomial.legendre.leggauss(FREQUENCIES)
    half = math.atan(FREQUENCY_END) / 2
    a = np.tan(half * (nodes + 1))
    weights, sinc, cos = half * weights * (1 + a**2), np.sin(a) / a, np.cos(a)
    W = (
        np.outer((3 - a**2) * sinc, cos)
        + np.outer((a**2 - 1.5) * sinc, sinc)
        - 1.5 * np.outer(cos, cos)
    )
    W = 2 / math.pi**2 * np.outer(weights, weights) * (W + W.T)
    nu = a**2 / (-2 * np.expm1(-4 * math.pi / 9 * (a / DISTANCES[:, None]) ** 2))
    alike = W / (nu[:, :, None] + nu[:, None])
    phi = np.zeros((len(DISTANCES),) * 2)
    for i, j in zip(*np.triu_indices(len(phi)), strict=True):
        mixed = 1 / (nu[i, :, None] + nu[j])
        unlike = mixed * mixed.T + np.outer(mixed.diagonal(), mixed.diagonal())
        phi[i, j] = phi[j, i] = np.sum((alike[i] + alike[j]) * unlike)
    return RectBivariateSpline(np.log(DISTANCES), np.log(DISTANCES), phi, kx=5, ky=5)
