"""How a grid model's solve grows with the points and the orbitals. Each size gets a new process."""

import argparse
import math
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

import edft_jax as edft
from benchmarks.tools import print_table, race, require, timed, warm_up
from edft_jax.problem.point import differentiate
from tests.models import copies_of_orbitals

# Dimensions, points and orbitals.
SIZES = [
    *((2, points, 10) for points in (63, 127, 255, 511, 1023)),
    *((3, points, 10) for points in (16, 32, 64)),
    *((2, 127, orbitals) for orbitals in (30, 100)),
]
HEADER = [
    *("grid", "n", "evaluations", "solve (s)", "ns / (m n log₂ m)", "evaluation (ms)"),
    *("step / evaluation", "copies of X", "process peak (GiB)", "compile (s)"),
]


def measure(dimensions: int, points: int, n: int) -> list[Any]:
    nuclei = [(3, (0.35, 0.3, 0.45)[:dimensions]), (2, (0.65, 0.7, 0.6)[:dimensions])]
    problem = jax.device_put(edft.grid_model(nuclei, n // 2, n, points, temperature=1.0))
    solve = partial(edft.minimize, problem, progress=False)
    first, _ = timed(solve)
    warm_up(solve)
    seconds, result = timed(solve)
    require(result.converged, f"no minimum at {points} points")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    m, count = points**dimensions, int(result.evaluations)
    (once,) = race(partial(jax.jit(differentiate), problem, result.orbitals, result.occupations))

    copies = copies_of_orbitals(problem)
    return [
        *(
            f"{points}{'¹²³'[dimensions - 1]}",
            n,
            count,
            seconds,
            1e9 * seconds / (m * n * math.log2(m)),
        ),
        *(1e3 * once, seconds / count / once, copies, peak, max(first - seconds, 0.0)),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=float, default=np.inf, help="skip any larger m × n")
    limit = parser.parse_args().largest
    sizes = [(d, points, n) for d, points, n in SIZES if points**d * n <= limit]
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        print_table([HEADER, *pool.map(measure, *zip(*sizes, strict=True))])
