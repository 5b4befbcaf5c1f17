"""Non-collinear magnets and spin-orbit coupling, beside pw.x with a rank on each core.

cases   energies, levels at Γ, the atoms' moments, FePt's anisotropy, and time
random  small magnets from random directions: how often each code converges

A ratio is the time of a whole `edft-jax pw`, with its programs in the cache, over that of pw.x.
"""

import argparse
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk

from benchmarks import commands
from benchmarks.side_by_side import SMEARED, compare, input_text
from benchmarks.tools import print_table
from edft_jax.pw.job import read_job, solve
from edft_jax.support.units import EV
from edft_jax.systems.crystal.pseudopotentials import dojo
from tests.systems.crystal.upf_files import DEBIAN, upf_text

COUPLED = "noncolin = .true., lspinorb = .true."
PLATINUM = {"Pt": DEBIAN / "Pt.rel-pbe-n-rrkjus.UPF"}
IRON = {"Fe": DEBIAN / "Fe.pbe-nd-rrkjus.UPF"}
NICKEL = {"Ni": DEBIAN / "Ni.pbe-nd-rrkjus.UPF"}
COLUMNS = [
    "energy an atom",
    "levels (meV)",
    "moments",
    "evaluations",
    "cycles",
    "pw.x (s)",
    "ratio",
]


def from_gth(folder: Path, **tables: str) -> dict[str, Path]:
    for symbol, table in tables.items():
        (folder / f"{symbol}.upf").write_text(
            upf_text(symbol, table, orbitals="solved", spin_orbit=True)
        )
    return {symbol: folder / f"{symbol}.upf" for symbol in tables}


def with_moments(atoms: Atoms, moments: Any) -> Atoms:
    atoms.arrays["initial_magmoms"] = np.array(moments, float)
    return atoms


def triangle(symbol: str, side: float, height: float) -> Atoms:
    sites = [(0, 0, 0), (1 / 3, 2 / 3, 0), (2 / 3, 1 / 3, 0)]
    return Atoms(3 * symbol, scaled_positions=sites, cell=[side, side, height, 90, 90, 120])


def platinum(_: Path) -> str:
    system = f"ecutwfc = 40, ecutrho = 320, {COUPLED}, {SMEARED}"
    return input_text(bulk("Pt"), system, PLATINUM, (16, 16, 16))


def gallium_arsenide(folder: Path) -> str:
    files = from_gth(folder, Ga="gth-soc-pade-q3", As="gth-soc-pade")
    return input_text(
        bulk("GaAs", "zincblende", 5.65), f"ecutwfc = 50, {COUPLED}", files, (10, 10, 10)
    )


def bismuth_selenide(folder: Path) -> str:
    sites = np.outer([0.4008, -0.4008, 0, 0.2117, -0.2117], np.ones(3))
    atoms = Atoms(
        "Bi2Se3", scaled_positions=sites, cell=bulk("Bi", "rhombohedral", 9.84, alpha=24.3).cell
    )
    files = from_gth(folder, Bi="gth-soc-pade", Se="gth-soc-pade")
    return input_text(atoms, f"ecutwfc = 30, {COUPLED}", files, (4, 4, 4))


def chromium(_: Path) -> str:
    angles = 2 * np.pi / 3 * np.arange(3)
    moments = 3 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    system = f"ecutwfc = 50, noncolin = .true., {SMEARED}"
    files = {"Cr": dojo.fetch("dojo-lda", "Cr")}
    return input_text(with_moments(triangle("Cr", 4.8, 4.2), moments), system, files, (3, 3, 1))


def canted_iron(files: dict[str, Path]) -> Callable[[Path], str]:
    atoms = with_moments(bulk("Fe", cubic=True), [[0.8, 0, 2.1], [2.1, 0, 0.8]])
    held = "constrained_magnetization = 'atomic direction', lambda = 0.2"
    system = f"ecutwfc = 30, ecutrho = 240, noncolin = .true., {SMEARED}, {held}"
    return lambda _: input_text(atoms, system, files, (4, 4, 4))


