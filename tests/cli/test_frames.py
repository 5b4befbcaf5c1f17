"""`edft-jax run --all`."""

import os
import re
import signal
import subprocess
import sys
import time

import ase.io
import numpy as np
import pytest
from ase import Atoms

from edft_jax.ase import EnsembleDFT
from edft_jax.cli import main
from edft_jax.systems.crystal.basis.grids import MOST_REFINEMENT, shared_grids
from edft_jax.systems.crystal.basis.kpoints import mesh_for_spacing
from tests.models import near
from tests.systems.crystal.cases import SMALL_IN_EV, pair

OPTIONS = "--cutoff 4Ha --xc lda --temperature 0.02Ha --bands 8 --kspacing 9"
COMMAND = f"run in.extxyz --all --output out.extxyz {OPTIONS}"


def frames(count):
    made = [pair() for _ in range(count)]
    for seed, atoms in enumerate(made):
        atoms.rattle(0.05, seed=seed)
        atoms.info["note"] = f'frame "{seed}" = a\\b'
    return made


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("in.extxyz", frames(3))
    return tmp_path


def test_each_frame_gets_the_calculators_labels_in_place_of_its_own(folder):
    text = (folder / "in.extxyz").read_text().replace(" pbc=", " energy=7 magmom=7 pbc=")
    text = text.replace(" pbc=", ' virial="7 0 0 0 7 0 0 0 7" pbc=')
    (folder / "in.extxyz").write_text(text)
    assert main(COMMAND.split()) == 0
    given, found = ase.io.read("in.extxyz", ":"), ase.io.read("out.extxyz", ":")
    assert [atoms.info["edft_frame"] for atoms in found] == [0, 1, 2]
    for old, new in zip(given, found, strict=True):
        assert (new, new.info["note"]) == (old, old.info["note"])
        assert "virial" not in new.info
        assert min(new.info["edft_fft_grid"]) > 1
        assert new.info["edft_kpts"].tolist() == [1, 1, 1]
        calculator = EnsembleDFT(**SMALL_IN_EV)
        assert new.calc.results.keys() == set(calculator.implemented_properties) - {"dipole"}
        for name, value in new.calc.results.items():
            assert value == near(calculator.get_property(name, old), abs=1e-6), name


def test_the_users_own_entries_stay_unless_the_format_cannot_hold_them(folder, capsys):
    (atoms,) = frames(1)
    atoms.info |= {"lines": "a\nb", "empty": "", "REF_energy": 1.5}
    atoms.new_array("REF_forces", np.ones((2, 3)))
    atoms.info["ragged"] = [[1], [2, 3]]
    ase.io.write("in.traj", atoms)
    assert main(COMMAND.replace("in.extxyz", "in.traj").split()) == 0
    assert re.findall("cannot hold '(.*)'", capsys.readouterr().err) == ["lines", "empty", "ragged"]
    assert ase.io.read("out.extxyz").info["REF_energy"] == 1.5
    atoms.info = {}
    ase.io.write("in.extxyz", atoms)
    assert main(COMMAND.replace("out.extxyz", "more.extxyz").split()) == 0
    assert ase.io.read("more.extxyz").arrays["REF_forces"].tolist() == [[1] * 3] * 2


def test_a_pseudopotential_is_known_by_its_content(folder, capsys):
    text = "Al GTH-X\n2 1\n0.45 1 %s\n0\n"
    for name, depth, code in ("a", -8.4, 0), ("moved", -8.4, 0), ("a", -8.3, 2):
        (folder / name).write_text(text % depth)
        assert main([*COMMAND.split(), "--pseudopotential", name]) == code
    out, err = capsys.readouterr()
    assert "3 of them from an earlier run" in out
    assert "other options" in err


def test_a_frame_that_states_a_charge_is_not_labelled_as_neutral(folder, capsys):
    given = frames(2)
    given[0].info["charge"] = 1
    ase.io.write("in.extxyz", given)
    assert main(COMMAND.split()) == 1
    assert "frame 0 (Al2) failed: the file gives the cell a charge" in capsys.readouterr().err
    with (folder / "out.extxyz").open("a") as file:
        file.write("\n\n \n")  # As an editor may leave it.
    assert main(COMMAND.split()) == 1
    assert "1 of them from an earlier run" in capsys.readouterr().out


def test_frames_that_fail_are_named_and_left_out_and_tried_again(folder, capsys):
    given = frames(3)
    given[1].positions[1] = given[1].positions[0]
    ase.io.write("in.extxyz", [*given, Atoms("H")])
    assert main([*COMMAND.split(), "--max-steps", "1"]) == 1
    assert "frame 2 (Al2) failed: not converged" in capsys.readouterr().err
    assert not (folder / "out.extxyz").exists()
    assert main(COMMAND.split()) == 1
    out, err = capsys.readouterr()
    assert "frame(s) 1 3" in out
    assert "frame 1 (Al2) failed: atoms 0 and 1" in err
    assert [atoms.info["edft_frame"] for atoms in ase.io.read("out.extxyz", ":")] == [0, 2]


