"""A default band count that falls short. The corner of this zone has eight nearly equal levels."""

import jax
import numpy as np
import optax
import pytest
from ase import Atoms

import edft_jax as edft
from edft_jax import plot
from edft_jax.ase import EnsembleDFT
from edft_jax.solve import chunks
from edft_jax.solve.placement import Placement
from tests.models import near

pytestmark = pytest.mark.filterwarnings("error::edft_jax.TooFewOrbitalsWarning")
CORNER = {
    "kpts": (1, 1, 1),
    "kshift": (0.5, 0.5, 0.5),
    "xc": "lda",
    "pseudopotential": "gth-pade-q1",
}


def sodium():
    return Atoms("Na", cell=[3.4, 3.45, 3.5], pbc=True, magmoms=[0])


def crystal(**keywords):
    return edft.crystal(sodium(), 2.0, **{"temperature": 0.01} | CORNER | keywords)


def ample(**keywords):
    return edft.minimize(crystal(bands=16, **keywords))


@pytest.mark.parametrize(
    "settings",
    [{}, pytest.param({"smearing": "cold", "temperature": 0.03}, marks=pytest.mark.slow)],
    ids=["fermi-dirac", "cold"],
)
def test_bands_are_added_until_the_highest_is_empty(settings):
    problem = crystal(**settings)
    result = edft.minimize(problem)
    assert result.converged
    assert result.orbitals.shape[-1] > problem.shape[-1]
    assert result.free_energy == near(ample(**settings).free_energy, abs=1e-8)
    history = result.history
    assert len(history.free_energy) == result.steps + 1
    assert history.evaluations[-1] == result.evaluations
    assert (np.diff(history.evaluations) > 0).all()
    assert history.free_energy[-1] == result.free_energy
    assert edft.minimize(problem, start=result).evaluations <= 3
    assert edft.minimize_all([problem])[0].free_energy == near(result.free_energy, abs=1e-9)


@pytest.mark.slow
def test_a_long_solve_gets_its_bands_before_it_has_converged(monkeypatch):
    whole = edft.minimize(crystal())
    monkeypatch.setattr(chunks, "LONGEST_CHUNK", 4)
    early = edft.minimize(crystal())
    assert early.free_energy == near(whole.free_energy, abs=1e-9)
    assert early.evaluations < whole.evaluations


@pytest.mark.slow
def test_a_slow_method_gets_no_more_bands_than_it_needs():
    result = edft.minimize(crystal(), edft.Optax(optax.adam(1e-2)), tolerance=1e-4)
    assert result.converged
    assert result.orbitals.shape == edft.minimize(crystal()).orbitals.shape


@pytest.mark.slow
def test_a_result_with_another_count_serves_the_default_problem():
    problem, expected = crystal(), ample()
    with pytest.warns(edft.TooFewOrbitalsWarning):
        few = edft.minimize(crystal(bands=4))
    assert edft.minimize(problem, start=few).free_energy == near(expected.free_energy, abs=1e-8)
    assert plot.density(problem, expected).has_data()
    assert problem.replace(orbitals=expected.orbitals).shape == expected.orbitals.shape
    assert jax.eval_shape(edft.stability, problem, expected).shape == ()
    grown = edft.minimize(crystal(bands=16), start=few)
    assert grown.free_energy == near(expected.free_energy, abs=1e-8)
    with pytest.raises(ValueError, match="does not match"):
        edft.minimize(crystal(bands=4), start=expected)


@pytest.mark.slow
def test_a_count_that_cannot_grow_is_not_converged(monkeypatch, tmp_path):
    problem = crystal()

    def solve(temperature):
        return edft.minimize(problem.replace(temperature=temperature))

    assert jax.jit(solve)(0.01).status == edft.Status.TOO_FEW_ORBITALS
    with pytest.warns(edft.ConvergenceWarning, match="pass more bands"):
        assert np.isnan(jax.grad(lambda T: solve(T).free_energy)(0.01))

    def require_memory(self, asked, method):
        if asked.shape != problem.shape:
            raise MemoryError

    monkeypatch.setattr(Placement, "require_memory", require_memory)
    with pytest.warns(edft.ConvergenceWarning, match="pass more bands"):
        result = edft.minimize(problem, checkpoint=tmp_path / "state")
    assert result.status == edft.load(tmp_path / "state").status == edft.Status.TOO_FEW_ORBITALS


@pytest.mark.slow
def test_the_calculator_keeps_the_added_bands():
    settings = {"cutoff": 54, "temperature": 0.27, "symmetry": False} | CORNER
    atoms, counts = sodium(), []
    atoms.calc = EnsembleDFT(**settings)
    for move, stretch in (0, 1), (0.02, 1), (0, 1.002):
        atoms.translate(move)
        atoms.set_cell(stretch * atoms.cell)
        expected = EnsembleDFT(bands=16, **settings).get_potential_energy(atoms.copy())
        assert atoms.get_potential_energy() == near(expected, abs=1e-5)
        counts.append(atoms.calc.result.evaluations)
    assert max(counts[1:]) < counts[0] / 2
