"""What a crystal takes from its atoms and its pseudopotentials, unless it is told otherwise."""

import json

import ase
import jax
import numpy as np
import pytest
from ase.build import bulk, fcc111, molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr, Hartree

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.cli import main
from edft_jax.cli.run import _set_moments
from edft_jax.systems.crystal.build import assemble
from tests.models import near
from tests.systems.crystal.cases import SMALL, SMALL_IN_EV, pair
from tests.systems.crystal.upf_files import upf_text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def set_up(atoms, **keywords):
    return assemble(atoms, **{"cutoff": 3.0} | keywords)


def boxed(name, cell):
    atoms = molecule(name, cell=cell, pbc=True)
    atoms.center()
    return atoms


def test_the_functional_is_that_of_the_pseudopotentials(tmp_path):
    def xc(source, **keywords):
        atoms = bulk("AlP", "zincblende", a=5.5)
        return set_up(atoms, kpts=(1, 1, 1), pseudopotential=source, **keywords).energy.xc

    (path := tmp_path / "Al.upf").write_text(upf_text("Al", xc="pbesol"))
    (own := tmp_path / "own.gth").write_text("Al MINE\n2 1\n0.45 1 -8.4\n0\n")
    (other := tmp_path / "P.upf").write_text(upf_text("P", xc="pbesol"))
    sources = None, "gth-pade", "GTH-BLYP", {"Al": path, "P": other}, {"P": "gth-lda-q5"}
    assert list(map(xc, sources)) == ["pbe", "lda", "blyp", "pbesol", "lda"]
    assert xc({"Al": own}, xc="pz") == xc("gth-pade", xc="pz") == "pz"
    refusals = {
        "Al's for 'pbesol' and P's for 'lda'": {"Al": path, "P": "gth-pade"},
        "Al's for 'pbesol' and P's for 'pbe'": {"Al": path},
        "not offered: P's for 'hcth120'": {"P": "gth-hcth120"},
        "do not name their functional": {"Al": own},
    }
    for message, source in refusals.items():
        with pytest.raises(ValueError, match=message):
            xc(source)


@pytest.mark.parametrize(
    ("atoms", "keywords", "mesh"),
    [
        (bulk("Si", a=5.4), {}, (14, 14, 14)),
        (bulk("Si", a=5.4), {"kspacing": 0.55 * Bohr}, (4, 4, 4)),
        (fcc111("Al", (1, 1, 2), vacuum=3), {}, (17, 17, 1)),
        (fcc111("Al", (1, 1, 2), vacuum=3), {"kpts": (3, 3, 3)}, (3, 3, 1)),
        # Periodic too, but only the first has bands across its vacuum.
        (fcc111("Al", (1, 1, 2), vacuum=3, periodic=True), {"kspacing": 0.25}, (6, 6, 2)),
        (fcc111("Al", (1, 1, 2), vacuum=5, periodic=True), {}, (17, 17, 1)),
        (boxed("O2", [6, 6, 7]), {}, (1, 1, 1)),
    ],
)
def test_the_mesh_follows_the_cell_and_its_vacuum(atoms, keywords, mesh):
    assert set_up(atoms, **keywords).energy.kpts == mesh


def test_two_ways_to_choose_the_mesh_are_refused():
    with pytest.raises(ValueError, match="kpts and kspacing"):
        set_up(pair(), kpts=(2, 2, 2), kspacing=0.1)
    with pytest.raises(ValueError, match="kpts and kspacing"):
        EnsembleDFT(cutoff=100, kpts=(2, 2, 2)).set(kspacing=0.2)


@pytest.mark.slow
def test_the_default_mesh_converges_a_metal():
    atoms = bulk("Al")
    default, fine = (
        EnsembleDFT(cutoff=100, xc="lda", temperature=0.1, **mesh).get_potential_energy(atoms)
        for mesh in ({}, {"kspacing": 0.1})
    )
    assert 0 < abs(default - fine) < 5e-3


