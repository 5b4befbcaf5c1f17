"""Layers, slabs and electrodes, beside pw.x with a rank on each core, or beside ABINIT.

dispersion  energies, forces, pressure, binding energy and time, with each kind of dispersion
meta        r2SCAN against ABINIT and against differences
tpss        time with the one meta-GGA that pw.x has without libxc
work        work functions against pp.x, and projections against projwfc.x
potential   a slab at Fermi levels within 1 V of its own

A ratio is the time of a whole `edft-jax pw`, with its programs in the cache, over that of pw.x.
"""

import argparse
import io
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, molecule, mx2
from ase.units import Bohr

import edft_jax as edft
from benchmarks import commands, peers, pw_inputs
from benchmarks.pw_inputs import with_keyword
from benchmarks.tools import print_table, require, run_python
from edft_jax.pw.job import read_job, solve
from edft_jax.support.units import EV
from edft_jax.systems.crystal.pseudopotentials import dojo
from tests.systems.crystal.cases import CASES, atoms_of, problem_of
from tests.systems.crystal.upf_files import DEBIAN

Rows = Iterator[list[Any]]

KINDS: dict[str, dict[str, Any]] = {
    "pbe": {},
    "d2": {"vdw_corr": "grimme-d2"},
    "d3": {"vdw_corr": "grimme-d3"},
    "d3bj": {"vdw_corr": "grimme-d3", "dftd3_version": 4},
    **{
        f"vdw-df{end}": {"input_dft": f"vdw-df{end}"}
        for end in ("", "2", "-obk8", "-ob86", "2-b86r", "-cx")
    },
    "rvv10": {"input_dft": "rvv10"},
}
SMEARED = {"occupations": "smearing", "smearing": "gaussian", "degauss": 0.02}


def graphite() -> list[Atoms]:
    sites = [(0, 0, 0.25), (1 / 3, 2 / 3, 0.25), (0, 0, 0.75), (2 / 3, 1 / 3, 0.76)]
    return _bound_and_apart(
        Atoms("C4", scaled_positions=sites, cell=[2.46, 2.46, 6.7, 90, 90, 120])
    )


def molybdenite() -> list[Atoms]:
    lower = mx2("MoS2", a=3.16, thickness=3.17)
    lower.cell[2] = 0, 0, 12.3
    upper = lower.copy()
    upper.positions = [0, 0, 6.15] - lower.positions + lower.positions[1] * [1, 1, 0]
    return _bound_and_apart(lower + upper)


def benzene() -> list[Atoms]:
    """It lies on two layers of aluminium, and then in the middle of the vacuum."""
    found = []
    for height in 3.2, 6.0:
        slab = fcc111("Al", (3, 3, 2), a=4.04, vacuum=6, periodic=True)
        ring = molecule("C6H6")
        ring.positions += slab.positions[-1] + [0, 0, height]
        found.append(slab + ring)
    return found


