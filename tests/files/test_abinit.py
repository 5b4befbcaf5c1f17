import numpy as np
import pytest
from ase.units import Bohr

from edft_jax.files.structure import read_structure

SILICON = "natom 2 ntypat 1 znucl 14 typat 2*1\n"
FCC = "rprim 0 .5 .5  .5 0 .5  .5 .5 0\n"
PAIR = "xred 3*0 3*1/4\n"


@pytest.fixture
def read(tmp_path):
    def run(text, frame=None):
        (path := tmp_path / "run.in").write_text(text)
        return read_structure(path, frame=frame)

    return run


@pytest.mark.parametrize(
    "text",
    [
        f"acell 3*10.26 {FCC}{PAIR}",
        f"ACELL = *{10.26 * Bohr} Angstrom # 2*3 bohr\n{FCC}{PAIR}",
        f"scalecart 3*10.26d0 {FCC}xcart 3*0 3*{2.565 * Bohr} angstr",
        f"acell 3*{1.026 * Bohr} nm {FCC}xangst 0 0 0 *{2.565 * Bohr}",
        f"acell 3*{10.26 / 2**0.5} angdeg 3*60 {PAIR}",
        f"acell 3*10.26 rprim 0 sqrt(1/4) 1/2 .5 0 .5 .5 .5 0 {PAIR} ndtset 2 nstep1 3 nstep2 4",
    ],
)
def test_one_crystal_in_many_spellings(read, text):
    atoms = read(SILICON + text)
    assert atoms.get_chemical_formula("reduce") == "Si2"
    np.testing.assert_allclose(atoms.cell.cellpar(), [10.26 * Bohr / 2**0.5] * 3 + [60] * 3)
    np.testing.assert_allclose(atoms.get_scaled_positions()[1], 0.25)


def test_angles_give_abinits_own_axes(read):
    equal = read(f"{SILICON}{PAIR} acell 3*6 angdeg 3*60").cell / Bohr
    np.testing.assert_allclose(equal[0], [12**0.5, 0, 24**0.5], atol=1e-12)
    unequal = read(f"{SILICON}{PAIR} acell 3*6 angdeg 90 90 120").cell / Bohr
    np.testing.assert_allclose(unequal, [[6, 0, 0], [-3, 27**0.5, 0], [0, 0, 6]], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "lengths"),
    [
        ("ndtset 3 acell 3*7 acell2 3*8", [7, 8, 7]),
        ("ndtset 2 jdtset 2 4 acell: 3*7 acell+ 3*.5", [7.5, 8.5]),
        ("ndtset 3 acell: 3*4 acell* 3*2", [4, 8, 16]),
        ("ndtset 4 udtset 2 2 acell:? 3*7 acell+? 3*1", [7, 7, 8, 8]),
        ("ndtset 4 udtset 2 2 acell?1 3*7 acell?2 3*8 acell22 3*9", [7, 8, 7, 9]),
    ],
)
def test_datasets_are_frames(read, text, lengths):
    found = [read(SILICON + PAIR + text, i).cell[0, 0] / Bohr for i in range(len(lengths))]
    assert found == pytest.approx(lengths)
    with pytest.raises(ValueError, match=f"holds {len(lengths)} structure"):
        read(SILICON + PAIR + text)


@pytest.mark.parametrize(
    ("spin", "moments"), [("nsppol 2", [2, -2]), ("nspden 2", [2, -2]), ("", [0, 0])]
)
def test_moments_count_only_with_spin(read, spin, moments):
    atoms = read(f"{SILICON}{PAIR} acell 3*7 spinat 0 0 2 0 0 -2 {spin}")
    assert atoms.get_initial_magnetic_moments().tolist() == moments


def test_an_included_file_is_read(read, tmp_path):
    (tmp_path / "Cell.inc").write_text("acell 3*7\n")
    assert read(f'include "Cell.inc"\n{SILICON}{PAIR}').cell[0, 0] == pytest.approx(7 * Bohr)


def test_every_setting_that_is_not_used_is_named(read):
    with pytest.warns(UserWarning, match="not used: ecut, usepawu$"):
        read(f"{SILICON}{PAIR} acell 3*7 ecut 300 eV usepawu 1 toldfe 1e-6 prtwf 0 nsppol 2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("natrd 1 spgroup 227 xred 3*0", "natrd"),
        ("xred 3*0", "xred has 3 value"),
        ("xred 9*0", "xred has 9 value"),
        ("", "lacks xred"),
        (f"{PAIR} xcart 6*1", "both xred and xcart"),
        (f"{PAIR} angstrom", "takes no unit"),
        (f"{PAIR} acell 7 7 7 furlong", "furlong"),
        (f"{PAIR} acell 7 7 7x", "'7x', which is not a number"),
        (f"{PAIR} natom 3", "natom twice"),
        (f"{PAIR} acell 999999999999*1", "repeats"),
        (f'{PAIR}include "run.in"', "includes itself"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_doubtful_input_is_refused_by_name(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(SILICON + text)
