"""Solves for the tests of sharding, each run in a process of its own."""

import json
import sys
import warnings

import jax
import numpy as np

import edft_jax as edft
from edft_jax.cli.compiler import keep_compiled_programs
from edft_jax.optimize.loop import advance, begin
from edft_jax.optimize.team import form_team
from tests.models import hubbard


def make(name):
    if name == "grid":  # Neither 961 rows nor 10 orbitals divide by four.
        return edft.grid_model([(3, (0.3, 0.35)), (2, (0.7, 0.6))], 5, 10, 31, 2.0)
    if name == "blocks":
        return hubbard(blocks=(2, 5), complex_=True)
    from ase.build import bulk

    atoms = bulk("Al", cubic=name == "gamma")
    atoms.rattle(0.1, seed=1)
    if name == "spin":
        atoms.set_initial_magnetic_moments([0.5])
    kpts, bands = {"gamma": (1, 15), "kpoints": (3, 7), "spin": (2, 7)}[name]
    return edft.crystal(
        atoms, 8.0, kpts=(kpts,) * 3, xc="lda", temperature=0.01, bands=bands, symmetry=False
    )


def compiled_loop(problem, devices):
    team = form_team(devices, problem)
    with team.working():
        shared = team.share(problem)
        run = begin(shared, edft.LBFGS(), 256)
        return advance.lower(shared, edft.LBFGS(), run, 1e-8, 1, 1).compile()


def bytes_on_each(problem, devices):
    memory = compiled_loop(problem, devices).memory_analysis()
    return memory.argument_size_in_bytes + memory.temp_size_in_bytes


def one_process(name, checkpoint):
    problem = make(name)
    alone = edft.minimize(problem, tolerance=1e-8)
    stopped = edft.minimize(problem, max_steps=3, devices=jax.devices(), checkpoint=checkpoint)
    resumed = edft.minimize(problem, tolerance=1e-8, devices=3, checkpoint=checkpoint)
    spread = edft.minimize(problem, tolerance=1e-8, devices=4)
    again = problem.free_energy(np.asarray(spread.orbitals), np.asarray(spread.occupations))
    return {
        "converged": [bool(r.converged) for r in (alone, stopped, resumed, spread)],
        "free_energies": [*(float(r.free_energy) for r in (alone, resumed, spread)), float(again)],
        "resumed_from": float(resumed.history.free_energy[0] - stopped.free_energy),
        "bytes": [bytes_on_each(problem, devices) for devices in (None, 3, 4)],
    }


def one_of_two(name, checkpoint, port, rank, method):
    jax.distributed.initialize(f"127.0.0.1:{port}", 2, int(rank), heartbeat_timeout_seconds=10)
    slowly = {"method": edft.SteepestDescent(), "max_steps": 10**6, "tolerance": 1e-14}
    options = slowly if method == "slowly" else {"tolerance": 1e-8}
    result = edft.minimize(
        make(name), devices=jax.devices(), checkpoint=checkpoint, progress=True, **options
    )
    result.save(f"{checkpoint}.{rank}")
    return {"free_energy": float(result.free_energy), "shape": result.orbitals.shape}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    keep_compiled_programs()
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
