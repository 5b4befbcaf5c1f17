"""Dispersion, meta-GGAs, electrodes, work functions and projections, against Quantum ESPRESSO."""

import re

import numpy as np
import pytest

import edft_jax as edft
from edft_jax.pw import read_input
from edft_jax.support.units import EV
from tests.standin.chains import OURS, Chain, agree, both, found
from tests.standin.inputs import BORON_NITRIDE, NICKEL, NICKEL_OXIDE, PATH, SMEARED, Case, silicon
from tests.systems.crystal.upf_files import DEBIAN

pytestmark = [pytest.mark.slow, pytest.mark.verify]

DERIVATIVES, FULL = "tprnfor = .true., tstress = .true.", "diago_full_acc = .true."
LAYERS = BORON_NITRIDE._replace(atoms=BORON_NITRIDE.atoms.replace("1/3 0", "0.35 0.02"))
SLAB = Case(
    f"ibrav = 4, celldm(1) = 5.3, celldm(3) = 6, nat = 3, ntyp = 1, ecutwfc = 14, {SMEARED}",
    "ATOMIC_SPECIES\nAl 26.98 Al.pz-vbc.UPF\nATOMIC_POSITIONS crystal\n"
    "Al 1/3 2/3 -0.135\nAl 0 0 0\nAl 2/3 1/3 0.145",
)
IN_PLANE = "K_POINTS automatic\n6 6 1 0 0 0"
ESM = "assume_isolated = 'esm', esm_bc"
HELD = "lgcscf = .true., gcscf_conv_thr = 1e-5, gcscf_mu"
TOLERANCES = {"total_energy/etot": 2e-5, "band_structure/ks_energies/eigenvalues": 2e-3 * EV}
FUNCTIONALS = {
    "D2": (LAYERS, "london = .true., london_s6 = 0.6, london_c6(2) = 50, london_rvdw(1) = 3"),
    "D3": (LAYERS, "vdw_corr = 'grimme-d3'"),
    "D3(BJ)": (LAYERS, "vdw_corr = 'DFT-D3', dftd3_version = 4, dftd3_threebody = .false."),
    "optB88 with PAW": (LAYERS, "input_dft = 'vdw-df-obk8'"),
    "vdW-DF2 with spin": (NICKEL, f"{SMEARED}, input_dft = 'vdw-df2'"),
    "rVV10 with spin": (NICKEL, f"{SMEARED}, input_dft = 'rvv10'"),
}
MEDIA = {
    "bc1": f"{ESM} = 'bc1'",
    "bc2 with a field": f"{ESM} = 'bc2', esm_efield = 0.002, tot_charge = -0.01",
    "bc3 further off": f"{ESM} = 'bc3', esm_w = 1.5, tot_charge = 0.01",
    "bc3 at a potential": f"{ESM} = 'bc3', {HELD} = -5.2, smearing = 'cold'",
    "bc2 at a potential": f"{ESM} = 'bc2', {HELD} = -3.4",
}


def compare(chains, tolerances):
    for path, tolerance in tolerances.items():
        agree(*(chain.saved(path) for chain in chains), tolerance)


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_dispersion(name, tmp_path):
    (case, system), chains = FUNCTIONALS[name], both(tmp_path)
    for chain in chains:
        chain.solve(case.input(DERIVATIVES, system, FULL))
    compare(chains, TOLERANCES | {"forces": 1e-4, "stress": 1e-6})
    if "input_dft" not in system:  # Or it would spend a minute on the kernel.
        chains[0].run("projwfc.x", "&projwfc /\n")


def test_tpss_and_its_bands_from_either_folder(tmp_path):
    case, chains = silicon(second="0.26 0.25 0.24", cutoffs="ecutwfc = 20"), both(tmp_path)
    system = "input_dft = 'tpss'"
    for chain in chains:
        chain.solve(case.input("tprnfor = .true.", system, FULL))
    compare(chains, TOLERANCES | {"forces": 1e-4})
    ours, theirs = chains
    crossed = Chain(ours.folder, theirs.pw), Chain(theirs.folder, OURS)
    for chain in crossed:
        chain.solve(case.input("calculation = 'bands'", system, FULL, kpoints=PATH))
    agree(ours.levels(), theirs.levels(), 2e-3 * EV)


def test_tpss_does_not_jump_where_symmetry_cancels_the_gradient(tmp_path):
    """pw.x's energy is 3 mHa higher there."""
    chain, energies = both(tmp_path)[0], []
    for second in "0.25 0.25 0.25", "0.2502 0.25 0.2497":
        chain.solve(
            silicon(second=second, cutoffs="ecutwfc = 20").input(system="input_dft = 'tpss'")
        )
        energies.append(chain.saved("total_energy/etot"))
    agree(*energies, 2e-5)


