import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.special import erfc, spherical_jn

from edft_jax.files.gth import Channel, GTHParameters
from edft_jax.systems.crystal.pseudopotentials.gth import GTH

R = np.linspace(0, 12, 4001)
Q = np.array([0.3, 1.7, 4.0])


def transform(ell, radial):
    return 4 * np.pi * simpson(spherical_jn(ell, np.outer(Q, R)) * radial * R**2, x=R)


@pytest.mark.parametrize("ell", range(4))
def test_projectors_match_quadrature(ell):
    h = ((1.0, -0.4, 0.2), (-0.4, 2.0, 0.7), (0.2, 0.7, -3.0))
    channels = (Channel(0.0, ()),) * ell + (Channel(0.6, h),)
    projectors = GTH(GTHParameters((1,), 0.5, (), channels)).projectors(10.0)
    found = np.asarray(projectors.radials(Q**2)) * Q[:, None] ** ell
    radials = [R ** (ell + 2 * i) * np.exp(-((R / 0.6) ** 2) / 2) for i in range(3)]
    p = np.array([transform(ell, u / simpson(u**2 * R**2, x=R) ** 0.5) for u in radials])
    np.testing.assert_allclose(found * projectors.strengths @ found.T, p.T @ h @ p, atol=1e-9)


def test_the_local_part_matches_quadrature():
    C = (-3.0, 1.0, 0.4, -0.1)
    short_range = GTH(GTHParameters((3,), 0.5, C, ())).short_range(10.0)
    screened = 3 * erfc(R * 2**0.5) / np.where(R > 0, R, 1)
    expected = transform(0, np.exp(-2 * R**2) * np.polyval(C[::-1], 4 * R**2) + screened)
    np.testing.assert_allclose(short_range(Q**2)[:, 0], expected, atol=1e-9)
    at_zero, beside = short_range(np.array([0, 1e-12]))[:, 0].tolist()
    assert at_zero == pytest.approx(beside, abs=1e-10)
