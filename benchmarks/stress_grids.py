"""A seeded sweep of random grid models, each judged by its duality gap."""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

import edft_jax as edft
from benchmarks.duality import duality_gap
from benchmarks.tools import print_table
from tests.models import evaluations_to

# Dimensions, points and orbitals: few shapes, so that compiling is not most of the time.
SHAPES = [(1, 48, 3), (1, 64, 8), (2, 14, 4), (2, 21, 10), (3, 7, 5), (3, 8, 12)]
TEMPERATURES = [0, 0, 0, 1e-10, 1e-6, 1e-3, 0.1, 1, 3, 10]
# The gap is of first order in the residual where a level is fractional at T = 0.
LARGEST_GAP = 1e-6
LEAST_CURVATURE = 1e-3
VERDICTS = [
    "gap closed",
    "too few orbitals, stable",
    "unconverged",
    "falsely converged",
    "not finite",
]


def random_model(seed: int) -> tuple[str, dict[str, Any], edft.Problem]:
    """Return the kind of start, its settings and its problem."""
    rng = np.random.default_rng(seed)
    dimensions, points, n = SHAPES[seed % len(SHAPES)]
    charges = rng.uniform(0.5, rng.choice([3, 8, 25], p=[0.6, 0.3, 0.1]), 4)
    positions = rng.uniform(0.05, 0.95, (4, dimensions))
    symmetric, tight, shuffled = rng.random(3) < [0.4, 0.3, 0.3]
    if symmetric:  # One nucleus in the centre, and perhaps a mirrored pair.
        positions[:3] = 0.5
        positions[1:3, 0] += np.array([-1, 1]) * rng.uniform(0.1, 0.3)
        charges *= [1, 0, 0, 0]
        charges[1:3] = rng.choice([0, charges[0]])
    else:
        charges[rng.integers(1, 5) :] = 0
    electrons = float(n - rng.integers(2) if tight else rng.integers(1, n - 1))
    electrons -= rng.choice([0, rng.uniform(0, 0.9)], p=[0.75, 0.25])
    nuclei = list(zip(charges, positions, strict=True))
    model = {"nuclei": nuclei, "electrons": electrons, "points": points}
    model["temperature"] = rng.choice(TEMPERATURES)
    problem = edft.grid_model(**model, orbitals=n)
    if shuffled:
        problem = problem.replace(orbitals=rng.normal(size=problem.orbitals.shape))
    return "random" if shuffled else "default", model, problem


def judge(model: dict[str, Any], problem: edft.Problem, result: edft.Result) -> str:
    """Where the top orbital holds charge, the orbital count can bind. That problem is not convex,
    its gap need not close, and the result is only shown to be a local minimum.
    """
    if not np.isfinite(result.free_energy):
        return "not finite"
    if not result.converged:
        return "unconverged"
    if duality_gap(result, **model) < LARGEST_GAP:
        return "gap closed"
    if result.occupations.min() > 1e-5 and edft.stability(problem, result) > -LEAST_CURVATURE:
        return "too few orbitals, stable"
    return "falsely converged"


def sweep(seeds: range) -> Iterator[list[Any]]:
    outcomes = defaultdict(list)
    for seed in seeds:
        start, model, problem = random_model(seed)
        result = edft.minimize(problem, progress=False)
        verdict, reached = judge(model, problem, result), evaluations_to(result, 1e-8) or np.inf
        top = "empty" if result.occupations.min() <= 1e-5 else "occupied"
        outcomes[start, top].append((verdict, reached))
        if verdict not in VERDICTS[:2]:
            print(f"seed {seed}: {verdict}, after {result.steps} steps", file=sys.stderr)
    yield ["start", "top orbital", *VERDICTS, "evaluations to 1e-8: median", "most", "over 15"]
    for kind, rows in sorted(outcomes.items()):
        verdicts, counts = zip(*rows, strict=True)
        effort = np.median(counts), max(counts), sum(count > 15 for count in counts)
        yield [*kind, *map(verdicts.count, VERDICTS), *effort]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=600)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # The table counts the failures.
    print_table(list(sweep(range(arguments.first_seed, arguments.first_seed + arguments.models))))
