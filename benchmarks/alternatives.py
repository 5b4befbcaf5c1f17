"""Time to come within 1e-8 of a grid model's minimum, against SciPy SCF, Pymanopt and optax.

Every solver gets the same start and stops at the goal, so none pays for proving convergence.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import edft_jax as edft
from benchmarks import grid_peers
from benchmarks.numpy_model import NumpyModel
from benchmarks.tools import print_table, race, require, timed, warm_up
from edft_jax.systems.grid.paper import SYSTEMS

PEERS = ("SCF, shift-invert", "SCF, LOBPCG", "Pymanopt", "optax.lbfgs")


def compare(name: str, temperature: float, points: int, peers: int) -> list[Any]:
    model = SYSTEMS[name] | {"points": points, "temperature": temperature}
    building, problem = timed(lambda: edft.grid_model(**model))
    solving, result = timed(partial(edft.minimize, problem, progress=False))
    exact = float(result.free_energy)
    steps = int(np.argmax(result.history.free_energy < exact + 1e-8))
    numpy_model, X = NumpyModel(model["nuclei"], points), np.asarray(problem.orbitals)
    task = grid_peers.Task(numpy_model, X, model["electrons"], temperature, exact + 1e-8)
    calls = [
        partial(grid_peers.scf, task, grid_peers.shift_invert),
        partial(grid_peers.scf, task, grid_peers.lobpcg),
        partial(grid_peers.with_pymanopt, task),
        partial(grid_peers.with_optax, problem, task.logits(), task.goal),
    ]
    ours = partial(edft.minimize, problem, max_steps=steps, progress=False)
    warm_up(ours)
    mine, cells, best = race(ours, seconds=0.3)[0], [], np.inf
    for call in calls[:peers]:
        error = float(call()) - exact
        require(error > -1e-9, f"a peer went {-error:.0e} below the minimum of {name}")
        if error < 1e-8:
            seconds = race(call, seconds=0.3, least=1)[0]
            best = min(best, seconds)
        cells.append(1e3 * seconds if error < 1e-8 else f"stops at {error:.0e}")
    cells += ["not run"] * (len(PEERS) - peers)
    ratio = best / mine if np.isfinite(best) else "–"
    return [name, points**2, f"{temperature:g}", 1e3 * mine, *cells, ratio, building + solving]


def table(larger: list[int]) -> Iterator[list[Any]]:
    yield ["system", "m", "T", "edft_jax (ms)", *PEERS, "speed-up", "first call (s)"]
    for name, system in SYSTEMS.items():
        for temperature in (0.0, 1.0, 3.0):
            yield compare(name, temperature, system["points"], peers=4)
    for points in larger:  # The last two peers are far behind already, and would take hours.
        yield compare("Z3-Z2", 1.0, points, peers=2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="*", default=[63, 127, 255, 511])
    warnings.simplefilter("ignore", edft.ConvergenceWarning)  # Stopping at the goal is early.
    print_table(table(parser.parse_args().points))
