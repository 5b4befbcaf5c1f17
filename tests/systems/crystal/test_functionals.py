"""Crystals with a functional that reads τ, or that has a non-local part."""

import ase.build
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.units import Bohr
from scipy.interpolate import CubicSpline

import edft_jax as edft
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.observables.observable import Geometry
from edft_jax.systems.crystal.terms.van_der_waals import VanDerWaals
from edft_jax.systems.xc import kernels
from edft_jax.systems.xc.functional import libxc_arguments
from tests.systems.crystal.upf_files import DEBIAN, needs_debian


def bent_silicon():
    atoms = ase.build.bulk("Si")
    atoms.positions[1] += 0.05, 0.02, -0.03
    return atoms


@pytest.mark.parametrize("kpts", [(1, 1, 1), [(0.1, 0.2, 0.3)]], ids=["real", "complex"])
def test_a_single_orbitals_tau_is_its_squared_slope(kpts):
    def weighted(density, sigma, tau):
        return density.sum() * tau.sum()

    problem = assemble(bent_silicon(), 2.0, kpts=kpts, xc=weighted)
    basis, cell = problem.energy.basis, problem.energy.cell
    noise = np.random.default_rng(0).normal(size=(2, *basis.used.shape)) * basis.used
    X = noise[0] if basis.real else noise[0] + 1j * noise[1]
    q, volume = basis.wave_vectors(cell)[0], abs(np.linalg.det(cell))
    phases = np.indices(basis.grid).reshape(3, -1).T / basis.grid @ cell @ q.T
    waves, slopes = np.exp(1j * phases), 1j * np.exp(1j * phases)
    if basis.real:
        waves, slopes = waves.real + waves.imag, slopes.real + slopes.imag
    n, tau = 2 * abs(waves @ X[0]) ** 2 / volume, np.sum(abs(slopes * X @ q) ** 2, 1) / volume
    found = jax.jit(lambda X: problem.energy.terms(X, jnp.ones((1, 1)))["xc"])(X[..., None])
    assert found == pytest.approx(volume * np.mean(n * tau), rel=1e-10)


@needs_debian
def test_tau_is_refused_where_there_is_none():
    file = DEBIAN / "Si.pbe-nl-rrkjus_psl.1.0.0.UPF"
    with pytest.raises(ValueError, match="r2scan needs norm-conserving"):
        assemble(bent_silicon(), 5.0, xc="r2scan", pseudopotential=file)


def test_sorted_blocks_give_the_sum_over_waves_in_a_strained_cell():
    energy = assemble(bent_silicon(), 3.0, kpts=(1, 1, 1), xc="rvv10").energy
    own, grid, rng = energy.part("xc").van_der_waals, energy.basis.grid, np.random.default_rng(0)
    density, gradient = rng.uniform(0.01, 0.1, (1, *grid)), rng.normal(0, 0.03, (1, 3, *grid))
    cell = energy.cell * [0.9, 1, 1.1]
    geometry, volume = Geometry(energy.basis, cell, energy.positions), np.linalg.det(cell)

    @jax.jit
    def evaluate(own: VanDerWaals, cell):
        table = own.tabulate(Geometry(energy.basis, cell, energy.positions))
        local = kernels.vv10_local(*libxc_arguments(density, gradient))
        return own.energy(table, density, gradient, volume / density.size), local

    found, (w, q) = jax.device_get(evaluate(own, cell))
    mesh, r = np.array(kernels.VV10_MESH), kernels.RADII
    theta = (w[:, None] * CubicSpline(mesh, np.eye(20), bc_type="natural")(q)).reshape(*grid, -1)
    inside = own.waves.inside(grid)
    waves = np.fft.rfftn(theta, axes=(0, 1, 2), norm="forward")[inside]
    k, counts = np.linalg.norm(geometry.G, axis=0)[inside], 1 + (np.nonzero(inside)[2] > 0)
    phi = kernels.vv10_phi(mesh[:, None, None], mesh[:, None], r) * 4 * np.pi * r**2 * r[0]
    transforms = phi @ np.sinc(np.outer(r, k) / np.pi)
    expected = np.einsum("ga,abg,gb,g", waves.conj(), transforms, waves, counts).real * volume / 2
    expected += kernels.KERNELS["vv10"].beta * volume * density.mean()
    assert found == pytest.approx(expected, abs=1e-6)


def test_dions_kernel_gives_a_uniform_gas_no_energy():
    d = np.linspace(0, 40, 4001)[1:]
    shells = d**2 * kernels.dion_phi(1.0, 1.0, d)
    assert abs(shells.sum()) < 5e-3 * abs(shells).sum()


@pytest.mark.slow
@needs_debian
@pytest.mark.parametrize(
    "keywords", [{"xc": "r2scan", "dispersion": "d3bj"}, {"xc": "vdw-df-cx"}], ids=["r2scan", "cx"]
)
def test_forces_and_stress_are_the_slopes_of_the_minimum(keywords):
    atoms, file = bent_silicon(), DEBIAN / "Si_r.upf"  # It has a core.
    cell, positions = atoms.cell.array / Bohr, atoms.positions / Bohr

    def solved(step):
        stretch = np.eye(3) + step * strain
        moved = {"cell": cell @ stretch, "positions": (positions + step * move) @ stretch}
        problem = edft.crystal(
            atoms, 6.0, kpts=(2, 1, 1), pseudopotential=file, **moved, **keywords
        )
        return edft.GroundState(problem, edft.minimize(problem))

    move, strain = (
        np.array([[0, 0, 0], [1, 2, -1]]),
        np.array([[1, 0.3, 0], [0.3, 0, 0], [0, 0, -2]]) / 5,
    )
    move = move - move.mean(0)
    below, middle, above = map(solved, (-1e-3, 0, 1e-3))
    slope = np.sum(middle.stress * strain) * np.linalg.det(cell) - np.sum(middle.forces * move)
    assert (above.free_energy - below.free_energy) / 2e-3 == pytest.approx(slope, abs=1e-5)
