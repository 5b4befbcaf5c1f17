import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.cell import Cell
from ase.io.cube import read_cube_data
from ase.units import Bohr

import edft_jax as edft
from edft_jax.cli import run, spectrum
from edft_jax.cli.units import ENERGY_UNITS, in_atomic_units
from edft_jax.support.units import KELVIN
from tests.systems.crystal.cases import SMALL, pair

SETTINGS = "--cutoff 8Ry --kpts 1 1 1 --xc lda --temperature 0.02Ha --bands 8"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pair().write("POSCAR")
    parser = argparse.ArgumentParser()
    run.add_arguments(parser)
    return lambda words, path="POSCAR": run.run(parser.parse_args([path, *words.split()]))


def test_json_and_cube_hold_the_solution(command, capsys):
    assert command(f"{SETTINGS} --json --cube n.cube --progress") == 0
    printed = capsys.readouterr()
    record, problem = json.loads(printed.out), edft.crystal(pair(), **SMALL)
    result = edft.minimize(problem)
    forces, stress = problem.energy.forces_and_stress(result.orbitals, result.occupations)
    assert record["converged"] and "residual" in printed.err
    assert record["free_energy"] == pytest.approx(float(result.free_energy), abs=1e-9)
    assert sum(record["terms"].values()) == pytest.approx(record["energy"], abs=1e-10)
    np.testing.assert_allclose(record["forces"], forces, atol=1e-6)
    assert record["stress"][3] == pytest.approx(float(stress[1, 2]), abs=1e-8)
    density, atoms = read_cube_data("n.cube")
    assert density.mean() * atoms.get_volume() / Bohr**3 == pytest.approx(6, abs=1e-4)
    np.testing.assert_allclose(atoms.positions, pair().positions, atol=1e-5)


def test_a_path_follows_the_special_points_of_a_relaxed_cell():
    before, after, cubic = (Cell.new([3, 3, 3, *[angle] * 3]) for angle in (58, 54, 60))
    request = spectrum.Request(before.bandpath("GB", npoints=5), None, None, None)
    end = spectrum.in_relaxed_cell(request, after).path.kpts[-1]
    cosine = np.cos(np.radians(54))
    assert end.max() == pytest.approx((1 + 4 * cosine) / (2 + 4 * cosine))
    with pytest.warns(UserWarning, match="from RHL1 to FCC"):
        assert spectrum.in_relaxed_cell(request, cubic) is request


def test_a_symmetry_tolerance_is_a_length(command, monkeypatch):
    def stop(*_, **settings):
        raise InterruptedError(settings["symmetry"])

    monkeypatch.setattr(run, "assemble", stop)
    with pytest.raises(InterruptedError) as stopped:
        command(f"{SETTINGS} --symmetry 0.001A")
    assert stopped.value.args[0] == pytest.approx(0.001 / Bohr)


@pytest.mark.slow
def test_two_devices_find_the_same(command, capsys):
    words = f"{SETTINGS} --json --kpts 3 1 1"
    assert command(words) == 0
    alone = json.loads(capsys.readouterr().out)
    shown = subprocess.check_output(
        [sys.executable, "-m", "edft_jax", "run", "POSCAR", *words.split(), "--devices", "2"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
    )
    spread = json.loads(shown)
    assert spread["free_energy"] == pytest.approx(alone["free_energy"], abs=1e-10)
    np.testing.assert_allclose(spread["forces"], alone["forces"], atol=1e-7)


def test_an_unconverged_run_fails_and_its_checkpoint_resumes(command, capsys):
    with pytest.warns(edft.ConvergenceWarning):
        assert command(f"{SETTINGS} --max-steps 3 --no-forces --checkpoint state.npz") == 1
    report = capsys.readouterr().out
    assert "NOT CONVERGED" in report and "  hartree " in report
    stopped = edft.load("state.npz")
    assert command(f"{SETTINGS} --checkpoint state.npz") == 0
    assert "GPa" in capsys.readouterr().out
    assert edft.load("state.npz").history.free_energy[0] == pytest.approx(
        float(stopped.free_energy)
    )


@pytest.mark.parametrize(
    ("text", "hartree"),
    [("400eV", 14.69973), ("30 Ry", 15), ("1D-2ha", 0.01), ("300K", 9.50043e-4), ("0", 0)],
)
def test_units(text, hartree):
    units = ENERGY_UNITS | {"K": KELVIN}
    assert in_atomic_units("--x", text, units) == pytest.approx(hartree, rel=1e-6)


@pytest.mark.parametrize(
    ("words", "error", "message"),
    [
        ("--cutoff 400", ValueError, "its unit"),
        ("--cutoff 400K", ValueError, "its unit"),
        ("--cutoff 4Ha --temperature 0,1eV", ValueError, "its unit"),
        ("--cutoff 4Ha --magmoms 1 2 3", ValueError, "3 values; pass one"),
        ("--cutoff 4Ha --tolerance=", ValueError, "its unit"),
        ("--cutoff 4Ha --devices 0", ValueError, "--devices=0"),
        ("--cutoff 4Ha --cube POSCAR", ValueError, "different files"),
        ("--cutoff 4Ha --cube nowhere/n.cube", OSError, "no folder"),
        ("--cutoff 4Ha --pseudopotential al=gth-pbe-q9", ValueError, "'gth-pbe-q9' for Al"),
    ],
)
def test_bad_options_are_refused_before_solving(command, words, error, message):
    with pytest.raises(error, match=message):
        command(words)


def test_a_partly_occupied_cif_is_refused(command, tmp_path):
    pair().write(path := tmp_path / "a.cif")
    path.write_text(path.read_text().replace("1.0000\n", "0.5\n"))
    with pytest.raises(ValueError, match="partly occupied"):
        command(SETTINGS, "a.cif")


def test_bands_and_states_are_reported_and_drawn(command, capsys):
    assert command(f"{SETTINGS} --path GX,YG --points 5 --dos 2 1 1 --plot a.svg --json") == 0
    record = json.loads(capsys.readouterr().out)
    structure = record["band_structure"]
    assert [label for _, label in structure["labels"]] == list("GXYG")
    corners = pair().cell.bandpath().special_points
    for index, label in structure["labels"]:
        np.testing.assert_allclose(structure["kpoints"][index], corners[label], atol=1e-12)
    assert structure["levels"][0][0] == pytest.approx(record["levels"][0][0], abs=1e-5)
    assert len(record["dos"]["states"][0]) == len(record["dos"]["energies"])
    assert len(spectrum.report(record)) == 5
    assert "states per eV" in Path("a.svg").read_text()


def test_a_path_has_the_points_of_the_symmetrised_lattice(command):
    cell = Cell.new([2.86] * 3 + [60.1] * 3)
    Atoms("Al", cell=cell, pbc=True).write("POSCAR")
    with pytest.raises(ValueError, match="the lattice is RHL1"):
        command(f"{SETTINGS} --path GW")
    with pytest.raises(ValueError, match="the lattice is FCC"):
        command(f"{SETTINGS} --path GZ --symmetry 0.02A")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--path GQ", "join two or more of G"),
        ("--path GX,Y", "in each part"),
        ("--plot a.png", "need --path"),
        ("--dos 0 1 1", "--dos=0"),
    ],
)
def test_a_bad_request_for_bands_is_refused_before_the_solve(command, words, cause, capsys):
    with pytest.raises(ValueError, match=cause):
        command(f"{SETTINGS} {words}")
    assert not capsys.readouterr().out
