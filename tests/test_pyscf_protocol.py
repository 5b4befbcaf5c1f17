"""What the rest of PySCF does with an ensemble: hooks, conversions, scanners and later methods."""

import io
import pickle
import warnings

import ase
import numpy as np
import pytest
from ase.calculators.fd import calculate_numerical_forces
from pyscf import ao2mo, cc, ci, dft, grad, gto, hessian, mp, scf, sgx, tdscf
from pyscf.tools import molden

import edft_jax as edft
from edft_jax.pyscf import ensemble, fock
from tests.systems.molecule.cases import case, mf_of, mol_of

NITROGEN = case("N 0 0 0; N 0 0 1.1", "sto-3g", "hf")
NITRIC_OXIDE = case("N 0 0 0; O 0 0 1.165", "sto-3g", "lda,pw", spin=1)
LATER_METHODS = {
    "MP2()": lambda mf: mf.MP2().run().e_tot,
    "mp.MP2": lambda mf: mp.MP2(mf).run().e_tot,
    "cc.CCSD": lambda mf: cc.CCSD(mf).run(max_cycle=20).e_tot,
    "ci.CISD": lambda mf: ci.CISD(mf).run(max_cycle=20).e_tot,
    "generalised MP2": lambda mf: mp.GMP2(mf).run().e_tot,
    "tdscf.TDA": lambda mf: tdscf.TDA(mf).run().e[0],
    "Hessian()": lambda mf: mf.Hessian().kernel()[0, 0, 2, 2],
    "hessian.rhf": lambda mf: hessian.rhf.Hessian(mf).kernel()[0, 0, 2, 2],
    "stability": lambda mf: mf.stability(return_status=True)[2],
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", LATER_METHODS)
def test_negligible_tails_give_the_determinants_result(name):
    mf = ensemble(mf_of(NITROGEN), 0.025).run(conv_tol=1e-12)
    assert 0 < mf.entropy < 1e-4
    expected = LATER_METHODS[name](mf_of(NITROGEN).run(conv_tol=1e-12))
    assert LATER_METHODS[name](mf) == pytest.approx(
        expected, abs=1e-5 if "essian" in name else 2e-6
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", LATER_METHODS)
def test_true_fractions_draw_a_warning_by_every_route(name):
    mf = ensemble(mf_of(NITROGEN), 0.1).run()
    with pytest.raises(RuntimeWarning, match="fractional"):
        LATER_METHODS[name](mf)


def test_half_filled_orbitals_at_zero_temperature_draw_it_at_the_users_line():
    mf = ensemble(mf_of(NITRIC_OXIDE)).run()
    with pytest.warns(RuntimeWarning, match="fractional") as caught:
        mf.Hessian().kernel()
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dress", [lambda mf: mf, lambda mf: mf.density_fit().PCM()])
def test_what_weighs_orbitals_draws_none(dress, tmp_path):
    for settings in (NITRIC_OXIDE, NITROGEN):
        mf = ensemble(dress(mf_of(settings)), 0.1).run()
        molden.from_scf(mf, tmp_path / "orbitals.molden")
        assert mf.analyze()[0][1].sum() == pytest.approx(0, abs=1e-8)
        np.testing.assert_allclose(mf.nuc_grad_method().kernel().sum(0), 0, atol=1e-3)
        assert mf.to_uhf().mo_occ[0].sum() == pytest.approx(mf.mol.nelec[0])


@pytest.mark.parametrize(
    ("xc", "convert"),
    [
        ("hf", lambda mf: mf.to_ks("lda,pw")),
        ("hf", lambda mf: mf.to_rks("lda,pw")),
        ("hf", lambda mf: mf.to_uks("lda,pw")),
        ("pbe", lambda mf: mf.to_hf().to_ks("lda,pw")),
        ("pbe", lambda mf: mf.to_uks("lda,pw")),
        ("lda,pw", scf.newton),
    ],
)
def test_conversions_keep_the_ensemble(xc, convert):
    expected = mf_of(NITROGEN | {"xc": "lda,pw"}).smearing(0.1).run(conv_tol=1e-12)
    mf = convert(ensemble(mf_of(NITROGEN | {"xc": xc}), 0.1).run())
    assert mf.kernel() == mf.e_tot
    assert mf.converged
    assert mf.e_free == pytest.approx(expected.e_free, abs=1e-7)


def test_a_conversion_that_cannot_keep_it_says_so():
    with pytest.warns(RuntimeWarning, match="GKS cannot be an ensemble"):
        ensemble(mf_of(NITROGEN), 0.1).to_gks("pbe")


def test_a_restricted_minimum_made_unrestricted_is_left_as_a_saddle():
    restricted = ensemble(mf_of(NITROGEN | {"atom": "N 0 0 0; N 0 0 1.6"})).run()
    assert restricted.to_uhf().kernel() < restricted.e_tot - 0.05


@pytest.mark.parametrize("xc", ["hf", "pbe0"])
def test_seminumerical_exchange_ends_on_its_fine_grid(xc):
    def make():
        mf = sgx.sgx_fit(mf_of(NITROGEN | {"xc": xc}))
        mf.with_df.grids_level_i, mf.with_df.grids_level_f = 0, 2
        return mf

    mf = ensemble(make()).run()
    assert mf.converged
    assert mf.e_tot == pytest.approx(make().kernel(), abs=1e-7)


def test_hooks_are_called_with_pyscfs_names():
    mf, calls = ensemble(mf_of(NITROGEN)), []
    mf.pre_kernel = lambda envs: calls.append("pre")
    mf.post_kernel = lambda envs: calls.append(envs["scf_conv"])
    mf.callback = lambda envs: calls.append(envs["mo_occ"].sum() + 0 * envs["mo_energy"].sum())
    mf.kernel()
    assert calls.count("pre") == 1
    assert calls[-1] is True
    assert calls[-2] == pytest.approx(14)


def test_check_convergence_replaces_the_tolerance():
    def solve(limit):
        def check(envs):
            gradient = envs["mf"].get_grad(envs["mo_coeff"], envs["mo_occ"], envs["fock"])
            assert envs["norm_gorb"] == pytest.approx(np.linalg.norm(gradient), abs=1e-9)
            return envs["norm_gorb"] < limit and abs(envs["e_tot"] - envs["last_hf_e"]) < limit

        return ensemble(mf_of(NITROGEN)).run(check_convergence=check, conv_tol=1e-6, max_cycle=30)

    loose, tight = solve(1e-1), solve(1e-8)
    assert loose.converged
    assert tight.converged
    assert loose.fock_builds < tight.fock_builds
    assert np.linalg.norm(tight.get_grad(tight.mo_coeff, tight.mo_occ)) < 1e-8
    with pytest.warns(edft.ConvergenceWarning):
        assert not solve(0).converged


@pytest.mark.parametrize("settings", [NITROGEN, NITRIC_OXIDE | {"xc": "hf"}])
def test_no_cycles_give_the_starts_own_energy(settings):
    dm = mf_of(settings).run(max_cycle=2).make_rdm1()
    expected, mf = (mf.set(max_cycle=0) for mf in (mf_of(settings), ensemble(mf_of(settings))))
    with pytest.warns(edft.ConvergenceWarning, match="max_cycle=0"):
        assert mf.kernel(dm) == pytest.approx(expected.kernel(dm), abs=1e-10)
    np.testing.assert_allclose(mf.mo_energy, expected.mo_energy, atol=1e-8)
    assert np.array_equal(mf.mo_occ, expected.mo_occ)


def test_a_path_serves_as_chkfile_and_is_written_on_the_way(tmp_path, monkeypatch):
    monkeypatch.setattr(fock, "CHKFILE_SECONDS", 0)
    mf, saved = ensemble(mf_of(NITROGEN)).set(chkfile=tmp_path / "n2.chk"), []
    mf.callback = lambda envs: saved.append(scf.chkfile.load(mf.chkfile, "scf/e_tot"))
    mf.kernel()
    assert len(set(saved)) > 3
    assert scf.chkfile.load_scf(mf.chkfile)[1]["e_tot"] == mf.e_tot
    with pytest.raises(OSError, match="absent"):
        mf.run(chkfile=tmp_path / "absent" / "n2.chk")
    assert mf.fock_builds == 0


@pytest.mark.parametrize(("settings", "temperature"), [(NITROGEN, 0.025), (NITRIC_OXIDE, 0)])
def test_a_converged_object_takes_one_build_again(settings, temperature):
    mf = ensemble(mf_of(settings), temperature).run()
    energy = mf.e_tot
    for dm0 in (None, mf.make_rdm1()):
        assert mf.kernel(dm0) == pytest.approx(energy, abs=1e-10)
        assert (mf.converged, mf.fock_builds) == (True, 1)
    warmer = ensemble(mf_of(settings), 0.1).run()
    assert mf.run(temperature=0.1).e_free == pytest.approx(warmer.e_free, abs=1e-8)


@pytest.mark.parametrize(
    "gradient_of",
    [
        lambda mf: mf.nuc_grad_method(),
        lambda mf: mf.density_fit().as_scanner().Gradients(),
        lambda mf: grad.RHF(scf.newton(mf)),
    ],
)
def test_a_gradients_scanner_returns_the_energy_that_it_differentiates(gradient_of):
    mf = ensemble(mf_of(NITROGEN), 0.2).set(conv_tol=1e-13)
    scanner, bohr = gradient_of(mf).as_scanner(), 0.529177210903
    (below, _), (_, gradient), (above, _) = (
        scanner(f"N 0 0 0; N 0 0 {1.1 + step * bohr}") for step in (-1e-3, 0, 1e-3)
    )
    assert gradient[1, 2] == pytest.approx((above - below) / 2e-3, abs=3e-6)
    assert mf.as_scanner()(mf.mol) == pytest.approx(mf.run().e_free, abs=1e-5)
    assert mf.kernel() == mf.e_tot > mf.e_free


def test_a_scanner_leaves_the_paired_state_as_the_bond_breaks():
    def hydrogen(length):
        return mol_of(case(f"H 0 0 0; H 0 0 {length}", "cc-pvdz"))

    scanner = ensemble(scf.UHF(hydrogen(0.7))).as_scanner()
    for length in (0.7, 1.0, 1.3, 2.0, 3.0):
        fresh = ensemble(scf.UHF(hydrogen(length))).kernel()
        assert scanner(hydrogen(length)) == pytest.approx(fresh, abs=1e-8)
    assert scanner.spin_square()[0] > 0.99


def hubbard_ring(kind, sites, U):
    mol = gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = sites, True
    hopping, eri = -np.roll(np.eye(sites), 1, 0), np.zeros((sites,) * 4)
    np.fill_diagonal(eri, U)
    mf = kind(mol)
    mf.get_hcore, mf.get_ovlp = lambda *_: hopping + hopping.T, lambda *_: np.eye(sites)
    mf._eri = ao2mo.restore(8, eri, sites)
    return mf


def test_a_hamiltonian_given_as_matrices():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert ensemble(hubbard_ring(scf.UHF, 8, 4)).kernel() == pytest.approx(-3.748562, abs=1e-6)
        expected = hubbard_ring(scf.RHF, 10, 2).kernel()
        assert ensemble(hubbard_ring(scf.RHF, 10, 2)).kernel() == pytest.approx(expected, abs=1e-8)


def test_a_class_with_its_own_occupations_is_refused():
    class Excited(dft.rks.RKS):
        def get_occ(self, *arguments):
            return super().get_occ(*arguments)[::-1]

    with pytest.raises(ValueError, match="get_occ"):
        ensemble(Excited(mol_of(NITROGEN)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", [mp.MP2, cc.CCSD])
def test_fractions_that_are_handed_over_draw_the_warning_too(method):
    mf = ensemble(mf_of(NITROGEN), 0.1).run()
    with pytest.raises(RuntimeWarning, match="fractional"):
        method(mf, mo_coeff=mf.mo_coeff, mo_occ=mf.mo_occ)


def test_pyscfs_ase_calculator_gets_the_energy_that_its_forces_belong_to():
    atoms = ase.Atoms("H2", [(0, 0, 0), (0, 0, 1.2)])
    mol = gto.M(atom="H 0 0 0; H 0 0 1.2", basis="6-31g", verbose=0)
    atoms.calc = pytest.importorskip("pyscf.pbc.tools.pyscf_ase").PySCF(
        method=ensemble(scf.RHF(mol), 0.1)
    )
    np.testing.assert_allclose(atoms.get_forces(), calculate_numerical_forces(atoms), atol=1e-3)


def test_what_pyscfs_own_scf_left_on_the_object_is_not_the_only_start():
    mol = gto.M(atom="N 0 0 0; O 0 0 4", basis="cc-pvdz", spin=1, verbose=0)
    assert ensemble(scf.UHF(mol).run()).kernel() == pytest.approx(-129.183319, abs=1e-5)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_pickle_is_still_a_solved_ensemble(fitted):
    mf = mf_of(NITROGEN)
    mf = ensemble(mf.density_fit() if fitted else mf, 0.1).run()
    copy = pickle.loads(pickle.dumps(mf))
    assert (type(copy), copy.temperature, copy.e_free) == (type(mf), 0.1, mf.e_free)
    assert copy.run().e_free == pytest.approx(mf.e_free, abs=1e-9)
    assert copy.fock_builds < mf.fock_builds


def test_the_log_says_what_fractions_mean_for_later_methods():
    mf = ensemble(mf_of(NITROGEN), 0.1).set(verbose=3, stdout=(log := io.StringIO()))
    mf.kernel()
    assert "A post-SCF method takes every orbital to be full or empty" in log.getvalue()
