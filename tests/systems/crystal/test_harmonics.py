import jax
import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre

from edft_jax.systems.crystal.basis.harmonics import (
    gaunt,
    harmonic_rotations,
    solid_harmonics,
    sphere_rule,
    surface_gradients,
)

VECTORS = np.random.default_rng(0).normal(size=(12, 3))
VECTORS /= np.linalg.norm(VECTORS, axis=1, keepdims=True)


def test_harmonics_obey_the_addition_theorem():
    Y = solid_harmonics(VECTORS, 6)
    for ell in range(7):
        shell = Y[:, ell**2 : (ell + 1) ** 2]
        expected = (2 * ell + 1) / (4 * np.pi) * eval_legendre(ell, VECTORS @ VECTORS.T)
        np.testing.assert_allclose(shell @ shell.T, expected, atol=1e-13)


def test_a_product_of_two_is_a_sum_of_others():
    Y = solid_harmonics(VECTORS, 6)
    np.testing.assert_allclose(gaunt(3) @ Y.T, Y.T[:16, None] * Y.T[:16], atol=1e-13)


def test_their_gradients_have_the_norm_of_the_angular_momentum():
    points, weights = sphere_rule(8)
    slopes, ell = surface_gradients(points, 4), np.sqrt(np.arange(25)).astype(int)
    products = np.einsum("dpa,p,dpb->ab", slopes, weights, slopes)
    np.testing.assert_allclose(products, np.diag(ell * (ell + 1)), atol=1e-12)


def test_a_rotation_mixes_those_of_one_shell():
    R = -Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    D = jax.jit(harmonic_rotations, static_argnums=1)(R, 3)
    before, after = (solid_harmonics(r, 3)[:, 9:] for r in (VECTORS, VECTORS @ R))
    np.testing.assert_allclose(before @ np.asarray(D), after, atol=1e-13)
