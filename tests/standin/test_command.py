"""edft-pw.x on its own: what it refuses, what it leaves on disk, and how it stops and goes on."""

import io
import os
import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import edft_pw_x
from edft_jax.cli import pw_x
from edft_jax.files.pw import arrays, folder, xml
from tests.standin.chains import OURS, agree, found
from tests.standin.inputs import ALUMINIUM, BENT, PATH, SILICON
from tests.systems.crystal.upf_files import DEBIAN

SAVE = Path("pwscf.save")
ENERGY = r"! +total energy += +(\S+)"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ESPRESSO_PSEUDO", str(DEBIAN))

    def run(text, code=0):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        status = pw_x.main(["-nk", "2"])
        output, run.errors = capsys.readouterr()
        assert status == code, output[-1000:] + run.errors
        return output

    return run


def saved(path):
    return xml.numbers(xml.read_output(SAVE / xml.NAME)[0], path)


def files():
    return {str(own): own.read_bytes() for own in Path().rglob("*") if own.is_file()}


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"system": "lforcet = .true."}, "lforcet"),
        ({"system": "input_dft = 'm06l'"}, "m06l"),
        ({"control": "calculation = 'vc-md'"}, "vc-md"),
        ({"control": "calculation = 'md'", "ions": "ion_temperature = 'nose'"}, "nose"),
        ({"control": "calculation = 'bands'"}, "pwscf.save"),
        ({"system": "la2F = .true."}, "la2F"),
        ({"control": "disk_io = 'some'"}, "disk_io"),
        ({"control": "prefix = '../above'"}, "outdir"),
        ({"system": "occupations = 'tetrahedra'", "kpoints": PATH}, "tetrahedra"),
    ],
)
def test_a_refusal_has_the_form_of_an_error_and_touches_no_file(run, parts, cause):
    output = run(SILICON.input(**parts), code=1)
    assert cause in re.search(r"%{70,}\n +Error in routine .*\n([^%]*)%{70,}", output)[1]
    assert "JOB DONE" not in output
    assert not list(Path().iterdir())


def test_a_users_words_stay_text(run):
    prefix, title = "a b;$(c)&<d>", '</title> & "more" <!--'
    run(SILICON.input(f"nstep = 0, prefix = '{prefix}', title = '{title}'"), code=255)
    assert {own.name for own in Path().iterdir()} == {f"{prefix}.save", f"{prefix}.xml"}
    control = ElementTree.parse(f"{prefix}.xml").find("input/control_variables")
    assert (control.findtext("prefix"), control.findtext("title")) == (prefix, title)


@pytest.mark.parametrize(
    ("card", "system", "count"),
    [
        ("K_POINTS automatic\n4 4 4 0 0 0", "", 8),
        ("K_POINTS automatic\n4 4 4 1 1 1", "", 10),
        ("K_POINTS automatic\n4 4 4 0 0 0", "nosym = .true.", 36),
        ("K_POINTS gamma", "", 1),
        (PATH, "", 5),
    ],
)
def test_a_dry_run_lists_the_points_of_pw_x(run, card, system, count):
    output = run(SILICON.input("nstep = 0", system, kpoints=card), code=255)
    assert "It is not Quantum ESPRESSO" in output
    assert found(r"number of k points= *(\d+)", output) == [count]
    agree(found(r"wk = +(\S+)", output).sum(), 2, 1e-5)


def test_a_space_group_gives_the_other_atoms(run):
    text = (
        "&control\nnstep = 0\n/\n&system\nspace_group = 227, A = 5.4, nat = 1, ntyp = 1, "
        "ecutwfc = 12\n/\n&electrons\n/\nATOMIC_SPECIES\nSi 28 Si.pz-vbc.UPF\n"
        "ATOMIC_POSITIONS crystal_sg\nSi 8a\n"
    )
    assert "48 Sym. Ops." in run(text, code=255)
    assert len(saved("atomic_structure/atomic_positions/atom")) == 2


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, (0, 0)),
        ({"OMPI_COMM_WORLD_RANK": "3", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, (3, 4)),
        ({"PMI_RANK": "0", "MPI_LOCALNRANKS": "4", "OMP_NUM_THREADS": "2"}, (0, 8)),
        ({"SLURM_PROCID": "0", "SLURM_STEP_TASKS_PER_NODE": "16(x2),8"}, (0, 16)),
        ({"SLURM_PROCID": "0", "OMPI_COMM_WORLD_RANK": "1"}, (1, 0)),
    ],
)
def test_a_launcher_tells_the_rank_and_the_cores(variables, expected):
    assert edft_pw_x.rank_and_cores(variables) == expected


def test_an_ascii_locale_takes_any_text(tmp_path):
    variables = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    text = SILICON.input("größe = 1").encode()
    done = subprocess.run([OURS], input=text, cwd=tmp_path, env=variables, capture_output=True)
    assert b"gr\\xf6\\xdfe" in done.stdout


def test_only_the_first_rank_works(tmp_path):
    variables = os.environ | {"PMI_RANK": "1", "ESPRESSO_PSEUDO": str(DEBIAN)}
    text = SILICON.input().encode()
    assert not subprocess.check_output([OURS], input=text, cwd=tmp_path, env=variables)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("killed_at", ["pwscf.save", ".pwscf.save.part"])
def test_a_kill_leaves_a_whole_folder(tmp_path, monkeypatch, killed_at):
    (save := tmp_path / SAVE).mkdir()
    (save / "density").write_text("old")
    (save / "notes").write_text("the user's")

    def write():
        with folder.replacing_folder(save, lambda name: name == "density") as new:
            (new / "density").write_text("new")

    def rename(path, target):
        if path.name == killed_at:
            raise KeyboardInterrupt
        os.rename(path, target)

    def content():
        return {own.name: own.read_text() for own in folder.latest(save).iterdir()}

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", rename)
        write()
    assert content() == {"density": "old", "notes": "the user's"}
    write()
    assert content() == {"density": "new", "notes": "the user's"}
    assert list(tmp_path.iterdir()) == [save]


