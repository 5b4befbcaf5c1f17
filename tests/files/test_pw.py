import json
from pathlib import Path

import numpy as np
import pytest
from ase.units import Bohr

from benchmarks.jobs import JOBS, pw_input
from edft_jax.files.arithmetic import number
from edft_jax.files.pw.syntax import parse
from edft_jax.files.structure import read_structure

CELLS = json.loads((Path(__file__).parents[1] / "reference/pw_lattices.json").read_text())["cells"]
CUBE = "ibrav=1, celldm(1)=6"
IRON = "Fe1 56 Fe.upf\nfe2 56 fe_pbe.upf"
PAIR = "ATOMIC_POSITIONS crystal\nFe1 0 0 0\nFE2 .5 .5 .5"
VECTORS = "\n2 0 0\n0 3 0\n0 0 4\n"


@pytest.fixture
def read(tmp_path):
    def run(system=CUBE, cards=PAIR, species=IRON, control="outdir='./a/b!'"):
        (path := tmp_path / "scf.in").write_text(
            f"Fe's title\n&CONTROL {control} /\n&system nat=2, ntyp=2 ! don't/stop\n {system}\n/\n"
            f"ATOMIC_SPECIES\n{species}\n{cards}\n"
        )
        return read_structure(path)

    return run


@pytest.mark.parametrize("keywords", CELLS)
def test_every_lattice_is_the_one_that_pw_x_makes(read, keywords):
    assert len(CELLS[keywords]) == 20
    for ibrav, cell in CELLS[keywords].items():
        found = read(f"ibrav={ibrav}, {keywords}").cell / Bohr
        np.testing.assert_allclose(found, cell, atol=1e-6, err_msg=f"ibrav={ibrav}")


@pytest.mark.parametrize(
    ("system", "option", "bohrs"),
    [
        ("ibrav=0", "bohr", 1),
        ("ibrav=0", "", 1),
        ("ibrav=0", "{Angstrom} ! not bohr", 1 / Bohr),
        ("ibrav=0, celldm=3.d0", "(alat)", 3),
        ("ibrav=0, A=3", "cubic", 3 / Bohr),
        ("ibrav=0", "(alat= 2.5)", 2.5),
    ],
)
def test_units_of_the_cell(read, system, option, bohrs):
    atoms = read(system, f"CELL_PARAMETERS {option}{VECTORS}{PAIR}")
    np.testing.assert_allclose(atoms.cell / Bohr, bohrs * np.diag([2, 3, 4]))


@pytest.mark.parametrize(
    ("option", "bohrs"), [("", 2), ("alat", 2), ("bohr", 1), ("{angstrom}", 1 / Bohr)]
)
def test_units_of_the_positions(read, option, bohrs):
    atoms = f"ATOMIC_POSITIONS {option}\nFe1 0 0 0 0 0 0\n\n# moved\nFe2 1/2 4^(-1/2) 05d-1 1 1 0"
    found = read("ibrav=0", f"CELL_PARAMETERS bohr{VECTORS}{atoms}").positions[1] / Bohr
    np.testing.assert_allclose(found, bohrs / 2)


@pytest.mark.parametrize(
    ("keywords", "moments"),
    [
        ("nspin=2, starting_magnetization(1)=.5, starting_magnetization(2)=-.5", [4, -4]),
        ("nspin=2, starting_magnetization(2)=.25", [0, 2]),
        ("nspin=2, starting_magnetization=2*1", [1, 1]),
        ("nspin=2, starting_magnetization=.5, -1", [0.5, -1]),
        ("nspin=2, starting_magnetization=2.5, -.5", [2.5, -0.5]),
        ("nspin=1, starting_magnetization(1)=.5", [0, 0]),
        ("starting_magnetization(1)=.5", [0, 0]),
    ],
)
def test_each_species_has_its_own_moment(read, keywords, moments):
    assert read(f"{CUBE}, {keywords}").get_initial_magnetic_moments().tolist() == moments


def test_the_pseudopotential_settles_a_doubtful_label(read):
    cards = "ATOMIC_POSITIONS crystal\nCa 0 0 0\nX1 .5 .5 .5"
    assert (
        read(CUBE, cards, "Ca 12 C.pbe.UPF\nX1 28 si_lda.upf").get_chemical_formula("reduce")
        == "CSi"
    )
    assert (
        read(CUBE, cards.replace("X1", "O_w"), "Ca 40 a.UPF\nO_w 16 OPBE.UPF").get_chemical_formula(
            "reduce"
        )
        == "CaO"
    )


def test_a_fixed_moment_of_zero_is_named_too(read):
    with pytest.warns(UserWarning, match="not used: tot_magnetization$"):
        read(f"{CUBE}, tot_magnetization=0, tot_charge=0")


