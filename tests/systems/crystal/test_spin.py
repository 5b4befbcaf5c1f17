"""A structure that says nothing of moments gets them if they lower its energy."""

import ase
import jax
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.solve.minimize import checked_request
from edft_jax.systems.crystal.start import stoner as stoner_module
from tests.models import count_compilations, near
from tests.systems.crystal.cases import SMALL, pair
from tests.systems.crystal.upf_files import DEBIAN, needs_debian

slow = pytest.mark.slow
ATOM = {"cutoff": 4.0, "xc": "lda", "temperature": 0.001, "bands": 3}
CHAIN = ATOM | {"kpts": (1, 1, 4), "bands": 4}


def hydrogen(moments=None):
    return ase.Atoms("H", cell=[5, 5, 5], pbc=True, magmoms=moments)


def chain(spacing, moments=None):
    """The space group exchanges its two atoms, and antiferromagnetic order does not."""
    places = [[0, 0, 0], [0, 0, spacing]]
    return ase.Atoms("H2", places, cell=[4.7, 4.7, 2 * spacing], pbc=True, magmoms=moments)


def solved(atoms, **settings):
    problem = edft.crystal(atoms, **settings)
    return problem, edft.minimize(problem)


def product(atoms, **settings):
    atoms.set_initial_magnetic_moments(None)
    problem = edft.crystal(atoms, **settings)
    result = checked_request(problem, None, 1e-4, 100, None).run(False, None)
    return problem.energy.layout.stoner.products(
        problem.energy, problem.temperature, result
    ).largest()


def test_screening_a_metal_compiles_nothing_and_changes_nothing():
    zeros = pair()
    zeros.set_initial_magnetic_moments([0, 0])
    _, expected = solved(zeros, **SMALL)
    with count_compilations() as compiled:
        _, found = solved(pair(), **SMALL)
    assert not compiled
    assert (found.free_energy, found.evaluations) == (expected.free_energy, expected.evaluations)


def test_a_degenerate_level_of_a_coarse_mesh_is_no_instability():
    assert product(pair(), **SMALL | {"temperature": 0, "charge": 1}) < 0.3


@slow
def test_an_atom_polarises_and_its_problem_takes_that_result(tmp_path):
    (given, expected), (_, zero) = (solved(hydrogen([m]), **ATOM) for m in (1, 0))
    problem = edft.crystal(hydrogen(), **ATOM)
    result = edft.minimize(problem, checkpoint=tmp_path / "state")
    assert zero.orbitals.ndim == 3
    assert result.converged
    assert result.free_energy == near(expected.free_energy, abs=1e-9)
    assert result.free_energy < zero.free_energy - 0.02

    problem = edft.crystal(hydrogen(), **ATOM)  # As in another process.
    X, f = result.orbitals, result.occupations
    assert problem.energy.magnetization(f) == near(1)
    assert problem.free_energy(X, f) == near(result.free_energy)
    assert problem.density(X, f).shape[0] == 2
    stress = given.energy.forces_and_stress(expected.orbitals, expected.occupations)[1]
    assert np.asarray(problem.energy.forces_and_stress(X, f)[1]) == near(stress, abs=1e-8)
    assert result.levels.shape == f.shape
    assert edft.minimize(problem, checkpoint=tmp_path / "state").evaluations <= 3
    assert edft.minimize(problem.replace(orbitals=X, occupations=f)).orbitals.shape == X.shape


@slow
def test_under_a_transformation_an_unstable_state_is_not_converged():
    def status(temperature):
        return edft.minimize(edft.crystal(hydrogen(), **ATOM | {"temperature": temperature})).status

    # Heat destroys the moment.
    assert list(map(jax.jit(status), (0.001, 0.1))) == [edft.Status.MAY_POLARISE, 0]


@slow
def test_a_stretched_chain_orders_antiferromagnetically_and_stays_so_in_a_calculator():
    _, expected = solved(chain(2.2, [1, -1]), **CHAIN)
    atoms = chain(2.2)
    atoms.calc = EnsembleDFT(**CHAIN | {"cutoff": 4 * Hartree, "temperature": 0.001 * Hartree})
    found = atoms.get_potential_energy(force_consistent=True) / Hartree
    assert found == near(expected.free_energy, abs=1e-8)
    first = atoms.calc.result.evaluations
    atoms.set_cell(atoms.cell * [1, 1, 1.002], scale_atoms=True)
    assert np.prod(atoms.get_magnetic_moments()) < -0.2
    assert atoms.calc.result.evaluations < first / 2
    atoms.set_initial_magnetic_moments([0, 0])
    assert atoms.get_potential_energy(force_consistent=True) / Hartree > found + 1e-3


@slow
def test_a_search_that_is_stopped_again_and_again_still_tries_every_order(tmp_path):
    problem, expected = solved(chain(2.2), **CHAIN)
    with pytest.warns(edft.ConvergenceWarning, match="may be unstable"):
        edft.minimize(jax.device_get(problem))
    with pytest.warns(edft.ConvergenceWarning, match="step limit"):
        results = [
            edft.minimize(problem, checkpoint=tmp_path / "a", max_steps=6) for _ in range(15)
        ]
    first = next(result for result in results if result.converged)
    assert first.free_energy == near(expected.free_energy, abs=1e-8)
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


@slow
def test_a_trial_that_finds_no_moment_leaves_the_first_result_and_is_not_repeated(monkeypatch):
    _, expected = solved(pair(), **SMALL)
    monkeypatch.setattr(stoner_module, "THRESHOLD", 0.01)
    problem, result = solved(pair(), **SMALL)
    assert (result.converged, result.orbitals.shape) == (True, problem.shape)
    assert result.free_energy == expected.free_energy
    assert result.evaluations > expected.evaluations == edft.minimize(problem).evaluations


@slow
@needs_debian
def test_the_product_tells_ultrasoft_nickel_from_copper():
    def of(symbol, file):
        settings = {"kpts": (6, 6, 6), "temperature": 0.005, "smearing": "gaussian"}
        return product(bulk(symbol), cutoff=12.0, pseudopotential=DEBIAN / file, **settings)

    assert of("Cu", "Cu.pz-d-rrkjus.UPF") < 0.5 < 1 < of("Ni", "Ni.pz-nd-rrkjus.UPF")
