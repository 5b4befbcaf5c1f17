import jax
import numpy as np
import pytest
from ase.build import bulk

import edft_jax as edft
from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal import build
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.observables.observable import Geometry
from edft_jax.systems.crystal.observables.occupation_matrices import _in_whole_multiplets
from edft_jax.systems.crystal.terms import TERMS
from edft_jax.systems.crystal.terms.ewald import Ewald, ewald_split
from edft_jax.systems.crystal.terms.term import Term
from tests.models import difference, near
from tests.systems.crystal.cases import SMALL, pair


@pytree
class Contact(Term):
    """It reads the positions, the density, and what another term measures."""

    name = "contact"

    def tabulate(self, geometry):
        return jax.numpy.sum((geometry.positions[1] - geometry.positions[0]) ** 2) / 100

    def energy(self, table, seen):
        repulsion = seen.voxel_volume * (seen.density**2).sum()
        return table * (repulsion + seen.expectations["kinetic"] / 100)


@pytree
class Twin(Contact):
    name = "hartree"


def deformed(energy, move, strain, t):
    stretch = np.eye(3) + t * strain
    return energy.at(energy.cell @ stretch, (energy.positions + t * move) @ stretch)


def test_each_term_has_the_slope_that_differences_give():
    problem = edft.crystal(pair(), **SMALL)
    energy, state = problem.energy, (problem.orbitals, problem.occupations)
    rng = np.random.default_rng(1)
    move, strain = rng.normal(size=(2, 3)), rng.normal(size=(3, 3))

    def along(t, move=move, strain=strain):
        return deformed(energy, move, strain, t).terms(*state)

    values, slopes = jax.jit(lambda t: jax.jvp(along, (t,), (1.0,)))(0.0)
    assert list(values) == ["ewald", "hartree", "kinetic", "local", "nonlocal", "xc"]
    assert sum(values.values()) == near(jax.jit(energy.__call__)(*state), abs=1e-12)
    for name, expected in difference(along, 0.0, 1e-4).items():
        assert slopes[name] == near(expected, abs=1e-8), name
    forces, stress = energy.forces_and_stress(*state)
    move -= move.mean(0)  # The forces lack the grid's pull on all the atoms together.
    by_moving = sum(difference(lambda t: along(t, move, 0), 0.0, 1e-4).values())
    assert by_moving == near(-np.sum(forces * move), abs=1e-8)
    by_straining = sum(difference(lambda t: along(t, 0), 0.0, 1e-4).values())
    assert by_straining == near(np.linalg.det(energy.cell) * np.sum(stress * strain), abs=1e-7)


def test_the_kinetic_and_hartree_terms_of_one_standing_wave():
    energy = edft.crystal(pair(), **SMALL).energy
    X = np.zeros((*energy.rows, 1))
    X[0, 1] = 1
    G2 = np.sum(energy.basis.wave_vectors(energy.cell)[0, 1] ** 2)
    found = energy.terms(X, np.ones((1, 1)))
    assert found["kinetic"] == near(G2)
    # Two electrons in cos + sin have the density (2/Ω)(1 + sin 2G·r).
    assert found["hartree"] == near(np.pi / G2 / np.linalg.det(energy.cell))


@pytest.fixture
def add_term(monkeypatch):
    return lambda term: monkeypatch.setattr(build, "TERMS", (*TERMS, term))


def test_a_term_must_say_that_it_keeps_the_symmetry(add_term):
    def symmetry():
        keywords = SMALL | {"kpts": (2, 2, 2)}
        return assemble(bulk("Si"), **keywords).energy.symmetry

    assert symmetry() is not None
    add_term(Contact)
    assert symmetry() is None


def test_two_terms_cannot_have_one_name(add_term):
    add_term(Twin)
    with pytest.raises(TypeError, match="one name"):
        edft.crystal(pair(), **SMALL)


@pytest.mark.slow
def test_a_listed_term_joins_the_solve_the_forces_and_the_breakdown(add_term):
    plain = edft.minimize(edft.crystal(pair(), **SMALL))
    add_term(Contact)
    problem = edft.crystal(pair(), **SMALL)
    result = edft.minimize(problem, tolerance=1e-9)
    found, forces, _ = problem.energy.terms_forces_and_stress(result.orbitals, result.occupations)
    assert 0.01 < found["contact"] < result.free_energy - plain.free_energy

    def minimum(t):
        energy = deformed(problem.energy, np.eye(2, 3), 0, t)
        return edft.minimize(problem.replace(energy=energy), tolerance=1e-9).free_energy

    assert difference(minimum, 0.0, 1e-3) == near(-np.trace(forces), abs=1e-7)


@pytest.mark.parametrize("change", [np.eye(3), [[1, 0, 0], [7, 1, 0], [-3, 5, -1]]])
def test_ewald_gives_the_madelung_constant_of_rock_salt_in_any_cell(change):
    cell, positions = change @ (1 - np.eye(3)), np.array([[0.0, 0, 0], [21, 0, -8]])
    ewald = Ewald(np.array([1.0, -1]), *ewald_split(cell))
    energy = jax.jit(lambda cell: ewald.tabulate(Geometry(None, cell, positions)))(cell)
    assert energy == pytest.approx(-1.747564594633, abs=1e-11)


def test_starting_eigenvalues_split_no_degenerate_set_if_a_close_one_is_alone():
    held = np.array([[1, 1, 3, 3, 3.4], [1, 1, 3, 3.4, 3.4], [1, 1, 3, 3, 9], [1, 1, 3, 3, 3]]) / 10
    wanted = jax.jit(_in_whole_multiplets)(np.array([-1, -1, 1, -1, -1]), held)
    assert wanted.argmax(-1).tolist() == [4, 2, 2, 2]
