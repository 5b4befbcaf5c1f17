"""Programs that start pw.x and parse its output find the same in ours."""

import json
import re
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pytest
from ase.calculators.espresso import Espresso, EspressoProfile

from tests.standin.chains import agree, both, clients, found
from tests.standin.inputs import BENT, NICKEL, SMEARED
from tests.systems.crystal.upf_files import DEBIAN

pytestmark = [pytest.mark.slow, pytest.mark.verify]

DERIVATIVES, FULL = "tprnfor = .true., tstress = .true.", "diago_full_acc = .true."
# These tell how a program got there, or are left out of ours on purpose.
OF_THE_WAY = re.compile(
    "logs|time|scf_|accuracy|threshold|_ram_|n_opt_steps|grad_norm|pointgroup|@class|@order"
)


def flattened(tree, path=""):
    if isinstance(tree, list) and any(isinstance(own, dict | list | str) for own in tree):
        tree = dict(enumerate(tree))
    if not isinstance(tree, dict):
        return {path: tree}
    return {
        key: leaf
        for name, own in tree.items()
        for key, leaf in flattened(own, f"{path}/{name}").items()
    }


def differences(ours, theirs, tolerance):
    """List each value of theirs that ours lacks or differs in."""
    ours, wrong = flattened(ours), {}
    for key, value in flattened(theirs).items():
        own = ours.get(key, "absent")
        is_close = own == value
        if not is_close and np.shape(own) == np.shape(value) and not isinstance(own, str | None):
            is_close = np.allclose(own, value, 0, tolerance)
        if not (is_close or OF_THE_WAY.search(key)):
            wrong[key] = own, value
    return wrong


def parsed_by(client, chain):
    script = Path(__file__).with_name("parse.py")
    return json.loads(chain.call(clients() / "python", script, client, chain.pw).splitlines()[-1])


def through_ase(chain, atoms, file, **keywords):
    atoms, profile = atoms.copy(), EspressoProfile(str(chain.pw), DEBIAN)
    files = {atoms.symbols[0]: file}
    settings = {"kpts": keywords.pop("kpts", (3, 3, 3))}
    settings["input_data"] = {"conv_thr": 1e-11, "diago_full_acc": True, **keywords}
    atoms.calc = Espresso(
        profile=profile, directory=chain.folder, pseudopotentials=files, **settings
    )
    atoms.get_properties(["eigenvalues"] if keywords.get("calculation") == "bands" else ["energy"])
    return ase.io.read(chain.folder / "espresso.pwo", ":", "espresso-out")


def assert_same_levels(ours, theirs):
    agree(*([own.eps_n for own in frame.calc.kpts] for frame in (ours, theirs)), 2e-3)
    agree(ours.calc.get_ibz_k_points(), theirs.calc.get_ibz_k_points(), 1e-4)
    agree(ours.calc.get_k_point_weights(), theirs.calc.get_k_point_weights(), 1e-6)


def test_ase_solves_a_magnet_and_its_bands(tmp_path):
    nickel, chains = ase.build.bulk("Ni"), both(tmp_path)
    nickel.set_initial_magnetic_moments([0.3])
    common = {"ecutwfc": 24, "ecutrho": 150, "occupations": "smearing", "degauss": 0.03}
    file, path = "Ni.pz-nd-rrkjus.UPF", nickel.cell.bandpath("GXL", npoints=5)
    (ours,), (theirs,) = (
        through_ase(own, nickel, file, tprnfor=True, tstress=True, **common) for own in chains
    )
    assert ours.calc.results.keys() == theirs.calc.results.keys()
    for name, value in theirs.calc.results.items():
        agree(ours.calc.results[name], value, 3e-4)
    agree(ours.calc.get_fermi_level(), theirs.calc.get_fermi_level(), 2e-3)
    assert_same_levels(ours, theirs)
    assert_same_levels(
        *(
            through_ase(own, nickel, file, calculation="bands", kpts=path, **common)[-1]
            for own in chains
        )
    )


@pytest.mark.parametrize("calculation", ["relax", "vc-relax"])
def test_ase_reads_a_relaxation(calculation, tmp_path):
    atoms = ase.build.bulk("Si")
    atoms.positions[1] += 0.03
    keywords = {
        "calculation": calculation,
        "ecutwfc": 30,
        "forc_conv_thr": 2e-5,
        "press_conv_thr": 0.02,
    }
    ours, theirs = (through_ase(own, atoms, "Si.pz-vbc.UPF", **keywords) for own in both(tmp_path))
    assert len(ours) > 2
    agree(ours[0].get_forces(), theirs[0].get_forces(), 1e-3)
    assert all(abs(frame.get_forces()).max() > 0 for frame in ours[:-1])
    last = ours[-1], theirs[-1]
    agree(*(own.get_distance(0, 1, mic=True) for own in last), 1e-3)
    agree(*(own.get_potential_energy() for own in last), 1e-3)
    agree(*(own.cell.cellpar()[:3] for own in last), 2e-3)
    if calculation == "relax":
        assert_same_levels(*last)
    assert len(ours[-1].calc.kpts) == len(theirs[-1].calc.kpts)