@pytest.mark.parametrize("kept", [0, 1, 5, 60, -200, -1])
def test_a_frame_that_was_cut_short_is_the_only_one_solved_again(folder, capsys, kept):
    main(COMMAND.split())
    whole = (folder / "out.extxyz").read_text()
    lines = whole.splitlines(keepends=True)
    (folder / "out.extxyz").write_text("".join(lines[8:] + lines[:4]) + "".join(lines[4:8])[:kept])
    assert main(COMMAND.split()) == 0
    assert "3 of 3 frames labelled" in (out := capsys.readouterr().out)
    assert "2 of them from an earlier run" in out
    assert (folder / "out.extxyz").read_text() == whole


@pytest.mark.parametrize("content", ["the input", "notes", "other options", "other frames"])
def test_an_output_that_holds_anything_else_is_left_alone(folder, capsys, content):
    if content.startswith("other"):
        main([*COMMAND.split(), *["--no-forces"] * (content == "other options")])
        ase.io.write("in.extxyz", frames(2 if content == "other frames" else 3))
    else:
        text = "notes" if content == "notes" else (folder / "in.extxyz").read_text()
        (folder / "out.extxyz").write_text(text)
    before = (folder / "out.extxyz").read_bytes()
    assert main(COMMAND.split()) == 2
    assert "would be overwritten" in capsys.readouterr().err
    assert (folder / "out.extxyz").read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("--all", "", "go together"),
        ("--output out.extxyz", "", "go together"),
        ("out.extxyz", "in.extxyz", "different files"),
        ("out.extxyz", "out.traj", "end its name"),
        ("--kspacing 9", "--kspacing 0", "above 0"),
        ("--kspacing 9", "--kspacing 9eV", "0.25/A"),
        ("--all", "--all --kpts 2 2 2", "excludes --kpts"),
        ("--all", "--all --frame 0", "--frame is for one"),
        ("--xc lda", "--xc ldb", "ldb"),
        ("--all", "--all --pseudopotential dojo", "no frame can be solved"),
    ],
)
def test_bad_options_are_refused_before_any_frame(folder, capsys, old, new, cause):
    assert main(COMMAND.replace(old, new).split()) == 2
    assert cause in capsys.readouterr().err
    assert os.listdir(folder) == ["in.extxyz"]


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_on_every_core_loses_and_repeats_nothing(folder, how):
    ase.io.write("in.extxyz", frames(60))
    command = [sys.executable, "-m", "edft_jax", *COMMAND.split()]
    settings = os.environ | {"OMP_NUM_THREADS": "2"}
    with subprocess.Popen(command, env=settings) as process:
        while not (folder / "out.extxyz").exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.05)
        process.send_signal(how)
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    first = ase.io.read("out.extxyz", ":")
    assert f", {len(first)} of them" in subprocess.check_output(command, env=settings, text=True)
    found = ase.io.read("out.extxyz", ":")
    assert [atoms.info["edft_frame"] for atoms in found] == list(range(60))
    for atoms in first:
        assert np.array_equal(found[atoms.info["edft_frame"]].get_forces(), atoms.get_forces())


def test_a_spacing_counts_two_pi():
    cell = np.diag([2 * np.pi, 4 * np.pi, 1])
    assert mesh_for_spacing(cell, 0.25) == (4, 2, 26)
    assert mesh_for_spacing(cell, 0.24) == (5, 3, 27)


def test_like_structures_share_a_grid_that_is_a_little_finer():
    own = {
        0: ("A", (20, 24, 20)),
        1: ("A", (24, 20, 20)),
        2: ("B", (20, 20, 20)),
        3: ("A", (40,) * 3),
    }
    grids = shared_grids(own)
    assert grids == {0: (24, 24, 20), 1: (24, 24, 20), 2: (20, 20, 20), 3: (40, 40, 40)}
    assert all(np.prod(grids[i]) <= MOST_REFINEMENT * np.prod(own[i][1]) for i in own)


@pytest.mark.slow
def test_hessian_products_are_labels_that_a_resumed_run_keeps(folder):
    command = [*COMMAND.split(), "--hessian-products", "2"]
    ase.io.write("in.extxyz", frames(1))
    assert main(command) == 0
    first = ase.io.read("out.extxyz")
    ase.io.write("in.extxyz", frames(2))
    assert main(command) == 0
    found, second = ase.io.read("out.extxyz", ":")
    assert (found.arrays["hessian_products"] == first.arrays["hessian_products"]).all()
    assert (found.arrays["hessian_vectors"] != second.arrays["hessian_vectors"]).all()
    forces = []
    for h in 5e-4, -5e-4:
        moved = found.copy()
        moved.positions += h * found.arrays["hessian_vectors"][:, 3:]
        moved.calc = EnsembleDFT(**SMALL_IN_EV, tolerance=1e-7)
        forces.append(moved.get_forces())
    assert found.arrays["hessian_products"][:, 3:] == near((forces[1] - forces[0]) / 1e-3, abs=5e-3)
    assert (
        main(COMMAND.replace("in.extxyz", "out.extxyz", 1).replace("t out.", "t new.").split()) == 0
    )
    assert "hessian_products" not in ase.io.read("new.extxyz").arrays
