"""Identities and Taylor slopes of the Stiefel geometry, on seeded random cases."""

import jax
import numpy as np
import pytest
import scipy.linalg

from edft_jax.geometry import stiefel
from edft_jax.geometry.stiefel import reorthonormalise
from edft_jax.methods.paper.geodesic import geodesic, transport

SHAPES = {"real": ((12, 4), False), "complex blocks, m < 2n": ((2, 5, 3), True)}
SHAPES["square"] = ((3, 3), False)
KINDS = ("generic", "zero column", "rank one", "rotation", "zero")

every_case = pytest.mark.parametrize(
    ("shape", "kind", "seed"), [(s, k, seed) for s in SHAPES for k in KINDS for seed in range(3)]
)


def dagger(A):
    return A.conj().mT


def make(shape, kind, seed):
    """Return a point, a tangent of the given kind, and a source of random matrices."""
    rng = np.random.default_rng(seed)
    size, is_complex = SHAPES[shape]

    def random():
        return rng.normal(size=size) + (1j * rng.normal(size=size) if is_complex else 0)

    X, W = np.linalg.qr(random()).Q, random()
    A = dagger(X) @ random()
    outside = W - X @ dagger(X) @ W
    Y = {
        "generic": X @ (A - dagger(A)) + outside,
        "zero column": outside * (np.arange(size[-1]) > 0),
        "rank one": outside[..., :1] * rng.normal(size=size[-1]),
        "rotation": X @ (A - dagger(A)),
        "zero": 0 * X,
    }[kind]
    return X, Y, random


def assert_tangent(X, Y):
    np.testing.assert_allclose(dagger(X) @ Y + dagger(Y) @ X, 0, atol=1e-12)


def assert_orthonormal(X):
    assert abs(dagger(X) @ X - np.eye(X.shape[-1])).max() < 1e-13


@every_case
def test_projection_is_orthogonal(shape, kind, seed):
    X, Y, random = make(shape, kind, seed)
    W = random()
    P = np.asarray(stiefel.project(X, W))
    assert_tangent(X, P)
    np.testing.assert_allclose(stiefel.project(X, Y), Y, atol=1e-13)
    assert np.vdot(W - P, Y).real == pytest.approx(0, abs=1e-12)


@every_case
def test_transport_is_the_exponential_of_the_full_generator(shape, kind, seed):
    X, Y, random = make(shape, kind, seed)
    generator = Y @ dagger(X) - X @ dagger(Y) - X @ dagger(X) @ Y @ dagger(X)
    Z = random()
    expected = scipy.linalg.expm(0.7 * generator) @ Z
    np.testing.assert_allclose(transport(geodesic(X, Y), 0.7, Z), expected, atol=1e-12)


@every_case
def test_transport_keeps_constraints_tangents_and_angles(shape, kind, seed):
    X, Y, random = make(shape, kind, seed)
    Z = np.asarray(stiefel.project(X, random()))
    X1, Y1, Z1 = (np.asarray(transport(geodesic(X, Y), 3.0, W)) for W in (X, Y, Z))
    assert_orthonormal(X1)
    assert_tangent(X1, Z1)
    np.testing.assert_allclose(dagger(Y1) @ Z1, dagger(Y) @ Z, atol=1e-12)
    np.testing.assert_allclose(transport(geodesic(X1, Y1), -3.0, X1), X, atol=1e-11)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(3))
def test_taylor_remainder_is_quadratic_along_the_transported_direction(shape, seed):
    X, Y, random = make(shape, "generic", seed)
    B, path = random(), geodesic(X, Y)

    def value(tau):
        return np.sum(abs(np.asarray(transport(path, tau, X)) - B) ** 4)

    X1, Y1 = (np.asarray(transport(path, 0.3, W)) for W in (X, Y))
    gradient = stiefel.project(X1, 4 * abs(X1 - B) ** 2 * (X1 - B))
    steps = np.logspace(-5, -3.5, 4)
    errors = [abs(value(0.3 + h) - value(0.3) - h * np.vdot(gradient, Y1).real) for h in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.05)


def test_a_dropped_column_is_carried_along():
    X, _, random = make("real", "zero", 0)
    kept = np.arange(4) != 1
    Y = stiefel.project(X * kept, random() * kept)
    moved = np.asarray(transport(geodesic(X * kept, Y), 0.5, X))
    assert_orthonormal(moved)
    alone = transport(geodesic(X[:, kept], np.asarray(Y)[:, kept]), 0.5, X[:, kept])
    np.testing.assert_allclose(moved[:, kept], alone, atol=1e-13)


@pytest.mark.parametrize("shape", SHAPES)
def test_ways_back_to_the_manifold(shape):
    X, _, random = make(shape, "zero", 0)
    assert_orthonormal(np.asarray(jax.jit(reorthonormalise)(X + 1e-9 * random())))
    orthonormalise = jax.jit(stiefel.orthonormalise)
    np.testing.assert_allclose(orthonormalise(X), X, atol=1e-14)
    nearly_dependent = X[..., :1] + 1e-4 * random()
    Q = np.asarray(orthonormalise(nearly_dependent))
    assert_orthonormal(Q)
    np.testing.assert_allclose(Q @ dagger(Q) @ nearly_dependent, nearly_dependent, atol=1e-10)
