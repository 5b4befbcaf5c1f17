import jax
import jax.numpy as jnp
import numpy as np

from edft_jax.support.linear import linear

A = np.arange(6.0).reshape(2, 3)


def times(x, transposed=A.T):
    return linear(lambda A, x: A @ x, lambda _, __, y: transposed @ y, A, x, np.zeros(2))


def test_every_mode_of_differentiation_agrees_with_the_plain_product():
    x = jnp.array([0.3, -0.2, 0.1])
    for transform in jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f)):
        found, expected = (
            jax.jit(transform(lambda x, by=by: jnp.sin(by(x)).sum()))(x)
            for by in (times, lambda x: A @ x)
        )
        np.testing.assert_allclose(found, expected)


def test_reverse_mode_takes_the_given_transpose():
    slope = jax.grad(lambda x: times(x, transposed=2 * A.T).sum())(jnp.ones(3))
    np.testing.assert_allclose(slope, 2 * A.sum(0))
