"""What edft-pw.x adds to the physics, against pw.x 7.5."""

import numpy as np
import pytest

from edft_jax.support.units import EV
from tests.standin.chains import agree, both, found
from tests.standin.inputs import ALUMINIUM, BENT, BONDS, NICKEL, SMEARED, silicon

pytestmark = [pytest.mark.slow, pytest.mark.verify]

DERIVATIVES, FULL = "tprnfor = .true., tstress = .true.", "diago_full_acc = .true."
MESH = "K_POINTS automatic\n4 4 4 0 0 0"
BENT_ULTRASOFT = silicon("Si.pbe-nl-rrkjus_psl.1.0.0.UPF", "0.26 0.25 0.25")
HELD = (
    "nspin = 2, starting_magnetization(1) = 0.4, constrained_magnetization = 'atomic', lambda = 0.5"
)
# A case, what it adds to &system, and its cards.
CASES = {
    "J0": (NICKEL, SMEARED, "HUBBARD atomic\nU Ni-3d 2\nJ0 Ni-3d 0.5"),
    "J": (NICKEL, SMEARED, "HUBBARD atomic\nU Ni-3d 2\nJ Ni-3d 0.8"),
    "J and B": (NICKEL, SMEARED, "HUBBARD atomic\nU Ni-3d 2\nJ Ni-3d 0.8\nB Ni-3d 0.05"),
    "beta": (NICKEL, f"{SMEARED}, Hubbard_beta(1) = 0.1", "HUBBARD atomic\nU Ni-3d 2"),
    "V": (BENT_ULTRASOFT, "", f"HUBBARD ortho-atomic\n{BONDS}"),
    "held moments": (BENT, f"{SMEARED}, {HELD}", ""),
    "tetrahedra": (ALUMINIUM, "occupations = 'tetrahedra'", ""),
    "linear tetrahedra": (ALUMINIUM, "occupations = 'tetrahedra_lin'", ""),
    "optimized tetrahedra": (ALUMINIUM, "occupations = 'tetrahedra_opt'", ""),
    "a magnet's tetrahedra": (NICKEL, "occupations = 'tetrahedra_opt'", ""),
    "an insulator's tetrahedra": (BENT, "occupations = 'tetrahedra'", ""),
}


@pytest.mark.parametrize("name", CASES)
def test_the_ground_state(name, tmp_path):
    (case, system, cards), (ours, theirs) = CASES[name], both(tmp_path)
    # pw.x has no derivatives with J, and leaves the penalty out of them.
    control = "" if name.startswith(("J and", "held")) or name == "J" else DERIVATIVES
    for chain in ours, theirs:
        chain.solve(case.input(control, system, FULL, kpoints=MESH, cards=cards))
    tolerances = {"total_energy/etot": 2e-5, "band_structure/ks_energies/eigenvalues": 2e-3 * EV}
    tolerances |= {"forces": 1e-4, "stress": 2e-6} if control else {}
    tolerances |= (
        {"magnetization/*/SiteMagnetization": 2e-3} if "nspin" in case.settings + system else {}
    )
    for path, tolerance in tolerances.items():
        agree(ours.saved(path), theirs.saved(path), tolerance)


@pytest.mark.parametrize("kind", ["tetrahedra", "tetrahedra_lin", "tetrahedra_opt", "smearing"])
@pytest.mark.parametrize("mesh", ["6 6 6 0 0 0", "4 4 4 1 1 1"])
def test_the_occupations_of_nscf(kind, mesh, tmp_path):
    ours, theirs = both(tmp_path)
    system = f"occupations = '{kind}', smearing = 'cold', degauss = {0.03 * (kind == 'smearing')}"
    for chain in ours, theirs:
        chain.solve(ALUMINIUM.input(system=SMEARED, kpoints=MESH))
        chain.solve(
            ALUMINIUM.input("calculation = 'nscf'", system, kpoints=f"K_POINTS automatic\n{mesh}")
        )
    agree(ours.fermi_levels(), theirs.fermi_levels(), 2e-3 * EV)
    agree(ours.saved("total_energy/eband"), theirs.saved("total_energy/eband"), 2e-5)


@pytest.mark.parametrize(
    "thermostat",
    ["not_controlled", "rescaling", "rescale-v", "rescale-T", "reduce-T", "berendsen"],
)
def test_a_trajectory_from_given_velocities(thermostat, tmp_path):
    ions = (
        f"ion_velocities = 'from_input', ion_temperature = '{thermostat}', tempw = 500, nraise = 2"
    )
    ions += f", delta_t = {-50 if thermostat == 'reduce-T' else 0.9}"
    velocities = "ATOMIC_VELOCITIES\nSi 2e-4 1e-4 0\nSi -2e-4 -1e-4 0"
    text = BENT.input(
        "calculation = 'md', nstep = 4, dt = 40", "nosym = .true.", "", ions, cards=velocities
    )
    outputs = [chain.solve(text) for chain in both(tmp_path)]
    agree(*(found(r"(?m)^Si +(\S+) +(\S+) +(\S+)$", own) for own in outputs), 2e-6)
    agree(*(found(r"temperature {5,}= +(\S+) K", own) for own in outputs), 0.2)


def test_either_program_goes_on_with_the_others_trajectory(tmp_path):
    def text(steps, mode):
        return BENT.input(
            f"calculation = 'md', nstep = {steps}, restart_mode = '{mode}'", "nosym = .true."
        )

    ours, theirs = both(tmp_path)
    whole = found(r"!.*=(.*)Ry", theirs.solve(text(4, "from_scratch")))
    for first, second in (ours, theirs), (theirs, ours):
        first.solve(text(2, "from_scratch"))
        rest = type(first)(first.folder, second.pw).solve(text(4, "restart"))
        agree(np.diff(found(r"!.*=(.*)Ry", rest)[:2]), np.diff(whole[2:]), 1e-6)


def test_alpha_gives_the_bare_and_the_screened_response(tmp_path):
    traces, shell = [], "HUBBARD atomic\nU Ni-3d 1e-8"
    for chain in both(tmp_path):
        chain.solve(NICKEL.input(system=SMEARED, cards=shell))
        restart = "startingpot = 'file', startingwfc = 'file', diago_thr_init = 1e-11"
        text = chain.solve(NICKEL.input("", SMEARED, restart, cards=f"{shell}\nALPHA Ni-3d 0.1"))
        traces.append(found(r"Tr\[ns.*= +(\S+) +(\S+) +(\S+)", text))
    assert np.ptp(traces[1][:, 2]) > 1e-3
    agree(*traces, 1e-4)
