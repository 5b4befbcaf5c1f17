"""Hybrid functionals. The energies from pw.x are version 7.5's."""

import ase
import jax
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr
from pyscf.dft import libxc

import edft_jax as edft
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.properties.fields import orbital_on_grid
from edft_jax.systems.xc.functional import find_functional
from edft_jax.systems.xc.hybrids import short_range_exchange
from tests.models import within
from tests.systems.crystal.upf_files import DEBIAN, needs_debian

slow = pytest.mark.slow
SILICON = {"cutoff": 4.0, "kpts": (2, 2, 2), "xc": "hse06", "bands": 4}


def solved(atoms, **settings):
    result = edft.minimize(problem := edft.crystal(atoms, **settings))
    assert result.converged
    assert result.evaluations <= 12
    return edft.GroundState(problem, result)


def points(largest_s):
    rng = np.random.default_rng(0)
    n, direction = 10 ** rng.uniform(-3, 0.5, (2, 20)), rng.normal(size=(2, 3, 20))
    size = rng.uniform(0, largest_s, (2, 20)) * 2 * (6 * np.pi**2 * n) ** (1 / 3) * n
    return n, direction * (size / np.linalg.norm(direction, axis=1))[:, None]


@pytest.mark.parametrize(("ours", "theirs"), [("pbe0", "PBE0"), ("b3lyp", "B3LYP5")])
def test_the_semilocal_part_is_that_of_libxc(ours, theirs):
    n, gradient = points(4)
    expected = libxc.eval_xc(theirs, np.concatenate([n[:, None], gradient], 1), spin=1)[0] * n.sum(
        0
    )
    assert find_functional(ours)(n, gradient) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("screening", [0.02, 0.106, 0.3])
def test_short_range_exchange_is_that_of_libxc(screening):
    """Above s = 1, libxc damps the gradient in another way than pw.x does."""
    n, gradient = points(1)
    rho, sigma = np.concatenate([n[:, None], gradient], 1), np.sum(gradient**2, 1)[[0, 0, 1]]
    expected = libxc.eval_xc("GGA_X_WPBEH", rho, spin=1, omega=screening)[0] * n.sum(0)
    assert short_range_exchange(screening, n, sigma) == pytest.approx(expected, rel=2e-5)


def test_the_energy_is_the_sum_over_pairs_with_madelungs_constant_at_the_origin():
    side, settings = 6.0, {"kpts": (1, 1, 1), "xc": "hf", "exact_exchange": {"extrapolate": False}}
    atoms = ase.Atoms("He2", [[0, 0, 0], [1, 0.3, 0.2]], cell=[side * Bohr] * 3, pbc=True)
    energy = assemble(atoms, 8.0, bands=3, **settings).energy
    used, f = energy.basis.used[0], np.array([1, 0.7, 0.3])
    X = np.linalg.qr(np.random.default_rng(0).normal(size=(len(used), 3)) * used[:, None])[0]
    psi = np.stack([orbital_on_grid(energy, own, 0) for own in X.T])
    rho = side**3 * np.fft.fftn(psi[:, None] * psi, axes=(2, 3, 4), norm="forward")
    axes = (2 * np.pi * np.fft.fftfreq(n, side / n) for n in energy.basis.grid)
    G2 = sum(own**2 for own in np.ix_(*axes))
    v = np.where(G2 > 0, 4 * np.pi / side**3 / np.where(G2 > 0, G2, 1), 2.8372975 / side)
    expected = -f @ np.sum(v * abs(rho) ** 2, (2, 3, 4)) @ f
    assert energy.terms(X[None], f[None])["exact exchange"] == within(expected, 2e-6)


@pytest.mark.parametrize("qpts", [(4, 4, 4), (2, 2, 2), (1, 2, 4)])
def test_each_point_meets_its_whole_q_mesh_in_few_pairs(qpts):
    exchange = {"qpts": qpts, "extrapolate": False}
    energy = assemble(bulk("Si"), **SILICON | {"kpts": (4, 4, 4)}, exact_exchange=exchange).energy
    pairs = energy.exchange.sampling.pairs
    assert np.bincount(pairs.moves.targets, pairs.counts * pairs.shares) == within(
        np.ones(8), 1e-12
    )
    assert len(pairs.counts) < 8 * np.prod(qpts) / (3 if qpts == (4, 4, 4) else 1)
    between = energy.layout.meshes.sampling(np.array([[0.13, 0.02, 0.3]])).pairs
    assert between.counts @ between.shares == within(1, 1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"xc": "pbe", "exact_exchange": {"fraction": 0.3}}, "needs a hybrid"),
        ({"xc": "pbe0", "exact_exchange": {"screening": 0.1}}, "pbe0 has no screening"),
        ({"exact_exchange": {"fraction": 25}}, "from 0 to 1"),
        ({"exact_exchange": {"qpts": (3, 1, 1)}}, "must divide the k-mesh"),
        ({"exact_exchange": {"cutoff": 1.0}}, "below that of the orbitals"),
        ({"exact_exchange": {"nqx": 2}}, "any of fraction"),
        ({"smearing": "tetrahedra", "bands": None}, "not offered with tetrahedra"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ValueError, match=message):
        assemble(bulk("Si"), **SILICON | keywords)


