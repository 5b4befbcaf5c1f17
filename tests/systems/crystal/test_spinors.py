"""Non-collinear moments and spin-orbit coupling."""

import ase
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from scipy.spatial.transform import Rotation

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.support.units import EV
from edft_jax.systems.crystal.basis.spinors import spinor_harmonics
from edft_jax.systems.crystal.basis.transforms import density, hartley
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.model.spin import PAULI, spinor_rotation
from edft_jax.systems.crystal.properties.fields import orbital_on_grid
from edft_jax.systems.crystal.properties.unfolding import UnfoldedStates
from edft_jax.systems.crystal.pseudopotentials.library import find_pseudopotential
from edft_jax.systems.crystal.terms.xc import signed_energy
from edft_jax.systems.xc.functional import find_functional
from tests.models import within
from tests.systems.crystal.upf_files import DEBIAN, needs_debian, upf_text

slow = pytest.mark.slow
TURN = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
HYDROGEN = {"cutoff": 4.0, "xc": "pbe", "temperature": 0.005, "kpts": (2, 2, 1)}


def triangle(turn=TURN):
    """Stretched hydrogen on a triangular lattice, whose moments settle at 120°."""
    angles, cell = 2 * np.pi / 3 * np.arange(3), [5.0, 5.0, 3.5, 90, 90, 120]
    moments = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) @ turn
    sites = [(0, 0, 0), (1 / 3, 2 / 3, 0), (2 / 3, 1 / 3, 0)]
    return ase.Atoms("H3", scaled_positions=sites, cell=cell, pbc=True, magmoms=moments)


def dimer(moments):
    return ase.Atoms(
        "H2", [[0, 0, 0], [0.1, 0, 2.2]], cell=[3.2, 3.2, 5], pbc=True, magmoms=moments
    )


def solved(atoms, **settings):
    result = edft.minimize(problem := edft.crystal(atoms, **settings))
    assert result.converged
    return edft.GroundState(problem, result)


@pytest.mark.parametrize("turn", [TURN, -TURN, -np.eye(3)])
def test_a_spinor_turns_with_its_moment(turn):
    def moment(spinor):
        return (spinor.conj() @ PAULI[1:] @ spinor).real

    spinor = np.array([0.6, 0.48 + 0.64j])
    turned = spinor_rotation(turn) @ (spinor if np.linalg.det(turn) > 0 else spinor.conj())
    assert moment(turned) == within(turn @ moment(spinor), 1e-12)


def test_the_two_total_momenta_share_a_shell():
    U, radial = spinor_harmonics([2, 2, 0], [1.5, 2.5, 0.5])
    assert np.bincount(radial).tolist() == [4, 6, 2]
    lower, upper = U[:10, :4], U[10:20, 4:10]
    assert lower @ lower.conj().T + upper @ upper.conj().T == within(np.eye(10), 1e-12)


@pytest.mark.parametrize("by_products", [True, False])
def test_the_magnetization_is_that_of_the_spinors(by_products, monkeypatch):
    monkeypatch.setattr(hartley, "is_quicker", lambda *_: by_products)
    energy = assemble(dimer(TURN[:2]), 1.5, kpts=[[0.1, 0.2, 0.3]], symmetry=False).energy
    noise = np.random.default_rng(0).normal(size=(2, 1, *energy.rows, 4)).view(complex)
    A, B = noise * energy.basis.by_row(energy.basis.used)[..., None]
    a, b = (np.stack([orbital_on_grid(energy, own, 0) for own in X[0, 0].T]) for X in (A, B))
    volume = abs(np.linalg.det(energy.cell))
    for second, values in (None, a), (B, b):
        expected = volume * np.einsum("ns...,pst,nt...->p...", a.conj(), PAULI, values).real
        found = jax.jit(lambda *own: density.sum_of_products(*own))(A, second, energy.basis)
        assert found == within(expected, 1e-10)


