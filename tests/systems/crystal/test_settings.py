"""A charge, a fixed moment, U and the smearings: with symmetry, `jax.grad`, ASE and the command."""

import json
import re

import ase
import jax
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.cli import main
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.pseudopotentials.library import find_pseudopotential
from edft_jax.systems.crystal.terms.xc import signed_energy
from edft_jax.systems.xc.functional import find_functional
from tests.models import difference, near
from tests.systems.crystal.cases import SMALL, pair
from tests.systems.crystal.upf_files import MESHES, columns, upf_text, write_folder

slow = pytest.mark.slow
TITANIUM = {
    "cutoff": 6.0,
    "kpts": (1, 1, 1),
    "xc": "lda",
    "bands": 12,
    "smearing": "methfessel-paxton",
}


@pytest.fixture
def folder(tmp_path):
    return write_folder(tmp_path, ["Ti"], table="gth-pade-q4", core=0.4)


def titanium():
    atoms = bulk("Ti")
    atoms.positions[1] += [0.1, 0.05, -0.07]
    return atoms


@slow
def test_u_and_a_core_are_the_same_with_and_without_symmetry(folder):
    """The group moves each atom onto another, and includes a pure translation."""
    cell, places = (
        np.diag([3.1, 3.1, 6.6]),
        [[0, 0, 0], [0.5, 0.5, 0.2], [0, 0, 0.5], [0.5, 0.5, 0.7]],
    )
    atoms, outcomes = ase.Atoms("Ti4", scaled_positions=places, cell=cell, pbc=True), []
    settings = {"kpts": (3, 3, 1), "xc": "lda", "temperature": 0.03, "smearing": "gaussian"}
    settings |= {"hubbard": {"Ti": 0.05}, "hubbard_projectors": "ortho-atomic", "bands": 24}
    for symmetry in (True, False):
        problem = edft.crystal(atoms, 4.0, **settings, pseudopotential=folder, symmetry=symmetry)
        result = edft.minimize(problem, tolerance=1e-7)
        state = result.orbitals, result.occupations
        terms, *derivatives = problem.energy.terms_forces_and_stress(*state)
        outcomes.append(np.append([result.free_energy, terms["hubbard"]], np.vstack(derivatives)))
        assert len(problem.weights) == (3 if symmetry else 5)
    assert outcomes[0][1] > 0.01
    np.testing.assert_allclose(*outcomes, atol=1e-6)


@slow
def test_derivatives_by_u_charge_moment_and_positions(folder):
    atoms = titanium()
    move = np.random.default_rng(0).normal(size=(2, 3))

    def free_energy(t):
        problem = edft.crystal(
            atoms,
            **TITANIUM,
            temperature=0.04 + 0.02 * t,
            pseudopotential=folder,
            hubbard={"Ti": 0.05 + 0.1 * t},
            hubbard_projectors="ortho-atomic",
            charge=0.3 + t,
            magnetization=0.6 - t,
            positions=atoms.positions / ase.units.Bohr + t * move,
        )
        return edft.minimize(problem, tolerance=1e-8).free_energy

    assert jax.grad(free_energy)(0.0) == near(difference(free_energy, 0.0, 2e-4), abs=1e-6)


