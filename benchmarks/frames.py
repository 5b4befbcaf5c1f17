"""`edft-jax run --all` on a small training set, with an empty cache, beside a loop over pw.x.

The frames are rattled and strained cells of 2, 4, 8 and 16 atoms in five compositions, with
PseudoDojo's files. pw.x solves one at a time, with a rank on each core; with `--serial`, one on
each core at once. It is timed with its own number of bands. Where those are too few, it runs again
with more, untimed, to check our answer.
"""

import argparse
import itertools
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, Hartree

from benchmarks import commands
from benchmarks.peers import as_we_read_it
from benchmarks.pw_inputs import with_keyword
from benchmarks.tools import print_table, require, run_python
from edft_jax.systems.crystal.basis.kpoints import mesh_for_spacing

# Each is a bcc cell of two atoms, with this edge in ångström.
COMPOSITIONS = {"Al2": 3.23, "Si2": 3.1, "AlSi": 3.16, "LiAl": 3.1, "CaAl": 3.7}
REPEATS = (1, 1, 1), (2, 1, 1), (2, 2, 1), (2, 2, 2)
# In rydberg, and per ångström.
CUTOFF, SPACING = 30, 0.5
# In hartree an atom. The two codes have other grids.
AGREEMENT = 2e-4
STRAIN, RATTLE = 0.03, 0.1


def training_set(count: int) -> list[Atoms]:
    """Go through the twenty kinds of cell in turn."""
    rng, frames = np.random.default_rng(0), []
    kinds = itertools.cycle(itertools.product(COMPOSITIONS.items(), REPEATS))
    for (formula, edge), repeats in itertools.islice(kinds, count):
        atoms = bulk("X", "bcc", edge, cubic=True)
        atoms.symbols = formula
        atoms = atoms.repeat(repeats)
        atoms.set_cell(atoms.cell @ (np.eye(3) + rng.uniform(-STRAIN, STRAIN, (3, 3))), True)
        atoms.rattle(RATTLE, rng=rng)
        frames.append(atoms)
    return frames


def run_pw(atoms: Atoms, ranks: int, bands: int = 0) -> dict[str, Any] | None:
    with tempfile.TemporaryDirectory() as name:
        folder, kpts = Path(name), mesh_for_spacing(atoms.cell.array / Bohr, SPACING * Bohr)
        text = commands.input_text(atoms, CUTOFF, kpts, True, folder)
        text = with_keyword(text, "system", "nbnd", str(bands))
        for path in folder.glob("*.upf"):
            path.write_text(as_we_read_it(path.read_text("utf-8")), "utf-8")
        return commands.time_pw(text, folder, ranks)


def difference(atoms: Atoms, theirs: dict[str, Any] | None) -> float:
    if theirs is None:
        return np.inf
    return abs(atoms.calc.results["free_energy"] / Hartree - theirs["free_energy"]) / len(atoms)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=200)
    parser.add_argument("--sample", type=int, help="time pw.x on the first so many, and scale up")
    parser.add_argument("--serial", action="store_true")
    options = parser.parse_args()
    frames, cores = training_set(options.frames), len(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder:
        ase.io.write(f"{folder}/in.extxyz", frames)
        words = (
            f"-m edft_jax run {folder}/in.extxyz --all --output {folder}/out.extxyz "
            f"--cutoff {CUTOFF}Ry --kspacing {SPACING} --pseudopotential dojo-pbe "
            "--smearing gaussian --temperature 0.02Ry"
        )
        seconds, _ = run_python(words.split(), f"{folder}/cache")
        labelled = ase.io.read(f"{folder}/out.extxyz", ":")
    sample, started = labelled[: options.sample], time.perf_counter()
    with ThreadPoolExecutor(cores if options.serial else 1) as pool:
        found = list(pool.map(run_pw, sample, itertools.repeat(1 if options.serial else cores)))
    pairs = [(ours, own) for ours, own in zip(sample, found, strict=True) if own]
    theirs = (
        time.perf_counter() - started if options.serial else sum(own["seconds"] for _, own in pairs)
    )
    theirs *= len(frames) / len(sample)
    errors = [difference(*pair) for pair in pairs]
    short = [place for place, error in enumerate(errors) if error >= AGREEMENT]
    for place in short:
        atoms, own = pairs[place]
        errors[place] = difference(atoms, run_pw(atoms, cores, 2 * int(own["bands"])))
    error = max(errors)
    header = ["frames", "ours (s)", "pw.x (s)", "ratio", "pw.x's failures", "its bands too few"]
    row = [len(frames), seconds, theirs, seconds / theirs, f"{found.count(None)} of {len(sample)}"]
    print_table([[*header, "energy an atom"], [*row, len(short), f"{error:.0e}"]])
    require(error < AGREEMENT, f"by {error:.0e} hartree an atom")


if __name__ == "__main__":
    main()