@pytest.mark.parametrize("name", ["lda", "pbe", "blyp"])
def test_a_functional_of_a_turned_magnetization_is_the_collinear_one_even_at_its_nodes(name):
    rng, functional = np.random.default_rng(0), find_functional(name)
    n, m = np.full(5, 0.05), np.array([0.04, -0.02, 1e-4, -1e-9, 0])
    dn, dm = 0.03 * rng.normal(size=(2, 3, 5))

    def collinear(m, dm):
        spins = jnp.stack([n + m, n - m]) / 2, jnp.stack([dn + dm, dn - dm]) / 2
        return signed_energy(functional, *spins).sum()

    def turned(m, dm):
        fields = (
            jnp.concatenate([a[None], jnp.tensordot(TURN[0], b, 0)]) for a, b in ((n, m), (dn, dm))
        )
        return signed_energy(functional, *fields).sum()

    expected, found = (
        jax.jit(jax.value_and_grad(own, (0, 1)))(m, dm) for own in (collinear, turned)
    )
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert a == within(b, 1e-8)


@pytest.mark.parametrize(
    ("moment", "spin_orbit", "operations", "reversed_"),
    [
        ([0, 0, 2], True, 16, 8),
        ([2, 2, 2], True, 12, 6),
        ([1, 2, 3], True, 2, 0),
        ([1, 2, 3], False, 96, 48),
    ],
)
def test_the_magnetic_group_of_iron(moment, spin_orbit, operations, reversed_):
    atoms = bulk("Fe")
    atoms.arrays["initial_magmoms"] = np.array([moment], float)
    group = assemble(atoms, 4.0, kpts=(4, 4, 4), spin_orbit=spin_orbit).energy.symmetry
    assert (len(group.spins), np.sum(np.linalg.det(group.spins) < 0)) == (operations, reversed_)


def test_the_mesh_and_the_grid_do_not_depend_on_where_the_moments_point():
    def sampling(axis):
        atoms = bulk("Co")
        atoms.arrays["initial_magmoms"] = np.outer([1.6, 1.6], axis)
        energy = assemble(atoms, 5.0, kpts=(2, 2, 2), kshift=(0.5, 0.5, 0), spin_orbit=True).energy
        return energy.layout.kpoints.points.tolist(), energy.basis.grid

    assert sampling([0, 0, 1]) == sampling(TURN[0])


def test_gth_and_its_upf_file_split_a_shell_alike(tmp_path):
    (path := tmp_path / "Bi.upf").write_text(upf_text("Bi", "gth-soc-pade", spin_orbit=True))

    def operator(source, j):
        momenta, strengths, radials, js = find_pseudopotential("Bi", source, True).projectors(10)
        values = radials(jnp.array([0.5, 2.0, 4.0]))
        return values * (strengths * np.equal(momenta, 1) * np.equal(js, j)) @ values.T

    for j in 0.5, 1.5:
        assert operator(path, j) == within(operator("gth-soc-pade", j), 1e-6)
    assert abs(operator(path, 0.5) - operator(path, 1.5)).max() > 0.1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"spin_orbit": True, "pseudopotential": "gth-pbe"}, "gth-pbe is scalar-relativistic"),
        ({"magnetization": 1}, "not offered with a fixed magnetization"),
        ({"occupations": [[1, 0], [1, 0]]}, "give one row"),
        ({"constrained_moments": {"strength": -1, "total": 1}}, "not be negative"),
        ({"constrained_moments": {"strength": 1, "directions": "inital"}}, 'pass "initial"'),
        ({"constrained_moments": {"strength": 1, "directions": TURN[1:]}}, "no torque"),
        ({"xc": "r2scan"}, "r2scan in a magnet"),
        ({"constrained_moments": {"strength": 1, "directions": [[0, 0, 1]]}}, r"pass \(2, 3\)"),
        ({"constrained_moments": {"strength": 1, "total": [1, 2]}}, "a number or a vector"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ValueError, match=message):
        assemble(dimer(TURN[:2]), 2.0, **keywords)


