import jax
import jax.numpy as jnp
import numpy as np
import pytest

from edft_jax.geometry.eigensolver import lowest_eigenvectors


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("rows", [7, 14, 60])
def test_levels_stay_right_long_after_they_have_converged(rows, single):
    """With degenerate levels, and with fewer rows than search directions."""
    random = np.random.default_rng(0)
    levels = np.arange(rows) // 3 - 4.0
    U = np.linalg.qr(random.normal(size=(rows, 2 * rows)).view(complex))[0]
    H = jnp.asarray((U * levels) @ U.conj().T)

    @jax.jit
    def solve(X):
        return lowest_eigenvectors(
            lambda X: H.astype(X.dtype) @ X, lambda R, *_: R, X, 400, single=single
        )

    found, X, errors = solve(random.normal(size=(rows, 12)).view(complex))
    np.testing.assert_allclose(found, levels[:6], atol=1e-10)
    np.testing.assert_allclose(H @ X, X * found, atol=1e-10)
    np.testing.assert_allclose(X.conj().T @ X, np.eye(6), atol=1e-10)
    assert errors.max() < 1e-10