def _bound_and_apart(atoms: Atoms) -> list[Atoms]:
    """One layer alone, in the same cell, stands for the layers apart."""
    atoms.pbc = True
    return [atoms, atoms[: len(atoms) // 2]]


# The structures bound and apart, the cutoff in rydberg, and the k-mesh.
LAYERED: dict[str, tuple[Callable[[], list[Atoms]], float, Any]] = {
    "graphite": (graphite, 60, (6, 6, 2)),
    "mos2": (molybdenite, 50, (3, 3, 1)),
    "benzene": (benzene, 36, None),
}


def input_text(
    atoms: Atoms,
    kpts: Any,
    system: dict[str, Any],
    files: dict[str, Path] | None = None,
    **more: dict[str, Any],
) -> str:
    files = files or {symbol: dojo.fetch("dojo-pbe", symbol) for symbol in set(atoms.symbols)}
    data = {
        "control": {"pseudo_dir": str(next(iter(files.values())).parent)} | more.get("control", {}),
        "system": SMEARED | system,
        "electrons": {"conv_thr": 2e-10 * len(atoms), "electron_maxstep": 200}
        | more.get("electrons", {}),
    }
    text, names = io.StringIO(), {symbol: path.name for symbol, path in files.items()}
    ase.io.write(text, atoms, "espresso-in", input_data=data, pseudopotentials=names, kpts=kpts)
    return text.getvalue()


def ours(text: str) -> edft.GroundState:
    job = read_job(text)
    state = solve(job, {"tolerance": job.tolerance, "progress": False})
    require(bool(state.result.converged), "our solve")
    return state


def later_run(text: str, folder: Path) -> float:
    """Time the command, after `ours` has filled the cache."""
    (path := folder / "ours.in").write_text(text, "utf-8")
    return run_python(["-m", "edft_jax", "pw", str(path)], "on")[0]


def theirs(text: str, folder: Path) -> dict[str, Any]:
    found = commands.time_pw(text, folder, 2)
    require(found is not None, "pw.x has failed")
    return found or {}


def dispersion(folder: Path, options: argparse.Namespace) -> Rows:
    header = "case, kind, energy an atom, forces, pressure, binding (meV), its error (meV)"
    yield [*header.split(", "), "evaluations", "cycles", "pw.x (s)", "ratio"]
    for case in options.cases or LAYERED:
        make, cutoff, kpts = LAYERED[case]
        for kind in options.kinds:
            errors, energies, timing = [], [], []
            for atoms in (structures := make()):
                text = input_text(atoms, kpts, {"ecutwfc": cutoff} | KINDS[kind])
                peer, state = theirs(text, folder), ours(text)
                energies.append(np.array([state.free_energy, peer["free_energy"]]) / len(atoms))
                forces = state.forces.ravel() - peer["forces"]
                pressure = state.stress.trace() / 3 + peer["pressure"]
                errors.append([np.ptp(energies[-1]), abs(forces).max(), abs(pressure)])
                counts = [int(state.result.evaluations), peer["cycles"], peer["seconds"]]
                timing = timing or [*counts, later_run(text, folder) / peer["seconds"]]
            binding = (energies[1] - energies[0]) * len(structures[1]) / EV * 1000
            largest = (f"{own:.0e}" for own in np.max(errors, 0))
            yield [case, kind, *largest, binding[0], np.ptp(binding), *timing]


def meta(folder: Path, options: argparse.Namespace) -> Rows:
    """ABINIT 9.6's stress is not its energy's slope with a meta-GGA, so it is left out."""
    yield [
        "r2SCAN",
        "energy an atom",
        "forces",
        "moment",
        "slope",
        "evaluations",
        "cycles",
    ]
    oxide = bulk("BeO", "zincblende", 3.8)
    table = {"name": "gth-pbe", "valence": {"Be": 4, "O": 6}}
    cases = {"si": CASES["si_diamond"], "fe": CASES["fe_bcc"] | {"kpts": [4, 4, 4]}}
    cases["beo"] = cases["si"] | {"symbols": ["Be", "O"], "cell": oxide.cell / Bohr, "cutoff": 40.0}
    cases["beo"] |= {"pseudopotential": table, "bands": 5, "fft_grid": [32] * 3, "kpts": [2] * 3}
    for name, case in cases.items():
        case = case | {"xc": "r2scan", "scaled_positions": np.array(case["scaled_positions"])}
        case["scaled_positions"][1:] += 0.01
        peer, problem = peers.run_abinit(case, folder, 1, tight=True), problem_of(case)
        state = edft.GroundState(problem, edft.minimize(problem))
        errors = [
            (state.free_energy - peer["free_energy"]) / len(case["symbols"]),
            state.forces - peer["forces"],
            state.magnetization - peer["magnetization"],
            _error_of_slope(case, state),
        ]
        cycles = peer["scf_iterations"] if peer["converged"] else "not converged"
        yield [
            name,
            *(f"{np.max(np.abs(own)):.0e}" for own in errors),
            state.result.evaluations,
            cycles,
        ]
        for path in folder.glob("run*"):
            path.unlink()


def tpss(folder: Path, options: argparse.Namespace) -> Rows:
    """The file has no core correction, whose kinetic energy density the codes treat differently."""
    yield ["case", "energy an atom", "forces", "evaluations", "cycles", "pw.x (s)", "ratio"]
    atoms = graphite()[0].repeat((2, 2, 1))
    atoms.rattle(0.02)
    text = input_text(atoms, (3, 3, 2), {"ecutwfc": 60}, {"C": DEBIAN / "C.tpss-mt.UPF"})
    peer, state = theirs(text, folder), ours(text)
    errors = (
        abs(state.free_energy - peer["free_energy"]) / len(atoms),
        abs(state.forces.ravel() - peer["forces"]).max(),
    )
    counts = state.result.evaluations, peer["cycles"], peer["seconds"]
    ratio = later_run(text, folder) / peer["seconds"]
    yield ["graphite", *(f"{own:.0e}" for own in errors), *counts, ratio]


def _error_of_slope(case: dict[str, Any], state: edft.GroundState, step: float = 1e-3) -> float:
    """Compare forces and stress with the free energy's difference along a move and a strain."""
    atoms, energy = atoms_of(case), state.problem.energy
    cell, positions = atoms.cell.array / Bohr, atoms.positions / Bohr
    move, found = positions - positions.mean(0), []
    for sign in step, -step:
        moved = energy.at((1 + sign / 3) * cell, (1 + sign / 3) * (positions + sign * move))  # type: ignore[attr-defined]
        found.append(edft.minimize(state.problem.replace(energy=moved)).free_energy)
    slope = state.stress.trace() / 3 * abs(np.linalg.det(cell)) - np.sum(state.forces * move)
    return float(found[0] - found[1]) / (2 * step) - slope


def work(folder: Path, options: argparse.Namespace) -> Rows:
    yield [
        "case",
        "below (eV)",
        "above (eV)",
        "error (meV)",
        "populations",
        "evaluations",
        "cycles",
    ]
    covered = fcc111("Pt", (1, 1, 3), a=3.97)
    add_adsorbate(covered, Atoms("CO", [(0, 0, 0), (0, 0, 1.15)]), 1.85, "ontop")
    for name, atoms, cutoff in (
        ("Al(111)", fcc111("Al", (1, 1, 5), a=4.04), 36),
        ("CO on Pt(111)", covered, 60),
    ):
        atoms.center(8, axis=2)
        atoms.pbc, reversed_layer = True, {"edir": 3, "emaxpos": 0.98, "eopreg": 0.04}
        control = {"tefield": True, "dipfield": True}
        text = input_text(atoms, (4, 4, 1), {"ecutwfc": cutoff} | reversed_layer, control=control)
        peer = pw_inputs.run_pw(text, folder, False, 2)
        require(peer is not None, "pw.x has failed")
        state = ours(text)
        (folder / "pp.in").write_text("&inputpp plot_num = 11, filplot = 'V' /\n")
        (folder / "proj.in").write_text("&projwfc /\n")
        peers.execute(["pp.x", "-in", "pp.in"], folder, 1)
        table = (folder / "V").read_text()
        values = np.array(re.findall(r"-?\d\.\d+E[-+]\d+", table), float)
        planes = values.reshape(int(table.split()[2]), -1).mean(1) / 2
        expected = planes[(np.array([0.035, 0.965]) * len(planes)).astype(int)] - _saved(
            folder, "fermi_energy"
        )
        log = peers.execute(["projwfc.x", "-in", "proj.in"], folder, 2)[0].partition(
            "Lowdin Charges"
        )[2]
        found, own = state.work_functions(), state.projections()
        held = dict.fromkeys((orbital.atom, orbital.shell[-1]) for orbital in own.orbitals)
        weights = 2 * own.kpoint_weights[:, None] * own.occupations  # type: ignore[index]
        shells = [
            np.sum(weights * own.band_weights(*key))
            for key in sorted(held, key=lambda key: (key[0], "spdf".index(key[1])))
        ]
        printed = np.array(re.findall(r"\b[spdf] = *([\d.]+)", log), float)
        error = abs(found - expected).max() / EV * 1000
        counts = state.result.evaluations, peer and peer["cycles"]
        yield [
            name,
            *(f"{own / EV:.3f}" for own in found),
            error,
            abs(shells - printed[printed > 0]).max(),
            *counts,
        ]


def potential(folder: Path, options: argparse.Namespace) -> Rows:
    yield ["volts", "charge", "its error", "slope's error", "evaluations", "cycles", "ratio"]
    atoms = fcc111("Al", (2, 2, 3), a=4.04, vacuum=7, periodic=True)
    atoms.positions[:, 2] -= atoms.cell[2, 2] / 2
    system = {"ecutwfc": 24, "assume_isolated": "esm", "esm_bc": "bc3"}
    text = input_text(atoms, (3, 3, 1), system, electrons={"mixing_mode": "TF"})
    neutral, peer = ours(text), theirs(text, folder)
    yield ["neutral", 0, 0, "", neutral.result.evaluations, peer["cycles"], ""]
    held = with_keyword(
        with_keyword(text, "system", "lgcscf", ".true."), "system", "gcscf_conv_thr", "1e-4"
    )
    for volts in -1, -0.5, 0.5, 1:
        mu = float(neutral.result.fermi_level) / EV - volts
        below, text, above = (
            with_keyword(held, "system", "gcscf_mu", str(mu + own)) for own in (-0.05, 0, 0.05)
        )
        state, peer = ours(text), theirs(text, folder)
        slope = (ours(above).free_energy - ours(below).free_energy) / (0.1 * EV)
        errors = float(state.problem.electrons) - _saved(folder, "nelec"), slope - state.charge
        counts = state.result.evaluations, peer["cycles"], later_run(text, folder) / peer["seconds"]
        yield [volts, state.charge, *(f"{abs(own):.0e}" for own in errors), *counts]


def _saved(folder: Path, tag: str) -> float:
    return float(
        peers.last(rf"<{tag}>([^<]*)", (folder / "pwscf.save/data-file-schema.xml").read_text())
    )


def main() -> None:
    tables = {own.__name__: own for own in (dispersion, meta, tpss, work, potential)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    parser.add_argument("--cases", nargs="+", choices=LAYERED)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print_table(tables[options.table](Path(folder), options))


if __name__ == "__main__":
    main()