def iron_platinum(axis: Any) -> Callable[[Path], str]:
    atoms = Atoms("FePt", scaled_positions=[[0] * 3, [0.5] * 3], cell=[2.72, 2.72, 3.71])
    files = PLATINUM | {"Fe": DEBIAN / "Fe.rel-pbe-spn-rrkjus_psl.0.2.1.UPF"}
    system = f"ecutwfc = 40, ecutrho = 300, {COUPLED}, {SMEARED}"
    return lambda _: input_text(
        with_moments(atoms, np.outer([3, 0.4], axis)), system, files, (4, 4, 3)
    )


CASES: dict[str, Callable[[Path], str]] = {
    "pt": platinum,
    "gaas": gallium_arsenide,
    "bi2se3": bismuth_selenide,
    "cr": chromium,
    "canted_fe_lda": canted_iron({"Fe": DEBIAN / "Fe.pz-nd-rrkjus.UPF"}),
    "canted_fe_pbe": canted_iron(IRON),
    "fept_z": iron_platinum([0, 0, 1]),
    "fept_x": iron_platinum([1, 0, 0]),
}
# Each with its files, the size of its moments, and its k-mesh.
SMALL_MAGNETS = [
    (bulk("Fe", cubic=True), IRON, 2.5, (2, 2, 2)),
    (bulk("Fe", "fcc", 3.6, orthorhombic=True), IRON, 2.5, (2, 2, 2)),
    (bulk("Ni", orthorhombic=True), NICKEL, 1.0, (3, 3, 1)),
    (triangle("Fe", 4.3, 2.4), IRON, 2.5, (1, 1, 2)),
    (
        Atoms("FeNi", scaled_positions=[[0] * 3, [0.5] * 3], cell=[2.8] * 3),
        IRON | NICKEL,
        2.0,
        (2, 2, 2),
    ),
]


def cases(folder: Path, options: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["case", *COLUMNS]
    found = {}
    for case in options.cases or CASES:
        found[case] = compare(CASES[case](folder), folder)
        yield [case, *(found[case][name] for name in COLUMNS)]
    if {"fept_x", "fept_z"} <= found.keys():
        ours, theirs = 1e3 / EV * (found["fept_x"]["energies"] - found["fept_z"]["energies"])
        yield [f"FePt's anisotropy: {ours:.4f} meV, and {theirs:.4f} in pw.x", *[""] * len(COLUMNS)]
    mean = statistics.geometric_mean(own["ratio"] for own in found.values())
    yield ["geometric mean", *[""] * (len(COLUMNS) - 1), mean]


def random(folder: Path, options: argparse.Namespace) -> Iterator[list[Any]]:
    """pw.x gets its default of 100 cycles."""
    yield ["seed", "magnet", "status", "evaluations", "pw.x's cycles", "energy less pw.x's"]
    for seed in options.seeds:
        atoms, files, size, kpts = SMALL_MAGNETS[seed % len(SMALL_MAGNETS)]
        moments = np.random.default_rng(seed).normal(size=(len(atoms), 3))
        atoms = with_moments(atoms, size * moments / np.linalg.norm(moments, axis=1, keepdims=True))
        text = input_text(
            atoms, f"ecutwfc = 22, ecutrho = 130, noncolin = .true., {SMEARED}", files, kpts
        )
        text = text.replace("electron_maxstep = 200", "electron_maxstep = 100")
        state, peer = solve(read_job(text), {"progress": False}), commands.time_pw(text, folder, 1)
        theirs = (
            ["failed", ""]
            if peer is None
            else [peer["cycles"], state.free_energy - peer["free_energy"]]
        )
        yield [
            seed,
            atoms.get_chemical_formula(),
            state.result.status.name,
            int(state.result.evaluations),
            *theirs,
        ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=["cases", "random"])
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(50))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print_table({"cases": cases, "random": random}[options.table](Path(folder), options))


if __name__ == "__main__":
    main()