@pytest.mark.parametrize("form", arrays.FORMS)
def test_a_density_is_read_back_or_said_to_be_damaged(tmp_path, form):
    waves = arrays.Waves(np.eye(3, dtype=int), np.arange(6).reshape(2, 3) * (1 + 2j), False)
    arrays.write_density(stem := tmp_path / "charge-density", [form], waves, np.eye(3))
    np.testing.assert_equal(tuple(arrays.read_density(stem)), tuple(waves))
    (path := stem.with_suffix(f".{form}")).write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match="is damaged"):
        arrays.read_density(stem)


@pytest.mark.slow
def test_bands_and_a_restart_go_on_from_the_folder(run):
    output = run(SILICON.input())
    agree(energy := found(ENERGY, output), [-15.614354], 2e-5)  # pw.x's.
    at_gamma = saved("band_structure/ks_energies/eigenvalues")[0]
    again = run(SILICON.input(electrons="startingwfc = 'file'"))
    agree(found(ENERGY, again), energy, 1e-7)
    first_errors = [found(r"accuracy +< +(\S+)", own)[0] for own in (again, output)]
    assert first_errors[0] < 1e-9 < 1e-4 < first_errors[1]
    density = (SAVE / "charge-density.dat").read_bytes()
    run(SILICON.input("calculation = 'bands'", "nbnd = 8", kpoints=PATH))
    levels = saved("band_structure/ks_energies/eigenvalues")
    assert levels.shape == (5, 8)
    agree(levels[0, :4], at_gamma, 1e-5)
    assert (SAVE / "charge-density.dat").read_bytes() == density
    before = files()
    assert "electrons" in run(SILICON.input("calculation = 'nscf'", "tot_charge = 2"), code=1)
    assert files() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("disk_io", "stems"),
    [("none", ""), ("minimal", "data-file-schema"), ("nowf", "data-file-schema charge-density Si")],
)
def test_disk_io_chooses_the_files(run, disk_io, stems):
    run(SILICON.input(f"disk_io = '{disk_io}'"))
    assert {own.name.partition(".")[0] for own in SAVE.glob("*")} == set(stems.split())


@pytest.mark.slow
def test_an_exit_file_stops_a_solve_and_a_restart_finishes_it(run, monkeypatch):
    from edft_jax.pw.standin import results

    whole = found(ENERGY, run(SILICON.input("disk_io = 'none'")))
    with monkeypatch.context() as patch:
        patch.setattr(results, "iteration", lambda *_: Path("pwscf.EXIT").touch() or "")
        output = run(SILICON.input(), code=255)
    assert "stopped by user request" in output
    assert not re.search(ENERGY, output)
    assert not Path("pwscf.EXIT").exists()
    assert "finish it first" in run(SILICON.input("calculation = 'nscf'"), code=1)
    agree(found(ENERGY, run(SILICON.input("restart_mode = 'restart'"))), whole, 1e-7)


@pytest.mark.slow
def test_a_job_that_is_stopped_at_once_does_not_restart_as_the_last_one(run):
    run(SILICON.input())
    assert "Maximum CPU time" in run(BENT.input("max_seconds = 0"), code=255)
    run(BENT.input("restart_mode = 'restart'"))
    agree(saved("atomic_structure/atomic_positions/atom")[1] / 10.2, [0.26, 0.25, 0.24], 1e-6)


@pytest.mark.slow
def test_a_folder_serves_without_pseudo_dir_or_whole_orbitals(run):
    energy = found(ENERGY, run(SILICON.input()))
    before = files()
    run(SILICON.input("disk_io = 'minimal', restart_mode = 'restart', pseudo_dir = 'gone'"))
    assert files().keys() == before.keys()
    run(SILICON.input())
    (SAVE / "wfc1.dat").write_bytes(b"")
    agree(found(ENERGY, run(SILICON.input("restart_mode = 'restart'"))), energy, 1e-7)
    assert "the start is from the density" in run.errors
    run(SILICON.input("calculation = 'nscf', pseudo_dir = 'gone'", "input_dft = 'pbe'"))
    assert "was solved with pz" in run.errors


@pytest.mark.slow
def test_a_relaxation_out_of_steps_says_so_and_goes_on(run):
    control = "calculation = 'relax', forc_conv_thr = 1e-4"
    assert "maximum number of steps" in run(BENT.input(f"{control}, nstep = 2"), code=3)
    assert "not relaxed" in run.errors
    assert "End final coordinates" in run(BENT.input(f"{control}, restart_mode = 'restart'"))
    first, second = saved("atomic_structure/atomic_positions/atom")
    agree(second - first, [10.2 / 4] * 3, 1e-3)


@pytest.mark.slow
def test_dynamics_keeps_its_energy(run):
    output = run(BENT.input("calculation = 'md', nstep = 6", "nosym = .true."))
    total, potential = found(r"\(const\) += +(\S+)", output), found(ENERGY, output)
    assert len(total) == 6
    assert np.ptp(total[1:]) < 0.02 * np.ptp(potential)


@pytest.mark.slow
def test_tetrahedra_give_the_energy_of_pw_x(run):
    text = ALUMINIUM.input(
        system="occupations = 'tetrahedra'", kpoints="K_POINTS automatic\n4 4 4 0 0 0"
    )
    agree(found(ENERGY, run(text)), [-4.187436], 4e-5)
