"""The drop-in. Its solver compiles once for each basis size, so most tests use ten functions."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from pyscf import dft, gto, scf
from pyscf.tools import molden

import edft_jax as edft
from edft_jax.pyscf import ensemble
from tests.models import count_compilations
from tests.systems.molecule.cases import CASES, FURTHER, case, mf_of, mol_of, most_builds

slow = pytest.mark.slow
LONG = (slow, pytest.mark.verify)
NITROGEN = case("N 0 0 0; N 0 0 1.1", "sto-3g", "hf")
OXYGEN = case("O 0 0 0; O 0 0 1.2", "sto-3g", "lda,pw")
NITRIC_OXIDE = case("N 0 0 0; O 0 0 1.165", "sto-3g", "lda,pw", spin=1)


@pytest.mark.parametrize(
    "name", [name if name == "nitric-oxide" else pytest.param(name, marks=LONG) for name in CASES]
)
def test_reference_molecules(name):
    case = CASES[name]
    mf = ensemble(mf_of(case), case["temperature"])
    assert mf.kernel() == mf.e_tot
    assert mf.converged
    assert mf.e_free < case["lowest_known_free_energy"] + case["allowance"]
    assert mf.fock_builds <= most_builds(case)
    assert mf.e_tot == pytest.approx(mf_of(case).energy_tot(mf.make_rdm1()), abs=1e-8)


@slow
@pytest.mark.parametrize("name", ["stretched-nitrogen", "singlet-oxygen"])
def test_further_molecules_end_no_higher_than_the_second_order_solver(name):
    mf = ensemble(mf_of(FURTHER[name])).run()
    assert mf.converged
    assert mf.fock_builds <= 100
    assert mf.e_free < mf_of(FURTHER[name]).newton().kernel() + 1e-6


@pytest.mark.parametrize(
    "dress",
    [
        lambda mol: scf.RHF(mol),
        lambda mol: scf.UHF(mol).newton(),
        lambda mol: scf.RHF(mol).x2c(),
        lambda mol: scf.RHF(mol).PCM(),
        lambda mol: dft.RKS(mol, xc="tpssh").density_fit(),
        lambda mol: dft.UKS(mol, xc="camb3lyp"),
    ],
    ids=["plain", "newton", "x2c", "solvent", "fitted meta-hybrid", "range-separated"],
)
def test_an_easy_molecule_gets_what_pyscf_gets(dress):
    original, expected = dress(mol_of(NITROGEN, symmetry=True)), dress(mol_of(NITROGEN)).run()
    mf = ensemble(original).run()
    assert mf.converged
    assert mf.e_tot == mf.e_free == pytest.approx(expected.e_tot, abs=1e-8)
    assert np.array_equal(mf.mo_occ, expected.mo_occ)
    np.testing.assert_allclose(mf.mo_energy, expected.mo_energy, atol=1e-4)
    np.testing.assert_allclose(mf.make_rdm1(), expected.make_rdm1(), atol=1e-4)
    assert original.mo_coeff is None
    assert original.mol.symmetry


def test_a_warm_radical_gets_what_pyscfs_smearing_gets():
    mf = ensemble(mf_of(NITRIC_OXIDE), temperature=0.05).run()
    expected = mf_of(NITRIC_OXIDE).smearing(0.05, fix_spin=True).run(conv_tol=1e-12)
    np.testing.assert_allclose(mf.mo_occ.sum(1), [8, 7], atol=1e-12)
    for name in ("e_free", "e_tot", "e_zero", "entropy"):
        assert getattr(mf, name) == pytest.approx(getattr(expected, name), abs=1e-4)
    assert mf.e_free == pytest.approx(expected.e_free, abs=1e-8)


@pytest.mark.parametrize(
    ("settings", "temperature", "dress"),
    [
        (OXYGEN, 0, lambda mf: mf),
        (NITRIC_OXIDE, 0.05, lambda mf: mf),
        (NITRIC_OXIDE | {"xc": "hf"}, 0.2, lambda mf: mf.density_fit()),
        (NITROGEN, 0.2, lambda mf: mf.density_fit().PCM()),
    ],
    ids=["degenerate", "warm", "fitted", "solvent"],
)
def test_nuclear_gradients_with_fractional_occupations(settings, temperature, dress):
    mf = ensemble(dress(mf_of(settings)), temperature).run(conv_tol=1e-13)
    assert abs(mf.mo_occ - mf.mo_occ.round()).max() > 0.1 or (mf.mo_occ.round() == 1).sum() == 2
    gradient = mf.nuc_grad_method().set(grid_response=True).kernel()
    scanner, mol, free_energies = mf.as_scanner(), mf.mol, []
    for step in (1e-3, -1e-3):
        positions = mol.atom_coords() + np.array([[0, 0, 0], [0, 0, step]])
        scanner(mol.set_geom_(positions, unit="Bohr", inplace=False))
        free_energies.append(scanner.e_free)
    assert gradient[1, 2] == pytest.approx(-np.diff(free_energies)[0] / 2e-3, abs=3e-6)


def test_analysis_molden_and_the_checkpoint_file(tmp_path):
    mf = ensemble(mf_of(OXYGEN, symmetry=True)).run(chkfile=str(tmp_path / "o2.chk"))
    np.testing.assert_allclose(mf.mo_occ[6:], [2, 1, 1, 0], atol=1e-2)
    (populations, charges), dipole = mf.analyze()
    assert populations.sum() == pytest.approx(16)
    np.testing.assert_allclose([*charges, *dipole], 0, atol=1e-3)
    molden.from_scf(mf, tmp_path / "o2.molden")
    _, _, mo_coeff, mo_occ, *_ = molden.load(tmp_path / "o2.molden")
    np.testing.assert_allclose(mf.make_rdm1(mo_coeff, mo_occ), mf.make_rdm1(), atol=1e-4)
    assert scf.chkfile.load_scf(mf.chkfile)[1]["e_tot"] == mf.e_tot
    restarted = ensemble(mf_of(OXYGEN)).run(chkfile=mf.chkfile, init_guess="chk")
    assert restarted.e_tot == pytest.approx(mf.e_tot, abs=1e-8)


def test_it_leaves_a_saddle_on_which_diis_has_converged():
    stretched = NITROGEN | {"atom": "N 0 0 0; N 0 0 1.6", "unrestricted": True}
    saddle = mf_of(stretched).run(init_guess_breaksym=False)
    assert saddle.converged
    mf = ensemble(saddle).run()
    assert mf.e_tot < saddle.e_tot - 0.05
    assert mf.stability(return_status=True)[2]


def test_another_molecule_of_the_same_size_compiles_nothing():
    ensemble(mf_of(NITROGEN)).run()
    with count_compilations() as compiled:
        assert ensemble(mf_of(OXYGEN), 0.01).run().converged
    assert not compiled


def test_a_step_limit_warns_and_the_next_call_goes_on():
    mf = ensemble(mf_of(NITROGEN))
    with pytest.warns(edft.ConvergenceWarning, match="max_cycle"):
        mf.run(max_cycle=2)
    assert not mf.converged
    assert mf.e_tot == pytest.approx(mf.energy_tot(), abs=1e-9)
    assert mf.run(max_cycle=50).converged


def fail():
    raise OSError("the disk is full")


@pytest.mark.parametrize(
    ("mishap", "error"),
    [(fail, OSError), (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt)],
)
def test_exceptions_and_interrupts_surface_and_keep_the_last_state(mishap, error):
    mf = ensemble(mf_of(NITROGEN))
    # Slow builds, so that there is work worth keeping and the solver looks for Ctrl-C after each.
    mf.callback = lambda envs: time.sleep(0.7) or (envs["cycle"] == 2 and mishap())
    with pytest.raises(error):
        mf.kernel()
    assert not mf.converged
    assert mf.e_tot == pytest.approx(mf.energy_tot(), abs=1e-9)
    assert mf.run(callback=None).converged


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda mol: scf.ROHF(mol), "ROHF"),
        (lambda mol: dft.ROKS(mol), "ROKS"),
        (lambda mol: scf.GHF(mol), "GHF"),
        (lambda mol: mol, "Mole"),
        (lambda mol: scf.RHF(mol).smearing(0.1), "undo_smearing"),
        (lambda mol: scf.addons.frac_occ(scf.RHF(mol)), "frac_occ"),
        (lambda mol: scf.RHF(mol).set(irrep_nelec={"A1g": 6}), "irrep_nelec"),
    ],
)
def test_what_cannot_be_wrapped_is_refused_by_name(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ensemble(make(gto.M(atom=NITROGEN["atom"], symmetry=True, verbose=0)))


def test_a_density_matrix_of_another_basis_is_refused():
    with pytest.raises(ValueError, match="dm0"):
        ensemble(mf_of(NITROGEN)).kernel(np.eye(3))


def test_the_second_order_solver_cannot_silently_drop_the_ensemble():
    with pytest.raises(TypeError, match="newton"):
        ensemble(mf_of(CASES["water-hf"]), 0.1).newton()


def test_spin_square_weighs_fractional_orbitals():
    mf = ensemble(mf_of(CASES["nitric-oxide"])).run()
    assert np.any((mf.mo_occ > 0.1) & (mf.mo_occ < 0.9))
    assert mf.spin_square() == pytest.approx((0.75, 2.0), abs=0.01)
    whole = mf_of(CASES["nitric-oxide"]).run(max_cycle=2)
    assert ensemble(whole).spin_square() == pytest.approx(whole.spin_square(), abs=1e-10)


@slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_a_large_basis_on_a_single_core_does_not_deadlock():
    script = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
from pyscf import gto, scf
from edft_jax.pyscf import ensemble
mol = gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.76 .59", basis="aug-cc-pvtz", verbose=0)
assert abs(ensemble(scf.UHF(mol)).kernel() - scf.RHF(mol).kernel()) < 1e-7
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=600)