def test_ase_reads_a_slabs_dipole(tmp_path):
    slab = ase.Atoms("Si2", [[0, 0, 4], [1.2, 0.6, 5.6]], cell=[3.2, 3.2, 11], pbc=True)
    field = {"tefield": True, "dipfield": True, "edir": 3, "emaxpos": 0.9, "eamp": 0.005}
    keywords = {
        "ecutwfc": 10,
        "occupations": "smearing",
        "degauss": 0.03,
        "kpts": (2, 2, 1),
        **field,
    }
    chains = both(tmp_path)
    agree(
        *(
            through_ase(own, slab, "Si.pz-vbc.UPF", **keywords)[-1].get_dipole_moment()
            for own in chains
        ),
        1e-4,
    )
    agree(*(own.saved("electric_field/dipoleInfo/*") for own in chains), 1e-3)


def test_phonopy(tmp_path):
    frequencies, phonopy = [], clients() / "phonopy"
    header = "&control tprnfor = .true. /\n&system ibrav = 0, nat = 2, ntyp = 1, ecutwfc = 12 /\n"
    header += "&electrons conv_thr = 1e-11 /\n"
    cards = (
        "ATOMIC_SPECIES\nSi 28.086 Si.pz-vbc.UPF\n"
        "ATOMIC_POSITIONS crystal\nSi 0 0 0\nSi 0.25 0.25 0.25\n"
        "CELL_PARAMETERS bohr\n0 5.1 5.1\n5.1 0 5.1\n5.1 5.1 0\n"
    )
    setup = (
        phonopy.with_name("phonopy-init") if phonopy.with_name("phonopy-init").exists() else phonopy
    )
    for chain in both(tmp_path):
        (chain.folder / "si.in").write_text(header + cards)
        chain.call(setup, "--qe", "-d", "--dim", "2", "1", "1", "-c", "si.in")
        outputs = []
        for cell in sorted(chain.folder.glob("supercell-*.in")):
            text = (
                header.replace("nat = 2", "nat = 4")
                + cell.read_text()
                + "\nK_POINTS automatic\n1 2 2 0 0 0\n"
            )
            outputs.append(cell.with_suffix(".out"))
            outputs[-1].write_text(chain.solve(text))
        chain.call(setup, "-f", *outputs)
        chain.call(phonopy, "--qpoints", "0 0 0 0.5 0 0")
        frequencies.append(found(r"frequency: +(\S+)", (chain.folder / "qpoints.yaml").read_text()))
    agree(*frequencies, 0.01)


@pytest.mark.parametrize("client", ["pymatgen", "qeschema"])
@pytest.mark.parametrize(
    "case", [BENT, NICKEL._replace(settings=f"{NICKEL.settings}, {SMEARED}")], ids=["Si", "Ni"]
)
def test_parsers_of_the_output_and_the_xml(client, case, tmp_path):
    results = []
    for chain in both(tmp_path):
        (chain.folder / "pw.out").write_text(chain.solve(case.input(DERIVATIVES, electrons=FULL)))
        results.append(parsed_by(client, chain))
    assert differences(*results, 2e-4) == {}


@pytest.mark.parametrize("calculation", ["scf", "relax", "vc-relax"])
def test_aiida(calculation, tmp_path):
    atoms, system = ase.build.bulk("Si"), {"ecutwfc": 30 if calculation == "vc-relax" else 12}
    atoms.positions[1] += 0.03
    if calculation == "scf":
        system |= {"nspin": 2, "tot_magnetization": 2, "occupations": "smearing", "degauss": 0.03}
    control = {"calculation": calculation, "tprnfor": True, "tstress": True, "forc_conv_thr": 2e-5}
    electrons = {"conv_thr": 1e-11, "diago_full_acc": True}
    job = {"cell": atoms.cell.tolist(), "positions": atoms.positions.tolist(), "element": "Si"}
    job |= {"file": str(DEBIAN / "Si.pz-vbc.UPF")}
    job["parameters"] = {"CONTROL": control, "SYSTEM": system, "ELECTRONS": electrons}
    results = []
    for chain in both(tmp_path):
        (chain.folder / "job.json").write_text(json.dumps(job))
        results.append(parsed_by("aiida", chain))
    ours, theirs = results
    assert ours["exit"] == theirs["exit"] == 0
    assert ours["logs"] == []
    if calculation != "scf":  # The two optimisers take different steps.
        agree(ours["structure"]["distance"], theirs["structure"]["distance"], 2e-3)
        agree(ours["energy"], theirs["energy"], 1e-3)
        assert theirs["output_trajectory"].keys() - ours["output_trajectory"].keys() == set()
    else:
        assert differences(ours, theirs, 2e-3) == {}
