"""Whole runs of `edft-jax pw`, with no option given, beside pw.x with a rank on each core.

Ours uses the GPU if there is one, and else the same cores. Both find forces and stress. A case is
the path of an input, or one of these, with PseudoDojo's files and Gaussian smearing:

si2, cu1, tio2_6, mg4 a few atoms and many k-points; the last two are rattled
pt12_co               CO on a platinum slab
al48 ... al512, si216 large rattled cells at Γ
"""

import argparse
import io
import os
import shutil
import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import ase.io
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111
from ase.spacegroup import crystal

from benchmarks import peers, pw_inputs
from benchmarks.tools import print_table, require, run_python
from edft_jax.files.pw.syntax import parse
from edft_jax.systems.crystal.pseudopotentials import dojo

# In hartree an atom. A magnet of ours may also end lower.
AGREEMENT = 5e-5


def rattled(atoms: Atoms) -> Atoms:
    atoms.rattle(0.05, seed=1)
    return atoms


def cubes(symbol: str, repeats: Any) -> Atoms:
    return rattled(bulk(symbol, cubic=True).repeat(repeats))


def rutile() -> Atoms:
    sites, cell = [(0, 0, 0), (0.305, 0.305, 0)], [4.594, 4.594, 2.959, 90, 90, 90]
    return rattled(crystal(["Ti", "O"], sites, spacegroup=136, cellpar=cell))


def adsorbate() -> Atoms:
    slab = fcc111("Pt", (2, 2, 3), a=3.97, vacuum=7.5, periodic=True)
    add_adsorbate(slab, Atoms("CO", [(0, 0, 0), (0, 0, 1.15)]), 1.85, "ontop")
    return slab


# The atoms, the cutoff in rydberg, the k-mesh, and whether it is a metal.
CASES: dict[str, tuple[Callable[[], Atoms], float, Any, bool]] = {
    "si2": (partial(bulk, "Si"), 36, (8, 8, 8), False),
    "cu1": (partial(bulk, "Cu"), 92, (20, 20, 20), True),
    "tio2_6": (rutile, 84, (3, 3, 4), False),
    "mg4": (lambda: rattled(bulk("Mg", orthorhombic=True)), 84, (8, 4, 5), True),
    "pt12_co": (adsorbate, 84, (4, 4, 1), True),
    "al48": (partial(cubes, "Al", (3, 2, 2)), 40, None, True),
    "al108": (partial(cubes, "Al", 3), 40, None, True),
    "al256": (partial(cubes, "Al", 4), 40, None, True),
    "al512": (partial(cubes, "Al", (8, 4, 4)), 40, None, True),
    "si216": (partial(cubes, "Si", 3), 36, None, False),
}


def input_text(atoms: Atoms, cutoff: float, kpts: Any, is_metal: bool, folder: Path) -> str:
    """Return an input whose pseudopotentials have been copied to this folder."""
    files = {symbol: f"{symbol}.upf" for symbol in set(atoms.symbols)}
    for symbol, name in files.items():
        shutil.copyfile(dojo.fetch("dojo-pbe", symbol), folder / name)
    smearing = {"occupations": "smearing", "smearing": "gaussian", "degauss": 0.02}
    data = {
        "control": {"pseudo_dir": str(folder)},
        "system": {"ecutwfc": cutoff} | (smearing if is_metal else {}),
        "electrons": {"conv_thr": 2e-10 * len(atoms), "electron_maxstep": 200},
    }
    text = io.StringIO()
    ase.io.write(text, atoms, "espresso-in", input_data=data, pseudopotentials=files, kpts=kpts)
    return text.getvalue()


def time_pw(text: str, folder: Path, ranks: int, pools: int | None = None) -> dict[str, Any] | None:
    """Spare pw.x the writing of its orbitals, since we write none."""
    text = pw_inputs.with_keyword(text, "control", "disk_io", "'nowf'")
    return pw_inputs.run_pw(text, folder, False, ranks, pools)


def read_report(report: str) -> dict[str, Any]:
    """The JSON object would take longer, since it has every empty level converged."""
    return {
        "device": peers.last(r", on ([^\n]+)", report),
        "evaluations": int(peers.last(r"(\d+) evaluations", report)),
        "free_energy": float(peers.last(r"free energy +(\S+) Ha", report)),
        "magnetization": float(peers.last(r"magnetic moment +(\S+)", report)),
    }


def measure(case: str, folder: Path, options: argparse.Namespace) -> list[Any]:
    if case in CASES:
        text = input_text(CASES[case][0](), *CASES[case][1:], folder)
    else:
        text = pw_inputs.prepared(Path(case), options.mesh)
    (path := folder / "ours.in").write_text(text, "utf-8")
    command = ["-m", "edft_jax", "pw", str(path)]

    def empty_and_filled(**variables: str) -> tuple[float, float, dict[str, Any]]:
        run = partial(run_python, command, str(folder / "cache"), **variables)
        (first, _), (again, output) = run(), run()
        return first, again, read_report(output)

    first, again, ours = empty_and_filled()
    require(not options.gpu or "CPU" not in ours["device"], "JAX has found no GPU")
    row = [Path(case).stem, ours["device"], ours["evaluations"], first, again]
    if options.gain:
        row.append(empty_and_filled(OMP_NUM_THREADS="1")[1] / again)
    ranks = len(os.sched_getaffinity(0))
    if options.alone or (theirs := time_pw(text, folder, ranks, options.pools)) is None:
        return [*row, "not run" if options.alone else "failed"]
    excess = (ours["free_energy"] - theirs["free_energy"]) / parse(text).number("nat")
    is_lower_state = excess < 0 and abs(ours["magnetization"] - theirs["magnetization"]) > 0.01
    require(abs(excess) < AGREEMENT or is_lower_state, f"{case} differs by {excess:.0e} an atom")
    seconds = theirs["seconds"]
    return [*row, seconds, theirs["cycles"], f"{excess:.0e}", first / seconds, again / seconds]


def rows(options: argparse.Namespace) -> Iterator[list[Any]]:
    header = ["case", "on", "evaluations", "empty cache (s)", "filled cache (s)"]
    header += ["gain over one core"] * options.gain
    header += ["pw.x (s)", "its cycles", "energy an atom", "ratio, empty", "ratio, filled"]
    yield header
    ratios = []
    for case in options.cases:
        with tempfile.TemporaryDirectory() as folder:
            row = measure(case, Path(folder), options)
        ratios += [row[-2:]] * (len(row) == len(header))
        yield row
    if len(ratios) > 1:
        means = map(statistics.geometric_mean, zip(*ratios, strict=True))
        yield ["geometric mean", *[""] * (len(header) - 3), *means]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("cases", nargs="+", metavar="CASE")
    add("--mesh", type=int, help="points along each axis, in place of an input's own")
    add("--pools", type=int, help="pw.x's -nk (default: the most that its k-points keep busy)")
    add("--gain", action="store_true", help="time ours on one core too")
    add("--gpu", action="store_true", help="stop if JAX finds no GPU")
    add("--alone", action="store_true", help="leave pw.x out")
    print_table(rows(parser.parse_args()))


if __name__ == "__main__":
    main()
