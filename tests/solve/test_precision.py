"""Large crystals begin in single precision. Here small ones are made to."""

import numpy as np
import pytest

import edft_jax as edft
from edft_jax.problem import problem as problem_module
from edft_jax.support.packing import pack, packed_dtype, unpack
from tests.models import near, random_array
from tests.systems.crystal.cases import SMALL, pair
from tests.systems.crystal.test_augmentation import SETTINGS, methylidyne
from tests.systems.crystal.upf_files import needs_debian

CRYSTALS = {
    "metal": lambda: edft.crystal(pair(), **SMALL, kpts=(3, 1, 1), smearing="cold"),
    "augmented": lambda: edft.crystal(methylidyne(), 6.0, **SETTINGS, magnetization=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["metal", pytest.param("augmented", marks=needs_debian)])
def test_every_way_of_ending_gives_an_exact_energy(name, monkeypatch):
    problem = CRYSTALS[name]()
    exact = edft.minimize(problem, tolerance=1e-9)
    monkeypatch.setattr(problem_module, "LARGE_ORBITALS", 0)
    found = edft.minimize(problem, tolerance=1e-9)
    assert 1e-11 < abs(found.history.free_energy[0] - exact.history.free_energy[0]) < 1e-4
    assert found.free_energy == near(exact.free_energy, abs=1e-12)
    assert found.evaluations <= exact.evaluations + 3
    with pytest.warns(edft.ConvergenceWarning):
        stopped = edft.minimize(problem, max_steps=2)
    for result in stopped, edft.minimize(problem, tolerance=1e-2):
        terms = problem.energy.terms(result.orbitals, result.occupations)
        assert result.energy == near(sum(map(float, terms.values())), abs=1e-10)
    assert edft.minimize(problem, start=found).evaluations <= 3


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_packing_halves_the_bytes_and_rounds_to_eight_bits(dtype):
    rng = np.random.default_rng(0)
    array = (random_array(rng, (999,), dtype[0] == "c") * np.logspace(-30, 30, 999)).astype(dtype)
    packed = pack(array, packed_dtype(array.dtype))
    assert packed.nbytes == array.nbytes / 2
    assert 2**-10 < np.max(abs(unpack(packed) - array) / abs(array)) <= 2**-8