POLARISED = pytest.mark.xfail(strict=True, reason="the potentials differ, by 2.4 meV in one level")


@pytest.mark.parametrize("moment", [0, pytest.param(1, marks=POLARISED)])
def test_pw_x_finds_our_levels_from_our_tau_with_spin(moment, tmp_path):
    """An atom is moved, since pw.x's TPSS jumps at full symmetry."""
    case, (ours, theirs) = silicon(second="0.26 0.25 0.24", cutoffs="ecutwfc = 20"), both(tmp_path)
    system = f"{SMEARED}, nspin = 2, tot_magnetization = {moment}, input_dft = 'tpss'"
    ours.solve(case.input(system=system))
    levels = ours.levels()
    Chain(ours.folder, theirs.pw).solve(case.input("calculation = 'nscf'", system, FULL))
    agree(levels, ours.levels(), 2e-3 * EV)


@pytest.mark.parametrize("name", MEDIA)
def test_the_screening_medium(name, tmp_path):
    chains, text = both(tmp_path), f"{FULL}, mixing_mode = 'TF'"
    printed = [
        chain.solve(SLAB.input("tprnfor = .true.", MEDIA[name], text, kpoints=IN_PLANE))
        for chain in chains
    ]
    compare(chains, {"total_energy/etot": 3 * 2e-5, "forces": 1e-4, "band_structure/nelec": 1e-4})
    # States in the vacuum depend on how each code rounds off the potential's jump there.
    is_bound = chains[1].levels() < chains[1].fermi_levels() + 1 * EV
    agree(*(chain.levels()[is_bound] for chain in chains), 2e-3 * EV)
    if "potential" in name:
        for line in r"!.*GC-SCF +=(.*)e", r"pot.stat.*=(.*)Ry":
            agree(*(found(line, own) for own in printed), 1e-4)
        chains[0].solve(SLAB.input("calculation = 'nscf'", MEDIA[name], kpoints=IN_PLANE))
        agree(*(chain.fermi_levels() for chain in chains), 2e-3 * EV)


def ground_state(text, folder):
    (folder / "in").write_text(text.replace("&control", f"&control pseudo_dir = '{DEBIAN}'"))
    atoms, keywords = read_input(folder / "in")
    problem = edft.crystal(atoms, **keywords)
    return edft.GroundState(problem, edft.minimize(problem))


def test_work_functions_are_those_of_pp_x(tmp_path):
    control, system = (
        "tefield = .true., dipfield = .true.",
        "edir = 3, emaxpos = 0.48, eopreg = 0.04",
    )
    text, (_, theirs) = SLAB.input(control, system, kpoints=IN_PLANE), both(tmp_path)
    theirs.solve(text)
    theirs.run("pp.x", "&inputpp plot_num = 11, filplot = 'V' /\n")
    table = (theirs.folder / "V").read_text()
    planes = found(r"-?\d\.\d+E[-+]\d+", table).reshape(int(table.split()[2]), -1).mean(1) / 2
    levels = planes[(np.array([0.54, 0.46]) * len(planes)).round().astype(int)]
    agree(ground_state(text, tmp_path).work_functions(), levels - theirs.fermi_levels(), 5e-3 * EV)


@pytest.mark.parametrize("case", [LAYERS, NICKEL_OXIDE, silicon()], ids=["BN", "NiO", "Si"])
def test_populations_are_those_of_projwfc_x(case, tmp_path):
    text, (_, theirs) = case.input(), both(tmp_path)
    theirs.solve(text)
    printed = theirs.run("projwfc.x", "&projwfc /\n").partition("Lowdin Charges")[2]
    own = ground_state(text, tmp_path).projections()
    totals = dict(re.findall(r"Atom # +(\d+): total charge = *([\d.]+)", printed))
    agree(own.charges, np.array(list(totals.values()), float), 0.005)
    names = {"pz": "z", "px": "x", "py": "y", "dz2": "z2", "dxz": "xz", "dyz": "yz", "dxy": "xy"}
    for theirs_name, harmonic in names.items():
        if any(chosen := [orbital.harmonic == harmonic for orbital in own.orbitals]):
            agree(
                own.populations[:, chosen].T.ravel(),
                found(rf"\b{theirs_name}= *([\d.]+)", printed)[: sum(chosen) * len(own.levels)],
                0.005,
            )
