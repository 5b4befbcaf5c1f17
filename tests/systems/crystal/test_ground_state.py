"""`GroundState`, and the keywords that give Python what an input of pw.x can ask for."""

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, Hartree

import edft_jax as edft
from edft_jax.ase import EnsembleDFT
from edft_jax.ase.keywords import converted
from edft_jax.cli import main
from edft_jax.pw import read_input
from edft_jax.systems.crystal.build import assemble
from tests.models import near
from tests.systems.crystal.cases import SMALL, SMALL_IN_EV, pair
from tests.systems.crystal.upf_files import write_folder

ONE_SITE = {"species": ["Al1", "Al2"], "hubbard": {"Al2": {"U": 0.1, "shell": "3p"}}}


def solved(atoms, **keywords):
    problem = edft.crystal(atoms, **SMALL | keywords)
    return edft.GroundState(problem, edft.minimize(problem))


def test_it_gives_what_the_energy_and_the_calculator_do():
    state, atoms = solved(pair()), pair()
    energy, arrays = state.problem.energy, (state.result.orbitals, state.result.occupations)
    forces, stress = energy.forces_and_stress(*arrays)
    assert (state.forces, state.stress) == (near(forces), near(stress))
    assert sum(state.terms.values()) == near(state.result.energy)
    assert (state.charge, state.magnetization, state.dipole) == (0, 0, None)
    assert state.hubbard_occupations == {}
    atoms.calc = EnsembleDFT(**SMALL_IN_EV)
    assert atoms.get_forces() == near(state.forces * Hartree / Bohr, abs=1e-6)
    assert atoms.calc.state.free_energy == near(state.free_energy)


def test_a_result_of_another_problem_gives_no_forces():
    result = solved(pair()).result
    moved = pair()
    moved.positions[0, 0] += 0.01
    with pytest.raises(ValueError, match="not of this problem"):
        _ = edft.GroundState(edft.crystal(moved, **SMALL), result).forces


@pytest.mark.slow
def test_a_u_on_the_p_shell_of_one_site_has_the_energy_of_its_occupation_matrix(tmp_path, capsys):
    state = solved(pair(), **ONE_SITE)
    ((atom, n),) = state.hubbard_occupations.items()
    assert (atom, n.shape) == (1, (2, 3, 3))
    assert 0.5 < np.trace(n.sum(0)) < 3
    assert state.terms["hubbard"] == near(0.1 / 2 * np.trace((n - n @ n).sum(0)))

    in_ev = ONE_SITE | {"hubbard": {"Al2": {"U": 0.1 * Hartree, "shell": "3p"}}}
    found = EnsembleDFT(**SMALL_IN_EV, **in_ev).get_property("free_energy", pair())
    assert found / Hartree == near(state.free_energy, abs=1e-9)
    pair().write(path := str(tmp_path / "pair.extxyz"))
    words = "--cutoff 4Ha --kpts 1 1 1 --xc lda --temperature 0.02Ha --bands 8 --no-forces"
    main(["run", path, *words.split(), "--species", "Al1", "Al2", "--hubbard", "Al2-3p=0.1Ha"])
    assert f"{state.free_energy:.7f}"[:-1] in capsys.readouterr().out


def test_a_species_has_its_own_pseudopotential_and_no_symmetry_exchanges_two():
    atoms, keywords = bulk("Si"), {"cutoff": 3.0, "kpts": (2, 2, 2), "species": ["A", "B"]}
    assert len(assemble(atoms, **keywords).energy.symmetry.rotations) == 24
    atoms.symbols = "Mg2"
    sources = {"Mg": "gth-pade-q2", "B": "gth-pade-q10"}
    charges = assemble(atoms, **keywords, pseudopotential=sources).energy.part("ewald").charges
    assert charges.tolist() == [2, 10]
    atoms.symbols = "MgO"
    with pytest.raises(ValueError, match="species A has atoms of several elements"):
        assemble(atoms, 3.0, species=["A", "A"])


def test_listed_points_stand_for_their_stars():
    def sampled(kpts, **keywords):
        basis = assemble(bulk("Si"), 3.0, kpts=kpts, **keywords).energy.basis
        return np.column_stack([basis.kpoints, basis.shares])

    irreducible = sampled((3, 3, 3))
    np.testing.assert_allclose(sampled(irreducible), irreducible, atol=1e-12)
    assert assemble(bulk("Si"), 3.0, kpts=irreducible).energy.symmetry is not None
    assert sampled([[0, 0, 0.25], [0, 0.25, 0]])[:, 3] == near([1])
    assert sampled([[0, 0, 0.25], [0, 0.25, 0]], symmetry=False)[:, 3] == near([0.5, 0.5])


def test_the_calculator_takes_fields_and_forces_in_its_own_units():
    given = {"sawtooth": {"axis": 2, "field": 0.1}, "external_forces": [[0, 0, 1], [0, 0, -1]]}
    found = converted(given)
    assert found["sawtooth"] == {"axis": 2, "field": near(0.1 / 51.422, rel=1e-4)}
    assert found["external_forces"][0, 2] == near(1 / 51.422, rel=1e-4)


def test_an_input_of_pw_x_is_read_into_keywords(tmp_path):
    write_folder(tmp_path, ["Si"])
    (path := tmp_path / "scf.in").write_text(
        "&control pseudo_dir = '.' /\n&system ibrav=2, A=5.4, nat=1, ntyp=1, ecutwfc=8 /\n"
        "ATOMIC_SPECIES\nSi 28 Si.upf\nATOMIC_POSITIONS alat\nSi 0 0 0\n"
    )
    atoms, keywords = read_input(path)
    assert (keywords["cutoff"], assemble(atoms, **keywords).shape[-1]) == (4, 2)
