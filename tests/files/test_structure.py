import gzip
import re

import ase.io
import numpy as np
import pytest
import spglib
from ase.build import bulk
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from edft_jax.files.structure import read_structure

NAMES = ["salt.cif", "POSCAR", "salt.extxyz"]
CUBE = "5.4 5.4 5.4 90 90 90"
HABITS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "blank line above": lambda text: "\n" + text,
    "blank line below": lambda text: re.sub(r"\n(?=.*\n$)", "\n\n", text) + "\n\n",
    "comment": lambda text: text + "# Å é\n",
    "upper case": lambda text: text.replace("Si", "SI").replace("Co", "CO"),
    "all capitals": str.upper,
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
    head = re.sub("_chemical_formula.*", "", head)
    columns = "".join(f"_atom_site_{c}\n" for c in ("label", "fract_x", "fract_y", "fract_z"))
    (tmp_path / "a.cif").write_text(head + columns + sites + "\n")
    with pytest.raises(ValueError, match=message):
        read_structure(tmp_path / "a.cif")


def test_an_unknown_format_can_be_named(tmp_path):
    (path := tmp_path / "notes.txt").write_text(sample(tmp_path, "POSCAR"))
    with pytest.raises(ValueError, match=r"--format|cannot be read"):
        read_structure(path)
    assert_same(read_structure(path, "vasp"))


def write_cif(folder, symmetry, cell, site):
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    columns = ["label", "fract_x", "fract_y", "fract_z", "symmetry_multiplicity"]
    lines = [
        "data_x",
        symmetry,
        *(f"_cell_{name} {value}" for name, value in zip(names, cell.split(), strict=True)),
        "loop_",
        *(f"_atom_site_{column}" for column in columns[: len(site.split())]),
        site,
    ]
    (path := folder / "a.cif").write_text("\n".join(lines) + "\n")
    return path


def symbol(name):
    return f"_symmetry_space_group_name_H-M '{name}'"


