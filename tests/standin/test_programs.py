"""Quantum ESPRESSO's own programs go on from our save folder as from pw.x's, and we from pw.x's."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from edft_jax.support.units import EV
from tests.standin.chains import OURS, Chain, agree, both, found
from tests.standin.inputs import (
    BONDS,
    BORON_NITRIDE,
    NICKEL,
    NICKEL_OXIDE,
    PATH,
    SILICON,
    SMEARED,
    silicon,
)

pytestmark = [pytest.mark.slow, pytest.mark.verify]

CASES = {
    "norm-conserving": SILICON,
    "ultrasoft": NICKEL._replace(settings=f"{NICKEL.settings}, {SMEARED}"),
    "PAW with U": NICKEL_OXIDE._replace(cards="HUBBARD ortho-atomic\nU Ni-3d 4"),
    "typed cell": BORON_NITRIDE,
    "V": silicon("Si.pbe-nl-rrkjus_psl.1.0.0.UPF", "0.26 0.25 0.25")._replace(
        cards=f"HUBBARD ortho-atomic\n{BONDS}"
    ),
}
FINER = "K_POINTS automatic\n3 3 3 0 0 0"
FULL = "diago_full_acc = .true."
LEVEL = 2e-3 * EV


def lowdin_charges(chain):
    text = chain.run("projwfc.x", "&projwfc lsym = .false. /\n")
    return found(
        r"\b(?:charge|up|down|[spd]\w*) *= *(-?\d\.\d{4})\b", text.partition("Lowdin Charges")[2]
    )


def potential(chain):
    """Return the total local one, in eV. A cube file would keep too few digits."""
    chain.run("pp.x", "&inputpp plot_num = 1, filplot = 'V' /\n")
    return found(r"-?\d\.\d+E[-+]\d+", (chain.folder / "V").read_text()) / 2 / EV


def cycles_of_restart(chain, text):
    return found(
        r"achieved in +(\d+)",
        Chain(chain.folder, chain.programs / "pw.x", chain.programs).solve(text),
    )


@pytest.mark.parametrize("name", CASES)
def test_the_programs_that_follow_scf_nscf_and_bands(name, tmp_path):
    case, (ours, theirs) = CASES[name], both(tmp_path)
    for chain in ours, theirs:
        chain.solve(case.input(electrons=FULL))
    agree(ours.levels(), theirs.levels(), LEVEL)
    agree(lowdin_charges(ours), lowdin_charges(theirs), 0.005)
    agree(potential(ours), potential(theirs), 5e-3)

    restarted = Chain(shutil.copytree(ours.folder, tmp_path / "restarted"), OURS)
    text = case.input("restart_mode = 'restart'").replace("1e-11", "1e-8")
    assert cycles_of_restart(restarted, text) <= 2

    crossed, tables = Chain(shutil.copytree(theirs.folder, tmp_path / "crossed"), OURS), []
    for chain in ours, theirs, crossed:
        chain.solve(case.input("calculation = 'nscf'", "nbnd = 12", kpoints=FINER))
        chain.run("dos.x", "&dos Emin = -10, Emax = 20, degauss = 0.02, fildos = 'dos' /\n")
        tables.append(np.loadtxt(chain.folder / "dos"))
    for chain, table in (ours, tables[0]), (crossed, tables[2]):
        agree(chain.levels(), theirs.levels(), LEVEL)
        agree(chain.fermi_levels(), theirs.fermi_levels(), LEVEL)
        agree(table, tables[1], 0.02)
    agree(lowdin_charges(ours), lowdin_charges(theirs), 0.005)

    for chain in ours, theirs:
        chain.solve(case.input("calculation = 'bands'", "nbnd = 12", kpoints=PATH))
    agree(ours.levels(), theirs.levels(), LEVEL)
    if len(theirs.fermi_levels()) == 2:  # bands.x refuses those, after pw.x too.
        return
    for chain in ours, theirs:
        chain.run("bands.x", "&bands filband = 'bands' /\n")
    agree(*(np.loadtxt(chain.folder / "bands.gnu") for chain in (ours, theirs)), 2e-3)


@pytest.mark.parametrize("kpoints", [FINER, "K_POINTS gamma", "K_POINTS automatic\n1 1 1 0 0 0"])
def test_we_finish_what_pw_x_could_not_and_go_on_from_what_it_has(kpoints, tmp_path):
    case, (_, theirs) = CASES["ultrasoft" if kpoints == FINER else "typed cell"], both(tmp_path)
    ours, again = (
        Chain(theirs.folder, OURS),
        case.input("restart_mode = 'restart'", kpoints=kpoints),
    )
    assert "NOT achieved" in theirs.solve(
        case.input(electrons="electron_maxstep = 3", kpoints=kpoints)
    )
    energy = found(r"!.*=(.*)Ry", ours.solve(again))
    agree(found(r"!.*=(.*)Ry", text := theirs.solve(again.replace("1e-11", "1e-8"))), energy, 1e-4)
    assert found(r"achieved in +(\d+)", text) <= 2
    agree(found(r"total energy += (.*)Ry", ours.solve(again))[0], energy, 1e-6)


@pytest.mark.parametrize("name", ["norm-conserving", "ultrasoft", "typed cell"])
def test_phonons_at_gamma(name, tmp_path):
    frequencies, case = [], CASES[name]
    for chain in both(tmp_path):
        chain.solve(case.input(kpoints="K_POINTS automatic\n2 2 2 0 0 0"))
        text = chain.run("ph.x", "title\n&inputph tr2_ph = 1e-16, fildyn = 'dyn' /\n0 0 0\n")
        frequencies.append(found(r"THz\] = *(\S+)", text))
    agree(*frequencies, 1)


def test_wannier_functions(tmp_path):
    points = np.indices((2, 2, 2)).reshape(3, -1).T / 2
    rows = "\n".join(" ".join(map(str, k)) for k in points)
    card = "K_POINTS crystal\n8\n" + "\n".join(f"{row} 1" for row in rows.splitlines())
    settings = (
        "num_wann = 4\nnum_iter = 50\nmp_grid = 2 2 2\n"
        "begin unit_cell_cart\nbohr\n-5.1 0 5.1\n0 5.1 5.1\n-5.1 5.1 0\nend unit_cell_cart\n"
        "begin atoms_cart\nbohr\nSi 0 0 0\nSi 2.55 2.55 2.55\nend atoms_cart\n"
        "begin projections\nbohr\nc=1.275,1.275,1.275:s\nc=1.275,-1.275,-1.275:s\n"
        "c=-1.275,1.275,-1.275:s\nc=-1.275,-1.275,1.275:s\nend projections\n"
        f"begin kpoints\n{rows}\nend kpoints\n"
    )
    spreads = []
    for chain in both(tmp_path):
        chain.solve(SILICON.input())
        chain.solve(SILICON.input("calculation = 'nscf'", kpoints=card))
        (chain.folder / "si.win").write_text(settings)
        chain.call(chain.programs / "wannier90.x", "-pp", "si")
        chain.run("pw2wannier90.x", "&inputpp prefix = 'pwscf', seedname = 'si' /\n")
        chain.call(chain.programs / "wannier90.x", "si")
        final = (chain.folder / "si.wout").read_text().partition("Final State")[2]
        spreads.append(found(r"WF centre.*\) +(\S+)", final))
    np.testing.assert_allclose(*spreads, rtol=0.01)


@pytest.mark.skipif(
    not Path("/usr/bin/projwfc.x").exists(), reason="needs Debian's quantum-espresso"
)
@pytest.mark.parametrize("name", ["norm-conserving", "ultrasoft"])
def test_a_build_that_keeps_fortran_records(name, tmp_path):
    case, debian = CASES[name], Path("/usr/bin")
    ours, theirs = (Chain(tmp_path / own.name, own, debian) for own in (OURS, debian / "pw.x"))
    for chain in ours, theirs:
        chain.solve(case.input(electrons=FULL))
    agree(lowdin_charges(ours), lowdin_charges(theirs), 0.005)
    agree(potential(ours), potential(theirs), 5e-3)
    assert (
        cycles_of_restart(ours, case.input("restart_mode = 'restart'").replace("1e-11", "1e-8"))
        <= 2
    )
    levels, crossed = theirs.levels(), Chain(theirs.folder, OURS, debian)
    energies = found(
        r"total energy += (.*)Ry", crossed.solve(case.input("restart_mode = 'restart'"))
    )
    agree(energies[0], energies[-1], 1e-6)
    theirs.solve(case.input(electrons=FULL))
    crossed.solve(case.input("calculation = 'nscf'"))
    agree(crossed.levels(), levels, LEVEL)