@slow
def test_the_calculator_and_the_command_take_the_same_settings(folder, capsys):
    settings = TITANIUM | {"pseudopotential": folder, "charge": 0.3, "magnetization": 0.6}
    settings |= {"hubbard_projectors": "ortho-atomic"}
    problem = edft.crystal(titanium(), **settings, temperature=0.04, hubbard={"Ti": 0.05})
    result = edft.minimize(problem)
    extrapolated = float(3 * result.free_energy + result.energy) / 4

    atoms, settings = titanium(), settings | {"cutoff": 6 * Hartree}
    atoms.calc = EnsembleDFT(**settings, temperature=0.04 * Hartree, hubbard={"Ti": 0.05 * Hartree})
    atoms.positions[1, 0] += 0.01
    atoms.get_potential_energy()
    atoms.positions = titanium().positions
    assert atoms.get_potential_energy() / Hartree == near(extrapolated, abs=1e-6)
    assert atoms.calc.result.evaluations < result.evaluations
    assert atoms.get_magnetic_moment() == near(0.6)
    assert atoms.calc.get_fermi_level() / Hartree == near(result.fermi_level.max(), abs=1e-5)

    titanium().write(path := str(folder / "POSCAR"))
    words = (
        "--cutoff 6Ha --kpts 1 1 1 --xc lda --bands 12 --smearing methfessel-paxton "
        "--temperature 0.04Ha --charge 0.3 --magnetization 0.6 --hubbard ti=0.1Ry "
        "--hubbard-projectors ortho-atomic"
    )
    command = [
        "run",
        path,
        *words.split(),
        "--pseudopotential",
        str(folder),
        "--checkpoint",
        f"{path}.npz",
    ]
    assert main(command) == 0
    assert "Fermi level down" in capsys.readouterr().out
    assert main([*command, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["zero_width_energy"] == near(extrapolated, abs=1e-6)
    assert record["evaluations"] <= 3


def test_a_charge_takes_electrons_away():
    charged = edft.minimize(edft.crystal(pair(), **SMALL, charge=0.5))
    expected = edft.minimize(edft.crystal(pair(), **SMALL).replace(electrons=5.5))
    assert charged.free_energy == near(expected.free_energy, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.abi", "natom 1 ntypat 1 znucl 13 acell 3*5 cellcharge 2"),
        (
            "a.pwi",
            "&system ibrav=1, A=3, nat=1, ntyp=1, tot_charge=2 /\nATOMIC_SPECIES\nAl 1 Al.upf\n"
            "ATOMIC_POSITIONS crystal\nAl 0 0 0\n",
        ),
    ],
    ids=["abinit", "pw.x"],
)
def test_the_command_does_not_drop_a_files_charge(tmp_path, capsys, name, text):
    (tmp_path / name).write_text(text)
    assert main(["run", str(tmp_path / name), "--cutoff", "4Ha"]) == 2
    assert "pass --charge 2, or --charge 0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hubbard": {"Ni": 0.1}}, "U is given for Ni, but the structure has only Al"),
        ({"pseudopotential": {"As": "dojo-pbe"}}, "none for Al, so gth-pade is used"),
        ({"smearing": "cold", "temperature": 0}, "cold smearing does nothing at temperature 0"),
    ],
    ids=["U", "pseudopotential", "smearing"],
)
def test_a_setting_that_does_nothing_draws_a_warning(keywords, message):
    with pytest.warns(UserWarning, match=message):
        assemble(pair(), **SMALL | keywords)


@pytest.mark.parametrize("xc", ["lda", "pbe"])
def test_a_density_that_rings_below_zero_has_a_small_energy_and_potential(xc):
    """A core that is cut off in reciprocal space does so in a vacuum, in either spin."""
    ringing = np.array([[1e-4, 1e-4, 1e-4, -1e-4], [-9.9e-5, -2e-4, -1e-4, -1e-4]])
    functional, gradient = find_functional(xc), np.full((2, 3, 4), 1e-5)
    found, pull_back = jax.vjp(jax.jit(lambda n: signed_energy(functional, n, gradient)), ringing)
    assert found[-1] == near(-find_functional("lda")(np.array([2e-4])))
    assert abs(found).max() < 2e-5
    assert abs(pull_back(np.ones(4))[0]).max() < 0.2


def test_lanthanums_empty_f_shell_gets_bands_and_trial_orbitals(tmp_path):
    """Its levels lie just above the Fermi level, and are too compact to be found by chance."""
    atom = find_pseudopotential("La", "gth-pade").atom()
    density = columns(np.interp(MESHES["linear"][0], atom.mesh.r, atom.density, right=0))
    text = re.sub("(?<=<PP_RHOATOM>)[^<]*", density, upf_text("La"))
    (path := tmp_path / "La.upf").write_text(text)
    keywords = {"xc": "lda", "pseudopotential": path}
    problem = assemble(bulk("La", "fcc", a=5.3), 8.0, **keywords)
    assert problem.start.columns.momenta[0].count(3) == 1
    assert problem.shape[-1] >= 5 + 5 + 7  # Its s and p, d and f bands.