def test_every_setting_that_is_not_used_is_named(read):
    system = f"{CUBE}, ecutwfc=30, nspin=2, Hubbard_U(2)=4, vdw_corr='d3', nosym=.false."
    cards = f"{PAIR}\nK_POINTS gamma\nHUBBARD atomic\nU Fe1-3d 4"
    with pytest.warns(UserWarning, match="not used") as caught:
        read(system, cards, control="tefield=.true., calculation='relax', prefix='a'")
    named = "tefield, ecutwfc, hubbard_u(2), vdw_corr, calculation = 'relax', K_POINTS, HUBBARD"
    assert str(caught[0].message).endswith(f"not used: {named}")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system": f"{CUBE}, lspinorb=.true."}, "needs noncolin"),
        ({"system": f"{CUBE}, space_group=229"}, "space_group"),
        ({"system": f"{CUBE}, A=3"}, "both celldm"),
        ({"system": "ibrav=4, A=3"}, "positive c"),
        ({"system": "ibrav=15, A=3"}, "no ibrav = 15"),
        ({"system": "ibrav=14, A=3, B=3, C=3, cosAB=.9, cosAC=-.9, cosBC=.9"}, "no cell has"),
        ({"system": "ibrav=1, A='3'"}, "not a number"),
        ({"system": "ibrav=1, celldm(999999999)=3"}, "over 9,999"),
        ({"system": "ibrav=0"}, "no CELL_PARAMETERS"),
        ({"cards": f"{PAIR}\nCELL_PARAMETERS bohr{VECTORS}"}, "both ibrav"),
        ({"system": "ibrav=0", "cards": f"{PAIR}\nCELL_PARAMETERS nm{VECTORS}"}, "unit 'nm'"),
        ({"cards": PAIR.replace("crystal", "alat, once crystal")}, "keep one option"),
        ({"cards": f"{PAIR}\n&ions /\n&ions upscale=2 /"}, "&ions twice"),
        (
            {"system": "ibrav=0", "cards": f"{PAIR}\nCELL_PARAMETERS bohr\n2*3 0 0\n0 3 0\n0 0 3"},
            "three lines of three",
        ),
        ({"cards": PAIR[:-3]}, "nat = 2"),
        ({"cards": PAIR.replace("FE2", "Fe3")}, "Fe3 is not in"),
        ({"cards": PAIR + "x"}, "'.5x' is not a number"),
        ({"species": IRON.replace("Fe.upf", "Co.upf")}, "names Co"),
        ({"control": "prefix='open"}, "no closing /"),
        ({"control": "! A note.\n tefield\n prefix='a'"}, "begins with 'tefield'"),
        ({"control": "prefix='a'\n calculation 'relax'"}, "'calculation' after prefix"),
        ({"system": "ibrav=1, A=3, tot_charge=0,5"}, "tot_charge takes one value"),
        ({"system": "ibrav=1, A=3, nspin(1)=2"}, "nspin takes one value"),
    ],
)
def test_a_doubtful_input_is_refused_by_name(read, changes, message):
    with pytest.raises(ValueError, match=message):
        read(**changes)


def test_lines_past_a_count_are_left_out_and_named(read):
    with pytest.warns(UserWarning, match="SPECIES O 16 O.upf; ATOMIC_POSITIONS O .2 .2 .2$"):
        atoms = read(cards=f"{PAIR}\nO .2 .2 .2\nEnd of it", species=f"{IRON}\nO 16 O.upf")
    assert atoms == read()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "cards",
    [
        PAIR.replace("crystal", "(crystal) relaxed"),
        PAIR.replace("crystal", "crystal relaxed"),
        PAIR.replace(".5 .5 .5", "2*.25 .5 .5"),
        f"{PAIR}\n&input prefix='a', tefield=.true. /",
        f"&ions /\n&ions\n/\n{PAIR}",
    ],
)
def test_what_pw_x_passes_over_changes_nothing(read, cards):
    assert read(cards=cards) == read()


def test_a_cell_may_have_repeat_counts(read):
    atoms = read("ibrav=0", f"CELL_PARAMETERS bohr\n2 2*0.d0\n0 3 0\n2*0, 4\n{PAIR}")
    np.testing.assert_allclose(atoms.cell / Bohr, np.diag([2, 3, 4]))


@pytest.mark.parametrize("word", [".true", "TRUE.", ".t", ".false", "false.", ".F"])
def test_a_logical_may_have_one_dot(word):
    assert parse(f"&system nosym={word}, nat=1 /").flag("nosym") == ("t" in word.lower())


def test_arrays_keep_their_fortran_indices():
    found = parse("&system J(2,3)=.5, J(1,1)=1, celldm(2:3)=4,5 /").namelists["system"]
    assert found == {"j(1,1)": 1, "j(2,3)": 0.5, "celldm(2)": 4, "celldm(3)": 5}
    assert parse("&system starting_magnetization=1 /").number("starting_magnetization(1)") == 1


@pytest.mark.parametrize("word", ["", "1/0", "9^9^9^9", "nan", "1e999", "exit()", "(-1)^.5", "'1'"])
def test_a_word_is_arithmetic_or_an_error(word):
    with pytest.raises(ValueError, match="not a number"):
        number(word)


@pytest.mark.parametrize("job", JOBS)
def test_the_benchmarks_give_pw_the_structure_of_each_job(job, tmp_path):
    kind, (point, *_) = JOBS[job]
    (path := tmp_path / "job.pwi").write_text(pw_input(kind, *point))
    with pytest.warns(UserWarning, match="ecutwfc"):
        atoms = read_structure(path)
    np.testing.assert_allclose(atoms.cell, point[0].cell, atol=1e-6)
    assert list(atoms.symbols) == list(point[0].symbols)
