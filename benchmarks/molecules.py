"""Molecules beside PySCF's DIIS, DIIS with a level shift, and its second-order solver.

Each entry gives the free energy above the lowest in its row, the Fock builds and the seconds.
Times include integrals and grids. Ours are of a second run, so without compiling, which has its
own column. PySCF runs to conv_tol=1e-10, as we do, for up to 100 cycles. newton() keeps
occupations whole and has no temperature; its count leaves out Hessian products.
"""

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import edft_jax as edft
from benchmarks.tools import print_table
from edft_jax.pyscf import ensemble
from tests.systems.molecule.cases import CASES, FURTHER, case, mf_of, problem_of

Case = dict[str, Any]

RING = "; ".join(
    f"{element} {radius * math.cos(k * math.pi / 3)} {radius * math.sin(k * math.pi / 3)} 0"
    for element, radius in (("C", 1.397), ("H", 2.481))
    for k in range(6)
)
BENZENE = {f"benzene-{xc}": case(RING, "def2-svp", xc) for xc in ("pbe", "pbe0")}
ALL = CASES | BENZENE | FURTHER


class Outcome(NamedTuple):
    converged: bool
    free_energy: float
    builds: int


def run_pyscf(mf: Any, dress: Callable[[Any], Any] = lambda mf: mf) -> Outcome:
    builds, get_veff = [], mf.get_veff
    mf.get_veff = lambda *args, **kwargs: builds.append(1) or get_veff(*args, **kwargs)
    mf = dress(mf.set(conv_tol=1e-10, max_cycle=100)).run()
    return Outcome(mf.converged, vars(mf).get("e_free") or mf.e_tot, len(builds))


def smeared(case: Case) -> Any:
    mf, temperature = mf_of(case), case["temperature"]
    return mf.smearing(temperature, fix_spin=True) if temperature else mf


def diis(case: Case) -> Outcome:
    return run_pyscf(smeared(case))


def shifted(case: Case) -> Outcome:
    return run_pyscf(smeared(case).set(level_shift=0.3))


def newton(case: Case) -> Outcome | None:
    return None if case["temperature"] else run_pyscf(mf_of(case), lambda mf: mf.newton())


def drop_in(case: Case) -> Outcome:
    mf = ensemble(mf_of(case), case["temperature"]).run()
    return Outcome(mf.converged, mf.e_free, mf.fock_builds)


def pure_jax(case: Case) -> Outcome:
    result = edft.minimize(problem_of(case))
    builds = int(result.evaluations) + 1  # One more made the start.
    return Outcome(bool(result.converged), float(result.free_energy), builds)


SOLVERS = {
    "DIIS": diis,
    "DIIS, shift 0.3": shifted,
    "newton()": newton,
    "ensemble(mf)": drop_in,
    "edft.molecule": pure_jax,
}


def row(name: str, clock: Callable[[], float]) -> list[str]:
    def timed(solver: Callable[[Case], Outcome | None]) -> tuple[Outcome | None, float]:
        started = clock()
        return solver(ALL[name]), clock() - started

    cold = {solver: timed(solver)[1] for solver in (drop_in, pure_jax)}
    runs = {solver: timed(solver) for solver in SOLVERS.values()}
    lowest = min(outcome.free_energy for outcome, _ in runs.values() if outcome)

    def entry(outcome: Outcome | None, seconds: float) -> str:
        if outcome is None:
            return "–"
        above = outcome.free_energy - lowest
        height = ("0" if above < 1e-8 else f"{above:.0e}") if outcome.converged else "**fails**"
        return f"{height}, {outcome.builds}, {seconds:.2f} s"

    ratio = f"{runs[pure_jax][1] / runs[diis][1]:.2f}"
    compiling = ", ".join(f"{max(cold[solver] - runs[solver][1], 0):.0f} s" for solver in cold)
    return [name, f"{lowest:.6f}", *(entry(*run) for run in runs.values()), ratio, compiling]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(ALL)}")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(ALL):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(ALL)}")
    warnings.simplefilter("ignore", edft.ConvergenceWarning)
    header = ["Case", "Lowest (Ha)", *SOLVERS, "Time over DIIS", "Compiling"]
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    print_table(itertools.chain([header], (row(name, clock) for name in arguments.names or ALL)))


if __name__ == "__main__":
    main()
