from collections import Counter

import jax
import numpy as np
import pytest
from ase.build import bulk

import edft_jax as edft
from edft_jax.problem.problem import padded
from edft_jax.systems.crystal.basis.capacity import Capacity, choose_capacity
from edft_jax.systems.crystal.model.spin import Spin
from tests.models import assert_feasible, count_compilations, near

SETTINGS = {"cutoff": 3.0, "xc": "lda", "temperature": 0.02, "fft_grid": (16, 16, 16)}


def cube(a, kpts):
    atoms = bulk("Al", a=a, cubic=True)
    atoms.positions[1, 0] += 0.1
    return edft.crystal(atoms, kpts=kpts, **SETTINGS)


@pytest.mark.slow
@pytest.mark.parametrize("kpts", [(1, 1, 1), (2, 2, 1)])
def test_cells_on_one_grid_share_programs_and_keep_their_own_shapes_and_answers(kpts):
    def solve(a):
        problem = cube(a, kpts)
        result = edft.minimize(problem, tolerance=1e-9)
        return (
            problem,
            result,
            problem.energy.forces_and_stress(result.orbitals, result.occupations),
        )

    problem, result, (forces, stress) = solve(4.4)
    with count_compilations() as compiled:
        others = [solve(a) for a in (4.2, 4.6, 4.8)]
    assert not compiled
    for other, found, _ in others:
        assert found.orbitals.shape == other.shape == other.orbitals.shape
        assert_feasible(other, found)
    # The rows, the bands and the long waves all changed on the way.
    sizes = [(*p.shape[1:], len(p.preconditioner.waves)) for p, *_ in others]
    assert np.ptp(sizes, 0).all()

    assert np.greater(padded(problem).shape[1:], problem.shape[1:]).all()

    @jax.jit
    def unpadded(problem):
        result = edft.minimize(problem, tolerance=1e-9, max_steps=200)
        return result, problem.energy.forces_and_stress(result.orbitals, result.occupations)

    plain, expected = unpadded(problem)
    assert result.free_energy == near(plain.free_energy, abs=1e-12)
    assert result.occupations == near(plain.occupations, abs=1e-7)
    assert forces == near(expected[0], abs=1e-8)
    assert stress == near(expected[1], abs=1e-9)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_spare_bands_hold_no_charge_whatever_the_start():
    problem = cube(4.4, (1, 1, 1))
    charged = problem.replace(electrons=20)
    for max_steps in 0, 3000:
        result = edft.minimize(charged, start=edft.minimize(problem), max_steps=max_steps)
        assert_feasible(charged, result)
        assert result.free_energy == near(
            jax.jit(charged.free_energy)(result.orbitals, result.occupations), abs=1e-10
        )


def test_a_scan_over_meshes_gets_room_until_that_has_cost_as_much_as_compiling():
    solves = Counter()

    def capacity(kpoints):
        needed = Capacity(kpoints, 400, 9, (9,) * 3, (20,) * 3, (7,) * 3, 0, 0, (0,) * 3)
        solves[chosen := choose_capacity(needed, needed, Spin.NONE, solves)] += 1
        return chosen.kpoints

    assert [capacity(k) for k in (16, 30, 48, 72, 104, 16, 2)] == [16, 120, 120, 120, 120, 16, 2]
    assert [capacity(48) for _ in range(100)][-1] == 48


def test_an_entropy_with_long_tails_gets_no_spare_bands():
    problem = cube(4.4, (1, 1, 1))
    assert padded(problem).shape[-1] > problem.shape[-1]
    heavy = problem.replace(entropy=lambda f: (f * (1 - f)) ** 0.5)
    assert padded(heavy).shape[-1] == problem.shape[-1]


def test_occupations_of_the_wrong_shape_are_not_padded():
    problem = cube(4.4, (1, 1, 1))
    with pytest.raises(TypeError, match="f has shape"):
        problem.density(problem.orbitals, problem.occupations[:, :3])