@pytest.mark.parametrize(
    ("charges", "keywords", "electrons"),
    [
        ([1, 0], {}, 5),
        ([1, 0], {"charge": 0}, 6),
        ([0.3336, -0.3333], {}, 6),
        ([0.85, -0.84], {}, 6),
        ([0.6, -0.5], {}, 5.9),
        ([0.01, 0], {}, 5.99),
    ],
)
def test_initial_charges_charge_the_cell(charges, keywords, electrons):
    atoms = pair()
    atoms.set_initial_charges(charges)
    assert set_up(atoms, **SMALL | keywords).electrons == near(electrons, abs=1e-12)


def test_forces_sum_to_zero_though_the_grid_pulls_on_the_atoms():
    problem = edft.crystal(pair(), **SMALL)
    energy, state = problem.energy, (problem.orbitals, problem.occupations)
    slopes = jax.jit(jax.grad(lambda R: energy.at(energy.cell, R)(*state)))(energy.positions)
    assert abs(slopes.sum(0)).max() > 1e-8
    assert np.asarray(energy.forces_and_stress(*state)[0]) == near(
        slopes.mean(0) - slopes, abs=1e-12
    )


def test_the_command_reports_what_it_took_from_the_file(tmp_path, capsys):
    atoms = pair()
    atoms.set_initial_charges([0.5, 0])
    atoms.pbc = False
    atoms.write(path := str(tmp_path / "pair.extxyz"))
    words = "--cutoff 4Ha --temperature 0.02Ha --bands 8 --kspacing 9 --pseudopotential gth-pade"
    assert main(["run", path, *words.split()]) == 2
    assert "--pbc T T T" in capsys.readouterr().err
    assert main(["run", path, *words.split(), "--pbc", "T", "T", "T"]) == 0
    assert "\nlda, k-mesh 1 x 1 x 1, charge 0.5, periodic\n" in capsys.readouterr().out


def test_a_files_computed_moments_start_the_spins():
    def initial(computed):
        atoms = pair()
        atoms.calc = SinglePointCalculator(atoms, magmoms=computed)
        _set_moments(atoms, None)
        return atoms.arrays.get("initial_magmoms")

    assert initial([2.2031, 2.2032]).tolist() == [2.2, 2.2]
    assert initial([1e-4, 0]) is None


@pytest.mark.slow
def test_every_level_that_is_handed_over_is_converged(tmp_path, capsys):
    atoms = bulk("Al")
    problem = edft.crystal(atoms, 4.0, kpts=(6, 6, 6), xc="lda", temperature=0.002, bands=12)
    result = edft.minimize(problem)
    exact = edft.bands(problem, result, problem.energy.layout.kpoints.irreducible())
    assert abs(result.solver_levels - exact).max() > 1e-4
    result.save(tmp_path / "state")
    atoms.calc = EnsembleDFT(
        **SMALL_IN_EV | {"kpts": (6, 6, 6), "temperature": 0.002 * Hartree, "bands": 12}
    )
    atoms.get_potential_energy()
    atoms.write(path := str(tmp_path / "POSCAR"))
    words = "--cutoff 4Ha --kpts 6 6 6 --xc lda --temperature 0.002Ha --bands 12 --no-forces --json"
    main(["run", path, *words.split()])
    handed = (
        result.levels,
        edft.load(tmp_path / "state").levels,
        [atoms.calc.get_eigenvalues(k) / Hartree for k in range(len(exact))],
        json.loads(capsys.readouterr().out)["levels"],
    )
    for levels in handed:
        assert np.asarray(levels) == near(exact, abs=3.7e-5)  # 1 meV.


@pytest.mark.slow
def test_an_ion_has_one_energy_in_any_box_and_a_small_box_draws_a_warning():
    def solved(size, place, charge=1):
        atoms = ase.Atoms("Al", [place], cell=[size] * 3, charges=[charge], magmoms=[0])
        atoms.calc = EnsembleDFT(cutoff=160, xc="lda", temperature=0.01)
        return atoms.get_potential_energy(), atoms.get_dipole_moment()

    (energy, _), (elsewhere, dipole) = solved(8, [4, 4, 4]), solved(9.5, [0.2, 9, 1])
    assert energy == near(elsewhere, abs=0.02)  # With their images they differ by 0.4 eV.
    assert dipole == near([0.2, 9, 1], abs=1e-3)
    with pytest.warns(UserWarning, match="depends on the vacuum"):
        solved(5, [2.5, 2.5, 2.5], charge=0)
