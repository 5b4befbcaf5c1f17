import jax
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr

from edft_jax.systems.crystal.basis import default_grid, make_basis
from edft_jax.systems.crystal.preconditioner import PlaneWavePreconditioner, long_waves


@pytest.mark.parametrize("k", [0.0, 0.25], ids=["real", "complex"])
def test_screening_inverts_the_hartree_response_of_the_long_waves(k):
    cell = (bulk("Al", "sc", a=2.0) * (1, 1, 4)).cell.array / Bohr
    basis = make_basis(cell, 1.5, np.array([[k, 0, 0]]), np.ones(1), default_grid(cell, 1.5))
    m, n = basis.used.shape[1], basis.used.shape[1] // 4
    rng = np.random.default_rng(0)

    def random(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if k else 0)

    X = np.linalg.qr(random(1, m, n) * basis.used[..., None])[0]
    r, response = random(1, n, n), rng.uniform(size=(1, n, n))
    r, response = r + r.conj().mT, response + response.mT
    preconditioner = PlaneWavePreconditioner(None, long_waves(basis, cell, n, None))
    screened = np.asarray(jax.jit(PlaneWavePreconditioner.screen)(preconditioner, r, X, response))

    points = np.indices(basis.grid).reshape(3, -1).T / basis.grid
    angles = 2 * np.pi * points @ basis.millers[0].T
    psi = (np.cos(angles) + (1j if k else 1) * np.sin(angles)) @ X[0]
    q2 = (2 * np.pi / cell[2, 2]) ** 2  # Only this wave and its opposite are long.
    expected = screened.copy()
    for wave in np.exp(2j * np.pi * np.outer([1, -1], points[:, 2])):
        M = psi.conj().T @ (wave[:, None] * psi) / len(points)
        M -= np.eye(n) * np.average(M.diagonal(), weights=response[0].diagonal())
        charge = np.sum(M.conj() * response * screened)
        expected = expected + 4 * np.pi / (q2 * np.linalg.det(cell)) * charge * M
    assert abs(screened - r).max() > 1e-3
    np.testing.assert_allclose(expected, r, atol=1e-6)  # The waves' matrices are float32.
