import gzip
import re

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from edft_jax.cli.structure_file import read_structure

NAMES = ["salt.cif", "POSCAR", "salt.extxyz"]
HABITS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "blank line above": lambda text: "\n" + text,
    "blank line below": lambda text: re.sub(r"\n(?=.*\n$)", "\n\n", text) + "\n\n",
    "comment": lambda text: text + "# Å é\n",
    "upper case": lambda text: text.replace("Si", "SI").replace("Co", "CO"),
    "lower case": str.lower,
    "fortran": lambda text: re.sub(r"(\d\.\d+)", r"\1D+00", text),
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]


def crystal():
    return bulk("CoSi", "rocksalt", a=4.5)


def sample(folder, name):
    crystal().write(folder / name)
    return (folder / name).read_text()


def assert_same(atoms):
    assert list(atoms.symbols) == ["Co", "Si"]
    np.testing.assert_allclose(atoms.cell.cellpar(), crystal().cell.cellpar(), atol=1e-6)
    assert atoms.get_distance(0, 1, mic=True) == pytest.approx(2.25)


@settings(deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(NAMES), st.sets(st.sampled_from(list(HABITS))), st.sampled_from(ENCODINGS))
def test_files_as_people_have_them(tmp_path, name, habits, encoding):
    folder = tmp_path / "mes données @2"
    folder.mkdir(exist_ok=True)
    text = sample(tmp_path, name)
    for habit in reversed(HABITS):
        text = HABITS[habit](text) if habit in habits else text
    (folder / name).write_bytes(text.encode(encoding))
    assert_same(read_structure(folder / name))


@settings(deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(NAMES), st.floats(0, 1), st.integers(0, 60), st.binary(max_size=4))
@pytest.mark.filterwarnings("ignore")
def test_damage_gives_atoms_or_a_message_that_names_the_file(tmp_path, name, where, length, junk):
    data = sample(tmp_path, name).encode()
    start = int(where * len(data))
    (tmp_path / name).write_bytes(data[:start] + junk + data[start + length :])
    try:
        assert isinstance(read_structure(tmp_path / name), ase.Atoms)
    except ValueError as error:
        assert name in str(error)


def test_binary_and_compressed_files(tmp_path):
    crystal().write(tmp_path / "a@1.traj")
    (tmp_path / "a.cif.gz").write_bytes(gzip.compress(sample(tmp_path, "a.cif").encode()))
    assert_same(read_structure(tmp_path / "a@1.traj"))
    assert_same(read_structure(tmp_path / "a.cif.gz"))


@pytest.mark.parametrize("name", ["a.cif", "a.extxyz"])
def test_several_frames_need_a_choice(tmp_path, name):
    bulk("Al").write(path := tmp_path / name)
    path.write_text(path.read_text() + "\n" + sample(tmp_path, "b" + name))
    for frame in (None, 2):
        with pytest.raises(ValueError, match=r"holds 2 structure.*--frame"):
            read_structure(path, frame=frame)
    assert_same(read_structure(path, frame=-1))


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ("CO1 0 0 0", "may be C or Co"),
        ("Al1 0 0 0\nSi1 0 0 0", "shares a site"),
        ("Al1 0 0 0\nAl2 0.5 0.5 0.5 1", "Wrong number"),
        ("Q1 0 0 0", "names no element"),
    ],
)
@pytest.mark.filterwarnings("ignore:scaled_positions")
def test_cif_sites_are_never_guessed_or_dropped(tmp_path, sites, message):
    head = sample(tmp_path, "a.cif").partition("  _atom_site_type_symbol")[0]
    columns = "".join(f"_atom_site_{c}\n" for c in ("label", "fract_x", "fract_y", "fract_z"))
    (tmp_path / "a.cif").write_text(head + columns + sites + "\n")
    with pytest.raises(ValueError, match=message):
        read_structure(tmp_path / "a.cif")


def test_an_unknown_format_can_be_named(tmp_path):
    (path := tmp_path / "notes.txt").write_text(sample(tmp_path, "POSCAR"))
    with pytest.raises(ValueError, match=r"--format|not a valid"):
        read_structure(path)
    assert_same(read_structure(path, "vasp"))
