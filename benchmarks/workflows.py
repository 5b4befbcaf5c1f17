"""Whole processes on every core, imports and compiling included, with the cache empty and filled.

jobs      the seven jobs of benchmarks/jobs.py, against pw.x
examples  the README's grid, own-energy, PySCF and ASE examples
caches    the first job with this package's cache, and with JAX's own
drift     the dynamics job's evaluations and conserved energy

Times are by the clock. The codes take turns, and each is given its best.
"""

import argparse
import compileall
import json
import re
import statistics
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.jobs import JOBS
from benchmarks.tools import ROOT, print_table, require, run_python

# A word that only this example of the README holds.
EXAMPLES = {
    "grid": "paper_model",
    "own energy": "edft.Problem",
    "PySCF": "ensemble(",
    "ASE": "EnsembleDFT",
}
# In hartree an atom. Relaxations stop at different thresholds, and pw.x's last step of dynamics is
# one before ours.
AGREEMENT = {"scf": 2e-6, "relax": 1e-5, "vc-relax": 1e-5, "md": 1e-4}
PYSCF_DIGITS = re.compile(r"(SCF energy = -?\d+\.\d{10})\d+")


def empty_and_filled(arguments: list[str]) -> tuple[float, float, str]:
    with tempfile.TemporaryDirectory() as cache:
        (empty, first), (filled, second) = (
            run_python(arguments, cache),
            run_python(arguments, cache),
        )
    # PySCF's threads add in no fixed order, so its last digits vary from run to run.
    before, after = (PYSCF_DIGITS.sub(r"\1", text) for text in (first, second))
    require(before == after, f"the cache changed {first} to {second}")
    return empty, filled, first


def jobs(options: argparse.Namespace) -> Iterator[list[Any]]:
    header = "job", "pw.x (s)", "empty cache (s)", "ratio", "filled cache (s)", "ratio"
    yield [*header, "solves", "evaluations each", "pw.x's solves"]
    ratios = []
    for name in options.jobs:
        (kind, points), rounds = JOBS[name], []
        for _ in range(options.rounds):
            peer = json.loads(run_python(["-m", "benchmarks.jobs", "qe", name], "off")[1])
            *seconds, output = empty_and_filled(["-m", "benchmarks.jobs", "ours", name])
            rounds.append([peer["seconds"], *seconds])
        found = json.loads(output)
        error = abs(np.subtract(found["energies"], peer["energies"])).max() / len(points[0][0])
        require(error < AGREEMENT[kind], f"{name} differs by {error:.0e} hartree an atom")
        theirs, empty, filled = np.min(rounds, 0)
        ratios.append((empty / theirs, filled / theirs))
        counts = len(found["evaluations"]), np.mean(found["evaluations"]), len(peer["evaluations"])
        yield [name, theirs, empty, empty / theirs, filled, filled / theirs, *counts]
    empty, filled = map(statistics.geometric_mean, zip(*ratios, strict=True))
    yield ["geometric mean", "", "", empty, "", filled, "", "", ""]


def examples(options: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["example", "empty cache (s)", "filled cache (s)", "ratio"]
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    for name, word in EXAMPLES.items():
        (code,) = (block for block in blocks if word in block)
        arguments = ["-c", f"import edft_jax as edft\n{code}"]
        empty, filled = np.min([empty_and_filled(arguments)[:2] for _ in range(options.rounds)], 0)
        yield [name, empty, filled, filled / empty]


def caches(options: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["cache", "empty (s)", "filled (s)"]
    job = ["-m", "benchmarks.jobs", "ours", "first_point"]
    yield ["this package's", *empty_and_filled(job)[:2]]
    with tempfile.TemporaryDirectory() as folder:
        theirs = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        yield ["JAX's", *(run_python(job, "off", **theirs)[0] for _ in range(2))]


def drift(options: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["evaluations a step", "drift (µHa)", "largest departure (µHa)"]
    found = json.loads(run_python(["-m", "benchmarks.jobs", "ours", "dynamics"], "off")[1])
    change = 1e6 * np.subtract(found["totals"], found["totals"][0])
    over_the_run = np.polyfit(np.linspace(0, 1, len(change)), change, 1)[0]
    yield [np.mean(found["evaluations"][1:]), f"{over_the_run:.2f}", f"{abs(change).max():.2f}"]


def main() -> None:
    tables = {"jobs": jobs, "examples": examples, "caches": caches, "drift": drift}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", nargs="?", choices=tables, default="jobs")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS), metavar="JOB")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    compileall.compile_dir(ROOT / "edft_jax", quiet=1)
    print_table(tables[options.table](options))


if __name__ == "__main__":
    main()
