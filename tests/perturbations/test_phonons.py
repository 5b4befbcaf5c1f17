"""Hessian-vector products against differences of the forces, and phonons against ph.x."""

import functools

import ase.build
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.support.platform import variant
from tests.models import near
from tests.systems.crystal.cases import SMALL_IN_EV, pair
from tests.systems.crystal.upf_files import DEBIAN, needs_debian

STEP = 2e-3
THZ = 33.35641  # In cm⁻¹.


def solved(atoms, cutoff, **keywords):
    problem = edft.crystal(atoms, cutoff, **keywords)
    return edft.GroundState(problem, edft.minimize(problem, tolerance=1e-8))


def slope_of_forces(atoms, move, cutoff, **keywords):
    forward, backward = (
        solved(atoms, cutoff, positions=atoms.positions / Bohr + h * move, **keywords).forces
        for h in (STEP, -STEP)
    )
    return (forward - backward) / (2 * STEP)


def frequencies(phonon, *points, **options):
    phonon.run_qpoints(points, **options)
    return THZ * phonon.qpoints.frequencies


def magnet():
    atoms = ase.build.bulk("NiO", "rocksalt", 4.2)
    atoms.set_initial_magnetic_moments([2, 0])
    return atoms


def canted():
    atoms = Atoms("H2", [(0, 0, 0), (1.1, 1.1, 1.0)], cell=[2.2, 2.2, 2.4], pbc=True)
    atoms.set_initial_magnetic_moments([(0, 0, 1), (0, 0.3, -1)])
    return atoms


def electrode():
    atoms = ase.build.fcc100("Al", (1, 1, 2), vacuum=5)
    atoms.translate([0, 0, 0.3])
    return atoms


def off_the_grid():
    atoms = ase.build.bulk("Si")
    atoms.translate([0.11, 0.07, 0.05])
    return atoms


SILICON, MESH = ase.build.bulk("Si"), {"kpts": (2, 2, 2)}
PLAIN = {"kpts": (2, 1, 1), "bands": 4, "symmetry": False}
FILES = {"Ni": DEBIAN / "Ni.pz-nd-rrkjus.UPF", "O": DEBIAN / "O.pz-kjpaw.UPF"}
verify = functools.partial(pytest.param, marks=pytest.mark.verify)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "cutoff", "keywords"),
    [
        pytest.param(
            magnet(),
            9,
            MESH | {"pseudopotential": FILES, "hubbard": {"Ni": 0.15}, "temperature": 0.02},
            marks=[needs_debian, pytest.mark.verify],
            id="ultrasoft, PAW, spin and U",
        ),
        verify(
            off_the_grid(), 5, PLAIN | {"xc": "r2scan", "dispersion": "d3bj"}, id="r2SCAN and D3"
        ),
        verify(off_the_grid(), 4, PLAIN | {"xc": "rvv10"}, id="rVV10"),
        verify(off_the_grid(), 4, PLAIN | {"xc": "hse06"}, id="hybrid"),
        verify(canted(), 5, MESH | {"xc": "lda", "temperature": 0.01}, id="spinors"),
        verify(
            ase.build.bulk("Be"),
            6,
            {
                "kpts": (3, 3, 2),
                "pseudopotential": "gth-pade-q2",
                "smearing": "cold",
                "temperature": 0.03,
            },
            id="cold smearing",
        ),
        verify(
            electrode(),
            4,
            {"kpts": (3, 3, 1), "xc": "lda", "temperature": 0.02, "fermi_level": -0.14},
            id="electrode",
        ),
    ],
)
def test_products_are_the_slopes_of_the_forces(atoms, cutoff, keywords):
    """The move keeps some of the symmetry, so the differences share the grid."""
    state, move = solved(atoms, cutoff, **keywords), np.zeros((len(atoms), 3))
    move[1, 2] = 1
    product = edft.hessian_products(state, move)
    grid = {"fft_grid": state.problem.energy.basis.grid}
    assert abs(product).max() > 1e-3
    assert product == near(-slope_of_forces(atoms, move, cutoff, **keywords | grid), abs=2e-5)


@pytest.mark.slow
def test_a_grid_point_on_a_bare_nucleus_adds_no_spike():
    """It took a fifth off this force constant."""
    keywords, move = {"kpts": (1, 1, 1), "bands": 4, "symmetry": False}, np.eye(2, 3) * [1, 0, 0]
    product = edft.hessian_products(solved(SILICON, 12, **keywords), move)
    assert 10 * product == near(-slope_of_forces(SILICON, 10 * move, 12, **keywords), abs=2e-3)


