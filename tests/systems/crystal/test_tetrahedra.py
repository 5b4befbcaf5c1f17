import jax
import numpy as np
import pytest
from ase.build import bulk

import edft_jax as edft
from edft_jax.systems.crystal.basis.tetrahedra import TETRAHEDRA, make_tetrahedra

# The error of a cosine band's energy on 12³ points.
ERRORS = {"linear-tetrahedra": 1e-2, "tetrahedra": 1e-3, "optimized-tetrahedra": 1e-3}


def band(size):
    return -np.cos(2 * np.pi * np.indices((size,) * 3) / size).sum(0).ravel()


@pytest.mark.parametrize("kind", TETRAHEDRA)
def test_a_quarter_filled_band_has_the_energy_of_a_fine_mesh(kind):
    levels, fine = band(12), np.sort(band(120))
    tetrahedra = make_tetrahedra(kind, np.eye(3), (12, 12, 12), np.arange(12**3))
    weights, mu = tetrahedra.fill(levels.reshape(1, -1, 1), 0.25)
    assert weights.sum() == pytest.approx(0.25, abs=1e-9)
    assert mu == pytest.approx(fine[len(fine) // 4], abs=0.02)
    exact = fine[: len(fine) // 4].sum() / len(fine)
    assert weights.ravel() @ levels == pytest.approx(exact, abs=ERRORS[kind])


def test_they_take_no_temperature_and_no_transformation():
    keywords = {"cutoff": 4.0, "kpts": (2, 2, 2), "smearing": "tetrahedra"}
    with pytest.raises(ValueError, match="temperature"):
        edft.crystal(bulk("Al"), temperature=0.01, **keywords)
    with pytest.raises(ValueError, match="use a smearing"):
        jax.jit(edft.minimize)(edft.crystal(bulk("Al"), **keywords))
