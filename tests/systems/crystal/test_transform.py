from functools import partial

import jax
import numpy as np
import pytest

from edft_jax.systems.crystal.basis.plane_waves import make_basis
from edft_jax.systems.crystal.basis.transforms import fft, hartley
from tests.models import random_array

CELL = np.array([[5.5, 0.0, 0.2], [0.4, 7.7, 0.0], [0.0, 0.2, 4.3]])
KPOINTS = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 3))
TRANSFORMS = {
    "matrix products": hartley.sum_of_products,
    "one FFT in slabs": partial(fft.sum_of_products, batch=1, slab=500),
    "FFTs of some bands": partial(fft.sum_of_products, batch=2, slab=10**6),
    "FFTs of some k-points": partial(fft.sum_of_products, batch=9, slab=10**6),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(("real", "bands", "more"), [(True, 51, 2), (False, 3, 0), (False, 7, 1)])
def test_products_and_their_transpose_are_sums_over_explicit_waves(name, real, bands, more):
    kpoints = np.zeros((1, 3)) if real else KPOINTS
    basis = make_basis(CELL, 4.0, kpoints, np.ones(len(kpoints)), (12, 15, 10))
    basis = basis.padded(basis.used.shape[1] + more, tuple(size + more for size in basis.box))
    rng = np.random.default_rng(0)
    A, B = random_array(rng, (2, 2, *basis.used.shape, bands), not real)
    potential = rng.normal(size=(2, *basis.grid))

    @jax.jit
    def found(A, B):
        products, pull_back = jax.vjp(lambda B: TRANSFORMS[name](A, B, basis), B)
        return products, pull_back(potential)[0].conj()

    points = np.indices(basis.grid).reshape(3, -1).T / basis.grid
    angles = 2 * np.pi * points @ basis.millers.mT
    waves = (np.cos(angles) + (1 if real else 1j) * np.sin(angles)) * basis.used[:, None]
    products, applied = found(A, B)
    expected = ((waves @ A).conj() * (waves @ B)).real.sum((1, 3))
    np.testing.assert_allclose(products.reshape(2, -1), expected, atol=1e-9)
    expected = waves.conj().mT @ (potential.reshape(2, 1, -1, 1) * (waves @ A))
    np.testing.assert_allclose(applied, expected, atol=1e-9)


def test_large_grids_are_left_to_the_fft():
    def is_quicker(cutoff):
        return hartley.is_quicker(make_basis(CELL, cutoff, KPOINTS, np.ones(5), (200,) * 3), 50)

    assert is_quicker(15.0)
    assert not is_quicker(400.0)
