"""Spinors and hybrids through edft-pw.x, against pw.x 7.5."""

import shutil

import numpy as np
import pytest

from tests.standin.chains import OURS, Chain, agree, both, found
from tests.standin.inputs import NICKEL, PATH, SMEARED, Case, silicon
from tests.standin.test_programs import FINER, FULL, LEVEL, cycles_of_restart, lowdin_charges

pytestmark = [pytest.mark.slow, pytest.mark.verify]

COUPLED = "noncolin = .true., lspinorb = .true."
TILTED = "starting_magnetization(1) = 0.3, angle1(1) = 90, angle2(1) = 45"
ONE_ATOM = f"ibrav = 2, nat = 1, ntyp = 1, ecutwfc = 24, ecutrho = 150, {SMEARED}, celldm(1) ="
CASES = {
    "silicon": silicon("Si.rel-pbe-rrkj.UPF", cutoffs=f"ecutwfc = 12, {COUPLED}"),
    "nickel with U": Case(
        f"{ONE_ATOM} 6.5, {COUPLED}, {TILTED}",
        NICKEL.atoms.replace("pz", "rel-pbe"),
        "HUBBARD atomic\nU Ni-3d 2",
    ),
    "PAW": Case(
        f"{ONE_ATOM} 6.5, noncolin = .true., {TILTED}",
        NICKEL.atoms.replace("pz-nd-rrkjus", "pbesol-n-kjpaw_psl.0.1"),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_code_goes_on_from_the_others_spinors(name, tmp_path):
    case, (ours, theirs) = CASES[name], both(tmp_path)
    for chain in ours, theirs:
        chain.solve(case.input(electrons=FULL, kpoints=FINER))
    tolerances = {
        "total_energy/etot": 2e-5,
        "magnetization/total_vec": 2e-3,
        "band_structure/ks_energies/k_point": 1e-8,
    }
    for path, tolerance in tolerances.items():
        agree(ours.saved(path), theirs.saved(path), tolerance)
    agree(ours.levels(), theirs.levels(), LEVEL)
    agree(lowdin_charges(ours), lowdin_charges(theirs), 0.005)

    restart = case.input("restart_mode = 'restart'", kpoints=FINER).replace("1e-11", "1e-8")
    assert (
        cycles_of_restart(Chain(shutil.copytree(ours.folder, tmp_path / "on"), OURS), restart) <= 2
    )
    resumed = Chain(shutil.copytree(theirs.folder, tmp_path / "resumed"), OURS).solve(restart)
    assert np.ptp(found(r"total energy += (.*)Ry", resumed)) < 1e-5

    crossed = Chain(shutil.copytree(theirs.folder, tmp_path / "crossed"), OURS)
    for chain in ours, theirs, crossed:
        chain.solve(case.input("calculation = 'bands'", "nbnd = 14", kpoints=PATH))
    for chain in ours, crossed:
        agree(chain.levels(), theirs.levels(), LEVEL)


@pytest.mark.parametrize("kind", ["atomic", "atomic direction", "total", "total direction"])
def test_held_moments(kind, tmp_path):
    system = f"constrained_magnetization = '{kind}', lambda = 0.02, fixed_magnetization(3) = 0.3"
    start = "starting_magnetization(1) = 0.3, angle1(1) = 20"
    case = Case(f"{ONE_ATOM} 6.5, noncolin = .true., {start}", NICKEL.atoms)
    for chain in (chains := both(tmp_path)):
        chain.solve(case.input(system=system, kpoints=FINER))
    for path, tolerance in ("total_energy/etot", 2e-5), ("magnetization/total_vec", 0.01):
        agree(*(chain.saved(path) for chain in chains), tolerance)


@pytest.mark.parametrize(
    "system",
    [
        "input_dft = 'hse', screening_parameter = 0.2, exx_fraction = 0.3",
        "input_dft = 'pbe0', nqx1 = 1, nqx2 = 1, nqx3 = 1, x_gamma_extrapolation = .false.",
        "input_dft = 'hf', exxdiv_treatment = 'vcut_spherical', x_gamma_extrapolation = .false.",
        "input_dft = 'b3lyp', exxdiv_treatment = 'none'",
    ],
)
def test_hybrids(system, tmp_path):
    """The atoms lie off the grid's points, where pw.x would drop a part of HSE."""
    case = silicon("Si.pbe-rrkj.UPF", "0.27 0.26 0.28")
    case = case._replace(atoms=case.atoms.replace("Si 0 0 0", "Si 0.013 0.007 0.021"))
    if "vcut" in system:  # pw.x then needs right angles.
        case = Case(
            "ibrav = 1, celldm(1) = 6, nat = 2, ntyp = 1, ecutwfc = 16",
            "ATOMIC_SPECIES\nH 1 H.blyp-vbc.UPF\nATOMIC_POSITIONS bohr\nH 0 0 0.1\nH 1.4 0.3 0.2",
        )
    for chain in (chains := both(tmp_path)):
        chain.solve(
            case.input("tprnfor = .true.", f"{system}, nbnd = {1 if 'vcut' in system else 6}", FULL)
        )
    tolerances = {
        "total_energy/etot": 2e-5,
        "forces": 1e-4,
        "band_structure/ks_energies/eigenvalues": LEVEL,
    }
    for path, tolerance in tolerances.items():
        agree(*(chain.saved(path) for chain in chains), tolerance)
