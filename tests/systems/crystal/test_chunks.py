"""Sums that are taken a chunk at a time agree with whole ones, and so do their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from edft_jax.systems.crystal.basis import centred, quadrature
from edft_jax.systems.crystal.basis.harmonics import solid_harmonics
from edft_jax.systems.crystal.basis.plane_waves import make_basis
from tests.models import near, random_array
from tests.systems.crystal.test_transform import CELL, KPOINTS

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(("k", "rows", "chunk"), [(0, 709, 1), (4, 720, 1), (4, 720, 2**15)])
def test_projections_are_those_of_the_explicit_functions(k, rows, chunk, monkeypatch):
    monkeypatch.setattr(centred, "CHUNK", chunk)
    kpoints = KPOINTS[:k] if k else np.zeros((1, 3))
    basis = make_basis(CELL, 17.0, kpoints, np.ones(len(kpoints)), (24, 32, 20))
    basis = basis.padded(rows, basis.box)
    q, positions = basis.wave_vectors(CELL), RNG.normal(size=(3, 3))
    radials = RNG.normal(size=(*basis.used.shape, 3)) * basis.used[..., None]
    columns = centred.centre([[0, 1], [], [2]], np.array([2, 0, 2]))
    X = random_array(RNG, (2, *basis.used.shape, 3), bool(k))

    @jax.jit
    def found(X):
        P = columns(radials, basis, q, positions)
        return P.whole(), P.project(X), P.combine(P.project(X)), P.gram()

    harmonics, momenta = [0, 1, 2, 3, *[4, 5, 6, 7, 8] * 2], np.array([0, 1, 2])[columns.radial]
    assert columns.atom.tolist() == [1] * 4 + [0] * 5 + [2] * 5
    P = radials[..., columns.radial] * solid_harmonics(q, 2)[..., harmonics]
    P = P * (-1j) ** momenta * np.exp(-1j * q @ positions[columns.atom].T)
    P = P if k else P.real - P.imag
    expected = P, P.conj().mT @ X, P @ (P.conj().mT @ X), P.conj().mT @ P
    for ours, explicit in zip(found(X), expected, strict=True):
        np.testing.assert_allclose(ours, explicit, atol=1e-12 * abs(explicit).max())


def test_an_integral_has_first_and_second_derivatives_by_all_its_arguments(monkeypatch):
    monkeypatch.setattr(quadrature, "CHUNK", 4)

    def integrand(shared, points):
        return shared[0] * jnp.log(points).sum(0) ** shared[1]

    def whole(x):
        return x[:11] @ integrand((x[0], 2), x.reshape(2, 11))

    def in_chunks(x):
        return quadrature.integral(integrand, (x[0], jnp.int32(2)), x.reshape(2, 11), x[:11])

    x = RNG.uniform(2, 3, 22)
    for transform in lambda f: f, jax.grad, jax.hessian:
        assert jax.jit(transform(in_chunks))(x) == near(jax.jit(transform(whole))(x), abs=1e-10)
