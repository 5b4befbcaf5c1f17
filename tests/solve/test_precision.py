"""Large crystals begin in single precision. Here small ones are made to."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest

import edft_jax as edft
from edft_jax.problem import problem as problem_module
from edft_jax.problem.energy import SystemEnergy, Traits
from edft_jax.support.pytree import pytree
from tests.models import near, random_array
from tests.systems.crystal.cases import SMALL, pair
from tests.systems.crystal.test_augmentation import SETTINGS, methylidyne
from tests.systems.crystal.upf_files import needs_debian

CRYSTALS = {
    "metal": lambda: edft.crystal(pair(), **SMALL | {"kpts": (3, 1, 1)}, smearing="cold"),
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


@pytree
class NoisyEnergy(SystemEnergy):
    """Hopping with on-site repulsion, whose gradient loses four digits of its precision."""

    traits: ClassVar = Traits(density_matrix_only=True, takes_single_precision=True)
    H: np.ndarray

    def __call__(self, X, f):
        shifted = (self.H + 1e4 * jnp.eye(len(X))).astype(X.dtype)
        hopping = jnp.sum(f * X * (shifted @ X - 1e4 * X))
        return hopping + jnp.sum(self.density(X, f) ** 2)

    def density(self, X, f):
        return X**2 @ f


def test_rounding_far_worse_than_expected_costs_few_evaluations(monkeypatch):
    rng = np.random.default_rng(0)
    H = random_array(rng, (24, 24))
    energy, start = NoisyEnergy((H + H.T) / 4), random_array(rng, (24, 8))
    problem = edft.Problem(energy, start, electrons=2.5, temperature=0.03)
    exact = edft.minimize(problem)
    monkeypatch.setattr(problem_module, "LARGE_ORBITALS", 0)
    found = edft.minimize(problem)
    assert abs(found.history.free_energy[0] - exact.history.free_energy[0]) > 1e-6
    assert found.free_energy == near(exact.free_energy, abs=1e-9)
    assert found.evaluations <= exact.evaluations + 8