@pytest.mark.slow
@needs_debian
def test_a_metals_phonons_are_those_of_ph_x():
    """The reference is from ph.x 7.5, at L."""
    keywords = {"smearing": "gaussian", "temperature": 0.01, "kpts": (6, 6, 6)}
    state = solved(ase.build.bulk("Al"), 7, pseudopotential=DEBIAN / "Al.pz-vbc.UPF", **keywords)
    gamma, edge = frequencies(edft.phonons(state, (2, 1, 1)), (0, 0, 0), (0.5, 0, 0))
    assert gamma == near([0, 0, 0], abs=0.01)
    assert edge == near([121.69, 121.69, 331.82], abs=0.3)


@pytest.mark.slow
@pytest.mark.verify
def test_any_supercell_gives_the_same_phonon_where_it_fits():
    atoms = ase.build.bulk("Si")
    atoms.set_masses([30, 30])
    state = solved(atoms, 5, kpts=(4, 4, 4), xc="lda")
    cubic = edft.phonons(state, [[-1, 1, 1], [1, -1, 1], [1, 1, -1]], splitting=False)
    skewed = edft.phonons(state, [[1, 0, 0], [0, 1, 0], [1, 0, 2]], splitting=False)
    assert cubic.masses.tolist() == [30, 30]
    at_x = frequencies(edft.phonons(state), (0.5, 0, 0.5))
    assert frequencies(cubic, (0.5, 0, 0.5)) == near(at_x, abs=0.5)
    assert frequencies(skewed, (0, 0, 0)) == near(frequencies(cubic, (0, 0, 0)), abs=0.5)


@pytest.mark.slow
@pytest.mark.verify
def test_a_gap_may_close_at_the_points_that_a_supercell_adds():
    """Three points miss this chain's Fermi level, and four lie on it."""
    atoms = Atoms("H", cell=[1.0, 4, 4], pbc=True, magmoms=[0])
    keywords = {"xc": "lda", "smearing": "gaussian", "temperature": 0.01}
    coarse, fine = (
        edft.phonons(solved(atoms, 5, kpts=(n, 1, 1), **keywords), (2, 1, 1)).force_constants
        for n in (3, 4)
    )
    assert coarse == near(fine, rel=1e-3, abs=1e-3)


@pytest.fixture(scope="module")
def moved_pair():
    """The calculator keeps its problem, and moves the atoms in it."""
    atoms = pair()
    atoms.calc = EnsembleDFT(**SMALL_IN_EV)
    atoms.get_forces()
    atoms.rattle(0.02, seed=3)
    atoms.get_forces()
    atoms.set_masses([26, 28])
    atoms.get_forces()
    return atoms, atoms.calc.state


@pytest.mark.slow
def test_force_constants_belong_to_the_calculators_last_atoms(moved_pair):
    atoms, state = moved_pair
    phonon, move = edft.phonons(state, (1, 1, 1)), np.array([[0.3, -0.5, 0.2], [-0.3, 0.5, -0.2]])
    assert phonon.unitcell.positions == near(atoms.positions, abs=1e-6)
    assert phonon.masses.tolist() == [26, 28]
    forces = []
    for h in 1e-3, -1e-3:
        moved = atoms.copy()
        moved.positions += h * move
        moved.calc = EnsembleDFT(**SMALL_IN_EV, tolerance=1e-7)
        forces.append(moved.get_forces())
    product = np.einsum("abij,bj->ai", phonon.force_constants, move)
    assert product == near((forces[1] - forces[0]) / 2e-3, abs=2e-3)


@pytest.mark.slow
@pytest.mark.verify
def test_an_accelerator_takes_several_displacements_at_once(moved_pair):
    moves = np.random.default_rng(0).normal(size=(7, 2, 3))
    with variant("gpu"):
        together = edft.hessian_products(moved_pair[1], moves)
    assert together == near(edft.hessian_products(moved_pair[1], moves), abs=1e-5)


def test_what_has_no_response_is_refused_by_name(moved_pair):
    _, state = moved_pair
    with pytest.warns(edft.ConvergenceWarning):
        unfinished = edft.GroundState(state.problem, edft.minimize(state.problem, max_steps=1))
    charged = state.problem.replace(electrons=5.5)
    metal = edft.GroundState(charged, edft.minimize(charged))
    for call, error, words in [
        (lambda: edft.phonons(state.result), TypeError, "pass a GroundState"),
        (lambda: edft.phonons(unfinished), ValueError, "converged state"),
        (lambda: edft.phonons(state, (2, 2)), (TypeError, ValueError), "supercell"),
        (lambda: edft.phonons(state, np.eye(3) / 2), ValueError, "whole numbers"),
        (lambda: edft.phonons(state, (40, 40, 40)), MemoryError, "memory"),
        (lambda: edft.hessian_products(state, np.ones((3, 3))), ValueError, r"end in \(2, 3\)"),
        (lambda: edft.phonons(state, splitting="no"), TypeError, "splitting is a str"),
        (lambda: edft.phonons(metal, splitting=True), ValueError, "needs an insulator"),
        (lambda: edft.dielectric(metal), ValueError, "needs an insulator"),
    ]:
        with pytest.raises(error, match=words):
            call()