@slow
def test_a_collinear_state_keeps_its_energy_and_forces_whichever_way_it_is_turned():
    settings = HYDROGEN | {"hubbard": {"H": {"U": 0.05, "J0": 0.01, "shell": "1s"}}}
    collinear, turned = (
        solved(dimer(m), **settings) for m in ([1, -1], np.outer([1, -1], TURN[0]))
    )
    assert turned.free_energy == within(collinear.free_energy, 1e-9)
    assert turned.forces == within(collinear.forces, 1e-6)
    assert turned.stress == within(collinear.stress, 1e-7)
    assert turned.magnetic_moments == within(np.outer(collinear.magnetic_moments, TURN[0]), 1e-4)
    assert abs(collinear.magnetic_moments).min() > 0.5
    spin = np.einsum("st,pts->p", turned.hubbard_occupations[0][..., 0, 0], PAULI[1:]).real
    assert spin == within(-np.diff(collinear.hubbard_occupations[0].ravel()) * TURN[0], 1e-4)


@slow
def test_the_spin_group_of_a_triangular_antiferromagnet_changes_nothing():
    settings = HYDROGEN | {"kpts": (3, 3, 1)}
    reduced, whole = (solved(triangle(), **settings, symmetry=own) for own in (True, False))
    assert (len(reduced.kpoints), len(whole.kpoints)) == (3, 9)
    assert reduced.free_energy == within(whole.free_energy, 1e-9)
    assert reduced.stress == within(whole.stress, 1e-7)
    m = reduced.magnetic_moments
    assert m @ m.T / (m[0] @ m[0]) == within(1.5 * np.eye(3) - 0.5, 1e-6)
    found = reduced.projections()
    held = found.kpoint_weights[:, None] * found.occupations[0]
    assert np.einsum("kn,pkno->op", held, found.spin_weights) == within(m, 0.15)
    # Turned and time-reversed spinors are those that the whole mesh has.
    unfolded, own = (
        UnfoldedStates(state.problem.energy, state.result, whole.kpoints, 3, False)
        for state in (reduced, whole)
    )
    for a, b in zip(unfolded, own, strict=True):
        overlaps = np.einsum("sgi,sgj->ij", a.on(b.k, b.millers).conj(), b.orbitals)
        assert np.linalg.svdvals(overlaps).min() > 0.99


@pytest.mark.parametrize("held", [{"polar_angles": {"H": 60}}, {"total_polar_angle": 90}])
def test_a_moment_on_the_pole_cannot_be_held_elsewhere(held):
    with pytest.raises(ValueError, match="no torque"):
        assemble(dimer([1, 1]), 2.0, constrained_moments={"strength": 1} | held)


@slow
def test_fully_polarised_spinors_have_their_collinear_energy():
    settings = HYDROGEN | {"kpts": (2, 2, 2), "temperature": 0.003}
    collinear, turned = (
        solved(ase.Atoms("H", cell=[3, 3, 3.3], pbc=True, magmoms=[m]), **settings)
        for m in (1, (1, 0, 0))
    )
    assert turned.free_energy == within(collinear.free_energy, 1e-7)


@slow
def test_a_gga_converges_where_one_spin_is_all_but_empty():
    state = solved(dimer([1, 1]), **HYDROGEN)
    assert state.result.evaluations < 80
    assert state.free_energy == within(
        solved(dimer([1, 1]), **HYDROGEN, magnetization=2).free_energy, 1e-7
    )