@slow
def test_symmetry_changes_nothing_and_bands_pass_through_the_mesh():
    reduced, whole = (solved(bulk("Si"), **SILICON, symmetry=own) for own in (True, False))
    assert reduced.free_energy == within(whole.free_energy, 1e-7)
    assert reduced.stress == within(whole.stress, 1e-7)
    levels, k = reduced.levels(7), reduced.kpoints[:2]
    found = reduced.bands([*k, k[1] + [1e-4, 2e-4, 0], [0.2, 0.2, 0]], 7)
    assert found[:3] == within(levels[[0, 1, 1]], 4e-5)
    assert found[3, 2] == within(found[3, 3], 1e-5)  # A degenerate pair between Γ and X.
    assert levels[0, 3] > found[3, 3] > levels[:, 3].min()


@slow
def test_a_polarised_metal_has_the_derivatives_of_its_minimum():
    atoms = ase.Atoms(
        "H2", [[0, 0, 0], [0.2, 0.1, 1.3]], cell=[2.4, 2.4, 3], pbc=True, magmoms=[0.5, 0.3]
    )
    settings = {
        "kpts": (2, 1, 1),
        "xc": "pbe0",
        "temperature": 0.03,
        "magnetization": 0.6,
        "bands": 5,
    }
    move = np.random.default_rng(0).normal(size=(5, 3)) * [[0.1], [0.1], [0.1], [1], [1]]

    def problem(t):
        stretch, exchange = np.eye(3) + t * move[:3], {"fraction": 0.25 + t}
        geometry = {
            "cell": atoms.cell / Bohr @ stretch,
            "positions": (atoms.positions / Bohr + t * move[3:]) @ stretch,
        }
        return edft.crystal(
            atoms, 4.0, **settings, **geometry, exact_exchange=exchange, symmetry=False
        )

    state = edft.GroundState(own := problem(0.0), edft.minimize(own))
    ahead, behind = (float(edft.minimize(problem(t)).free_energy) for t in (1e-3, -1e-3))
    slope = jax.grad(lambda t: edft.minimize(problem(t)).free_energy)(0.0)
    assert slope == within((ahead - behind) / 2e-3, 2e-6)
    assert abs(state.forces).max() > 1e-3


@slow
@needs_debian
def test_water_with_paw_matches_pw_x():
    sites = [(0, 0, 0), (0.16, 0.125, 0), (-0.16, 0.125, 0.01)]
    atoms = ase.Atoms("OH2", scaled_positions=sites, cell=[9 * Bohr] * 3, pbc=True)
    files = {symbol: DEBIAN / f"{symbol}.pbe-kjpaw.UPF" for symbol in "OH"}
    settings = {"density_cutoff": 60, "fft_grid": (32, 32, 32), "kpts": (1, 1, 1), "bands": 4}
    state = solved(atoms, cutoff=10, xc="pbe0", pseudopotential=files, **settings)
    assert state.free_energy == within(-20.6824592, 1e-5)
    assert state.forces[1, 0] == within(-0.004355, 5e-5)  # From differences of pw.x's energy.


@slow
def test_spinors_have_the_exchange_of_their_collinear_state():
    def energy(moments):
        atoms = ase.Atoms("H2", [[0, 0, 0], [0, 0, 2]], cell=[3, 3, 4], pbc=True, magmoms=moments)
        return solved(atoms, cutoff=3.0, kpts=(3, 3, 1), xc="b3lyp", temperature=0.003).free_energy

    assert energy([[0.6, 0, 0.8], [-0.6, 0, -0.8]]) == within(energy([1, -1]), 1e-7)


@slow
def test_a_stretched_bond_finds_its_moments():
    atoms = ase.Atoms("H2", [[0, 0, 0], [2, 0, 0]], cell=[6, 4, 4], pbc=True)
    problem = edft.crystal(atoms, 4.0, kpts=(1, 1, 1), xc="pbe0")
    state = edft.GroundState(problem, edft.minimize(problem))
    assert state.free_energy == within(-0.97090, 1e-5)
    assert np.prod(state.magnetic_moments) < -0.25


def test_stability_is_refused_where_k_points_are_left_out():
    with pytest.raises(ValueError, match="every k-point"):
        assemble(bulk("Si"), **SILICON).energy.require_whole_hessian()
    assemble(bulk("Si"), **SILICON, symmetry=False).energy.require_whole_hessian()


@slow
def test_an_open_shell_turns_to_its_lowest_orientation():
    atoms = ase.Atoms("Si", cell=[5, 5.2, 5.4], pbc=True, magmoms=[2])
    result = edft.minimize(edft.crystal(atoms, 4.0, kpts=(1, 1, 1), xc="hf", bands=6))
    assert result.converged
    assert result.free_energy == within(-3.6314414, 1e-6)
