"""The kernels that a GPU would run: exported for CUDA, and run on the CPU."""

import re

import jax
import numpy as np
import pytest
from ase.build import bulk

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.support.platform import variant
from edft_jax.systems.crystal.basis.transforms import density
from tests.on_devices import make, observe
from tests.systems.crystal.cases import CASES, TOLERANCES, errors, problem_of


def exported(problem):
    leaves, structure = jax.tree.flatten(problem)
    solve = jax.jit(lambda *leaves: edft.minimize(structure.unflatten(leaves)).free_energy)
    return jax.export.export(solve, platforms=["cuda"])(*leaves).mlir_module()


def batches(code):
    """Return the numbers of bands in the transforms along the last axis."""
    return {
        int(n)
        for n in re.findall(
            r"stablehlo\.fft .*type = +I?FFT, length = \[\d+\].*-> tensor<(\d+)x", code
        )
    }


def test_cuda_gets_all_bands_in_one_batch_or_as_many_as_fit(monkeypatch):
    problem = edft.crystal(bulk("Al"), 5.0, kpts=(4, 4, 4), xc="lda", temperature=0.02, bands=6)
    code = exported(problem)
    assert batches(code) == {8 * 6}
    assert re.search(r"custom_call @cusolver_syevd.*tensor<8x6x6xcomplex", code)
    # The budget is read while tracing, so each problem needs a shape of its own.
    monkeypatch.setattr(density, "BATCH_POINTS", 16 * np.prod(problem.energy.basis.grid))
    assert batches(
        exported(problem.replace(orbitals=problem.orbitals[..., :5], occupations=None))
    ) == {15}


@pytest.mark.parametrize("system", ["crystal with long waves", "own energy"])
def test_single_precision_products_ask_for_every_digit(system):
    if system == "own energy":
        H = np.diag(np.arange(6, dtype="float32"))
        problem = edft.Problem(lambda X, f: (X * (H @ X)).sum(0) @ f, H[:, 1:4], electrons=2)
    else:
        problem = edft.crystal(bulk("Al", "sc", a=2.5) * (1, 1, 3), 3.0, xc="lda", kpts=(1, 1, 1))
    products = re.findall(r"stablehlo\.dot_general.*f32.*", exported(problem))
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "al_fcc",
        *(
            pytest.param(name, marks=pytest.mark.verify)
            for name in ("al4_displaced", "fe_bcc", "al32_rattled")
        ),
    ],
)
def test_the_variant_agrees_with_abinit(name):
    with variant("gpu"):
        problem = problem_of(CASES[name])
        found = errors(CASES[name], problem, edft.minimize(problem))
    assert {key: error for key, error in found.items() if not error < TOLERANCES[key]} == {}


@pytest.mark.slow
@pytest.mark.verify
@pytest.mark.parametrize("name", ["spinors", "hybrid"])
def test_the_variant_agrees_with_the_cpu(name):
    expected = observe(problem := make(name), edft.minimize(problem, tolerance=1e-8))
    assert "cusolver" in exported(problem)
    with variant("gpu"):
        found = observe(problem := make(name), edft.minimize(problem, tolerance=1e-8))
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
def test_no_orbitals_or_projectors_go_to_the_host_between_ionic_steps(monkeypatch):
    atoms, fetched = bulk("Al", cubic=True), []
    settings = {"cutoff": 100, "kpts": (2, 2, 2), "xc": "lda", "temperature": 0.3}
    atoms.calc = EnsembleDFT(**settings)

    def spy_on(owner, name):
        plain = getattr(owner, name)

        def spy(value, *arguments, **options):
            leaves = jax.tree.leaves(value)
            fetched.extend(leaf.size for leaf in leaves if isinstance(leaf, jax.Array))
            return plain(value, *arguments, **options)

        monkeypatch.setattr(owner, name, spy)

    with variant("gpu"):
        atoms.get_forces()
        k, m, _ = atoms.calc.problem.shape
        spy_on(np, "asarray"), spy_on(np, "array"), spy_on(jax, "device_get")
        for strain in 0, 0, 0, 0.01:
            atoms.positions[0, 0] += 0.02
            atoms.set_cell(atoms.cell * (1 + strain), scale_atoms=True)
            forces = atoms.get_forces()
            assert isinstance(atoms.calc.problem.orbitals, jax.Array)
    # Levels and small tables do go. Orbitals and projectors have many columns of this length.
    assert 0 < max(fetched) < 3 * k * m
    monkeypatch.undo()
    np.testing.assert_allclose(forces, EnsembleDFT(**settings).get_forces(atoms), atol=2e-4)