@slow
def test_the_torque_is_the_slope_of_the_minimum_and_gives_the_exchange_constant():
    atoms = dimer([1, -1])
    J = edft.exchange_constants(atoms, **HYDROGEN)
    up, down = (solved(dimer([1, sign]), **HYDROGEN).free_energy for sign in (1, -1))
    assert J[0, 1] == J[1, 0] == pytest.approx((down - up) / 2, rel=0.25)

    def held(angle):
        directions = jnp.array([[0, 0, 1], [-jnp.sin(angle), 0, -jnp.cos(angle)]])
        moments = [[0, 0, 1], [-np.sin(0.1), 0, -np.cos(0.1)]]
        constraint = {"strength": 0.05, "directions": directions}
        return edft.crystal(dimer(moments), **HYDROGEN, constrained_moments=constraint)

    slope = jax.grad(lambda angle: edft.minimize(held(angle)).free_energy)(0.1)
    torques = edft.GroundState(problem := held(0.1), edft.minimize(problem)).torques
    assert torques[:, 1] == within([slope, -slope], 2e-6)
    assert slope > 1e-4


@slow
def test_spin_orbit_coupling_splits_the_valence_band_of_gallium_arsenide():
    atoms = bulk("GaAs", "zincblende", 5.65)
    files = {"Ga": "gth-soc-pade-q3", "As": "gth-soc-pade"}
    atoms.calc = EnsembleDFT(cutoff=200, kpts=(2, 2, 2), pseudopotential=files, spin_orbit=True)
    atoms.get_potential_energy()
    levels = atoms.calc.state.bands([[0, 0, 0]], 8)[0] / EV
    assert np.ptp(levels[4:]) < 1e-3
    assert levels[4] - levels[3] == within(0.35, 0.02)  # The measured splitting is 0.34 eV.
    assert atoms.get_magnetic_moments().tolist() == [[0, 0, 0]] * 2
    assert atoms.calc.get_occupation_numbers(0).sum() == within(8, 1e-9)


@slow
def test_with_spin_orbit_coupling_a_magnet_is_not_taken_for_unpolarised():
    atoms = ase.Atoms("H", cell=[4, 4, 4], pbc=True)
    problem = edft.crystal(atoms, 3.0, kpts=(1, 1, 1), temperature=0.002, spin_orbit=True)
    with pytest.warns(edft.ConvergenceWarning, match="give the atoms initial moments"):
        assert edft.minimize(problem).status == edft.Status.MAY_POLARISE


@slow
@needs_debian
def test_ultrasoft_nickel_with_spin_orbit_coupling_and_u_matches_pw_x():
    atoms = ase.Atoms(
        "Ni", cell=3.24 * ase.units.Bohr * (1 - np.eye(3)), pbc=True, magmoms=[[1.4, 1.4, 0]]
    )
    state = solved(
        atoms,
        cutoff=12.5,
        density_cutoff=100,
        fft_grid=(24, 24, 24),
        kpts=(4, 4, 4),
        smearing="gaussian",
        temperature=0.01,
        pseudopotential=DEBIAN / "Ni.rel-pbe-nd-rrkjus.UPF",
        spin_orbit=True,
        hubbard={"Ni": 3 * EV},
        hubbard_projectors="ortho-atomic",
    )
    # From pw.x 7.5.
    assert state.free_energy == within(-45.3038024, 2e-5)
    assert state.magnetization == within([0.351, 0.351, 0], 0.002)


@slow
def test_the_torque_halfway_between_two_axes_is_their_anisotropy():
    atoms = ase.Atoms("As", cell=[4, 4, 3.2], pbc=True, magmoms=[3])
    settings = {"kpts": (1, 1, 2), "xc": "lda", "temperature": 0.005, "bands": 10}
    axes = (0, 0, 1), (1, 0, 1), (1, 0, 0)
    energies, torques = edft.anisotropy(atoms, 4.0, axes, **settings, tolerance=1e-7)
    assert energies[2] < energies[1] < -1e-5
    assert torques[1, 1] == pytest.approx(-energies[2], rel=0.05)
    assert torques[::2] == within(np.zeros((2, 3)), 1e-7)
    with pytest.raises(TypeError, match="kpt"):
        edft.anisotropy(atoms, 4.0, axes, kpt=(1, 1, 2))