@pytest.mark.parametrize(
    ("symmetry", "cell", "site", "count", "group"),
    [
        (symbol("F d -3 m :2"), CUBE, "Si .125 .125 .125", 8, 227),
        (symbol("F d -3 m Z"), CUBE, "Si .125 .125 .125", 8, 227),
        (symbol("Fd3m"), CUBE, "Si 0 0 0 8", 8, 227),
        (symbol("Fm-3m"), CUBE, "Al 0 0 0", 4, 225),
        ("_space_group_IT_number 229", CUBE, "Fe 0 0 0", 2, 229),
        ("_space_group_name_Hall 'F -4 2 3'", CUBE, "Si .1 .1 .1", 16, 216),
        ("_space_group.name_H-M_alt 'F -4 3 m'", CUBE, "Si .1 .1 .1", 16, 216),
        (symbol("R -3 m"), "4.7 4.7 4.7 57 57 57", "Bi .237 .237 .237", 2, 166),
        (symbol("R -3 m"), "4.5 4.5 11.8 90 90 120", "Bi 0 0 .237", 6, 166),
        (symbol("P 63/m m c"), "3 3 5 90 90 120", "Mg .333333 .666667 .25", 2, 194),
        (symbol("Cmca"), "3.3 10.5 4.4 90 90 90", "P 0 .1 .08", 8, 64),
        (
            "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n-x,-y,-z",
            "4 5 6 80 85 95",
            "S .1 .2 .3",
            2,
            2,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_cifs_space_group_is_taken_in_its_own_setting(
    tmp_path, symmetry, cell, site, count, group
):
    atoms = read_structure(write_cif(tmp_path, symmetry, cell, site))
    found = spglib.get_symmetry_dataset(
        (atoms.cell, atoms.get_scaled_positions(), atoms.numbers), 1e-3
    )
    assert (len(atoms), found.number) == (count, group)


def test_a_glide_of_another_setting(tmp_path):
    path = write_cif(
        tmp_path, symbol("P 21/n") + "\n_space_group_IT_number 14", "4 5 6 90 99 90", "S .1 .2 .3"
    )
    assert [0.6, 0.3, 0.8] in read_structure(path).get_scaled_positions().round(6).tolist()


@pytest.mark.parametrize(
    ("symmetry", "cell", "message"),
    [
        (symbol("F d -3 m"), CUBE, "several settings"),
        ("_space_group_IT_number 227", CUBE, "several settings"),
        (symbol("F m -3 m"), "4 5 6 90 90 90", "does not fit its cell"),
        (symbol("F m -3 m") + "\n_space_group_IT_number 229", CUBE, "contradicts its number"),
    ],
)
def test_a_doubtful_space_group_is_refused(tmp_path, symmetry, cell, message):
    with pytest.raises(ValueError, match=message):
        read_structure(write_cif(tmp_path, symmetry, cell, "Si 0 0 0"))


def test_an_old_poscar_is_not_misread_from_its_title(tmp_path):
    path, body = tmp_path / "POSCAR", "\n2.8\n1 0 0\n0 1 0\n0 0 1\n1\nDirect\n0 0 0\n"
    path.write_text("bcc Fe" + body)
    assert read_structure(path).symbols == "Fe"
    path.write_text("BCC Fe" + body)
    with pytest.raises(ValueError, match="lists no elements"):
        read_structure(path)
    (tmp_path / "POTCAR").write_text("   TITEL  = PAW_PBE Fe_pv 02Aug2007\n")
    assert read_structure(path).symbols == "Fe"


def test_a_poscar_may_end_in_velocities_but_not_in_more_atoms(tmp_path):
    text, path = sample(tmp_path, "POSCAR"), tmp_path / "POSCAR"
    path.write_text(text + "\n0 0 0\n0 0 0\n")
    assert_same(read_structure(path))
    for more, message in [("0 0 1\n", "one more position"), (text, "several structures")]:
        path.write_text(text + more)
        with pytest.raises(ValueError, match=message):
            read_structure(path)


def test_a_poscars_elements_and_counts_may_run_over_several_lines(tmp_path):
    head, rest = "FeAl\n2.9\n1 0 0\n0 1 0\n0 0 1\n", "Direct\n0 0 0\n.5 .5 0\n.5 .5 .5\n"
    (tmp_path / "POSCAR").write_text(f"{head}Fe\nAl\n2\n1\n{rest}")
    assert read_structure(tmp_path / "POSCAR").get_chemical_formula("reduce") == "Fe2Al"


def test_a_charge_or_a_field_is_not_dropped_in_silence(tmp_path):
    atoms = crystal()
    atoms.info |= {"charge": -1, "multiplicity": 1}
    atoms.write(tmp_path / "a.extxyz")
    (tmp_path / "geometry.in").write_text(
        OTHER_FORMATS["geometry.in"] + "homogeneous_field 0 0 1\n", "utf-8"
    )
    for name, setting in (("a.extxyz", "charge = -1"), ("geometry.in", "homogeneous_field")):
        with pytest.warns(UserWarning, match=f"not used: {setting}$"):
            read_structure(tmp_path / name)


OTHER_FORMATS = {
    "run.abi": """# Å
natom 2 ntypat 2 znucl 27 14 typat 1 2
acell 3*4.5D0 Angstrom rprim 0 .5 .5 .5 0 .5 .5 .5 0
xcart 3*0 2.25 0 0 ANGSTROM
""",
    "geometry.in": """atom 0 0 0 Co
ATOM 2.25D0 0 0 SI
# 4.5 Å
lattice_vector 0 2.25 2.25
lattice_vector 2.25 0 2.25
lattice_vector 2.25 2.25 0
""",
    "scf.in": """ &SYSTEM
  ibrav = 0, nat = 2, ntyp = 2
 /
ATOMIC_SPECIES
Co 59 Co.upf
Si 28 Si.upf
CELL_PARAMETERS angstrom ! Å, not bohr
0 2.25 2.25
2.25 0 2.25
2.25 2.25 0
atomic_positions {angstrom}
Co 0 0 0
Si 225d-2 0 0
""",
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("name", OTHER_FORMATS)
def test_other_codes_inputs(tmp_path, name, encoding):
    (tmp_path / name).write_bytes(OTHER_FORMATS[name].replace("\n", "\r\n").encode(encoding))
    assert_same(read_structure(tmp_path / name))


@pytest.mark.parametrize("name", ["a.cif.gz", "a.cif.xz"])
def test_a_damaged_archive_is_named(tmp_path, name):
    (tmp_path / name).write_bytes(gzip.compress(sample(tmp_path, "a.cif").encode())[:-20])
    with pytest.raises(ValueError, match=f"{name} cannot be unpacked"):
        read_structure(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xyz", '1\nLattice="6 0 0 0 6 0 0 0 6" units=bohr\nAl 0 0 0\n', "units=bohr"),
        (
            "POSCAR",
            "x\n3\n1 0 0\n0 1 0\n0 0 1\nFe Al\n1 1\nDirect\n0 0 0 Al\n.5 .5 .5 Fe\n",
            "line 9 says Al, but by the counts it is Fe",
        ),
    ],
)
def test_a_file_that_contradicts_its_format_or_itself_is_refused(name, text, message, tmp_path):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        read_structure(path)


@pytest.mark.parametrize("title", ["计算铝的总能量", "赝势目录", "赝势目录 "])
def test_a_legacy_code_page_is_not_taken_for_utf_16(tmp_path, title):
    text = sample(tmp_path, "POSCAR")
    (tmp_path / "POSCAR").write_bytes(f"{title}\n{text.partition(chr(10))[2]}".encode("gbk"))
    assert_same(read_structure(tmp_path / "POSCAR"))
