"""Solves for the tests of sharding, each run in a process of its own."""

import json
import math
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from ase.build import bulk

import edft_jax as edft
from edft_jax.methods.lbfgs import secants
from edft_jax.problem import problem as problem_module
from edft_jax.problem.problem import padded
from edft_jax.problem.start import Recipe
from edft_jax.sharding import mesh
from edft_jax.solve.chunks import initialise
from edft_jax.solve.loop import advance
from edft_jax.solve.minimize import default_method
from edft_jax.solve.placement import choose_placement, devices_used
from tests.models import count_compilations, hubbard, laid_out

COLLECTIVE = r"= (.*?) (all-reduce|all-to-all|all-gather|collective-permute)(?:-start)?\("


def make(name):
    if name == "grid":  # Neither 961 rows nor 10 orbitals divide by four.
        return edft.grid_model([(3, (0.3, 0.35)), (2, (0.7, 0.6))], 5, 10, 31, 2.0)
    if name == "blocks":
        return hubbard(blocks=(2, 5), complex_=True)
    if name == "settings":
        return with_every_setting(bulk("Ti"))
    if name == "augmented":
        from tests.systems.crystal.test_augmentation import SETTINGS, methylidyne

        return edft.crystal(methylidyne(), 6.0, **SETTINGS | {"kpts": (3, 1, 1)}, magnetization=1)
    if name == "spinors":
        atoms = bulk("Pb")
        atoms.set_initial_magnetic_moments([[0.3, 0.3, 0.5]])
        held = {"strength": 0.05, "total": [0.1, 0.1, 0.2]}
        return edft.crystal(
            atoms, 5.0, kpts=(3, 1, 1), temperature=0.02, spin_orbit=True, constrained_moments=held
        )
    if name == "hybrid":
        (atoms := bulk("Si")).rattle(0.1, seed=1)
        return edft.crystal(atoms, 4.0, kpts=(2, 1, 1), xc="pbe0", bands=4)
    atoms = bulk("Al", cubic=name == "gamma")
    atoms.rattle(0.1, seed=1)
    # So many bands on several k-points would have LAPACK hand its work to the thread pool.
    kpts, bands = {"gamma": (1, 13), "kpoints": (3, 24)}[name]
    return edft.crystal(
        atoms, 8.0, kpts=(kpts,) * 3, xc="lda", temperature=0.01, bands=bands, symmetry=False
    )


def with_every_setting(atoms):
    from tests.systems.crystal.upf_files import write_folder

    with tempfile.TemporaryDirectory() as folder:
        return edft.crystal(
            atoms,
            5.0,
            kpts=(3, 3, 1),
            xc="lda",
            temperature=0.04,
            smearing="methfessel-paxton",
            bands=14,
            pseudopotential=write_folder(Path(folder), ["Ti"], table="gth-pade-q4", core=0.4),
            charge=0.3,
            magnetization=0.6,
            hubbard={"Ti": 0.05},
            hubbard_projectors="ortho-atomic",
        )


def on_all(name):
    problem = make(name)
    result = edft.minimize(problem, tolerance=1e-8, devices=jax.devices())
    return [float(result.free_energy), *observe(problem, result).tolist()]


def compiled_loop(problem, devices):
    placement = choose_placement(devices, problem)
    with placement.activated(problem):
        method = default_method(problem)
        shared, run = initialise(placement.place(problem), method)
        return laid_out(advance.lower(shared, method, run, 1e-8, 1, 1))


def bytes_on_each(problem, devices):
    memory = compiled_loop(problem, devices).memory_analysis()
    return memory.argument_size_in_bytes + memory.temp_size_in_bytes


def programs_that_hold_all(problem):
    """Name the compiled programs in which a device has an array of rows or bands as large as X."""
    shapes = problem.shape, padded(problem).shape
    rows = {shape[-2] + extra for shape in shapes for extra in range(4)}
    bands = {shape[-1] for shape in shapes}
    size = math.prod(problem.shape)
    found = []
    for program in jax.devices()[0].client.live_executables():
        (module,) = program.hlo_modules()
        for kind, text in set(re.findall(r"(\w+)\[([\d,]+)\]", module.to_string())):
            sizes = list(map(int, text.split(",")))
            history = sizes[0] == 2 * default_method(problem).history
            axes = bool(rows & set(sizes)) + bool(bands & set(sizes))
            # The transforms split complex bands into real ones, each of which holds half as much.
            halves = problem.dtype.kind == "c" and kind[0] != "c" and axes < 2
            # Each device has a copy of the m × m matrices that a user's energy captures.
            captured = sum(size in rows for size in sizes) > 1
            if axes and not history and not captured and math.prod(sizes) >= (1 + halves) * size:
                found.append(f"{module.name} {sizes}")
    return found


def collectives(loop):
    """List each collective's kind, and the shapes and types that a device holds after it."""
    found = re.findall(COLLECTIVE, loop.as_text())
    return [(kind, re.findall(r"(\w+)\[([\d,]*)\]", outputs)) for outputs, kind in found]


def gathered_rows(name):
    """With bands that divide evenly, XLA may carry the transforms' split on, and gather rows."""
    from tests.systems.crystal.cases import CASES, problem_of

    problem = problem_of(CASES[name])
    rows, bands = problem.shape[-2:]
    held = [shape for _, arrays in collectives(compiled_loop(problem, 4)) for _, shape in arrays]
    return {"bands": bands, "gathered": [s for s in held if str(rows) in s.split(",")]}


def observe(problem, result):
    X, f = result.orbitals, result.occupations
    values = [problem.density(X, f)]
    if hasattr(problem.energy, "forces_and_stress"):
        values += problem.energy.forces_and_stress(X, f)
    return np.concatenate([np.asarray(value).ravel()[:500] for value in values])


def one_process(name, checkpoint):
    problem = make(name)
    spread = edft.minimize(problem, tolerance=1e-8, devices=4)
    observed = [observe(problem, spread)]
    holding_all, loops = [programs_that_hold_all(problem)], advance._entry.cache_info().currsize
    alone = edft.minimize(problem, tolerance=1e-8)
    stopped = edft.minimize(problem, max_steps=3, devices=jax.devices(), checkpoint=checkpoint)
    resumed = edft.minimize(problem, tolerance=1e-8, devices=3, checkpoint=checkpoint)
    observed.append(observe(problem, alone))
    holding_all.append(programs_that_hold_all(problem))
    again = problem.free_energy(np.asarray(spread.orbitals), np.asarray(spread.occupations))
    return {
        "converged": [bool(r.converged) for r in (alone, stopped, resumed, spread)],
        "free_energies": [*(float(r.free_energy) for r in (alone, resumed, spread)), float(again)],
        "observables_differ": float(abs(observed[0] - observed[1]).max()),
        "holding_all": holding_all,
        "loops_compiled": loops,
        "resumed_from": float(resumed.history.free_energy[0] - stopped.free_energy),
        "bytes": [bytes_on_each(problem, devices) for devices in (None, 3, 4)],
    }


def put_off(name):
    """A start that waits for `minimize` is the one that a single device finds at once."""
    problem = make(name)
    warmer = problem.replace(temperature=3.0)

    def free_energy(T):
        return edft.minimize(problem.replace(temperature=T), devices=2).free_energy

    return {
        "waits": [isinstance(p.start, Recipe) for p in (problem, warmer)],
        "free_energy": float(problem.free_energy(problem.orbitals, np.full(10, 0.5))),
        "slopes": [float(by(free_energy)(3.0)) for by in (jax.grad, jax.jacfwd)],
        "entropy": float(edft.minimize(warmer, devices=2).entropy),
    }


def unasked(name):
    """Solve with no option, as a large crystal would be."""
    os.environ["EDFT_JAX_CACHE"] = "off"  # A program's name does not cover these constants.
    mesh.LEAST_SHARE, problem_module.LARGE_ORBITALS, secants.LARGE_BYTES = 1, 0, 0
    atoms = bulk("Al", cubic=name == "gamma")
    atoms.rattle(0.1, seed=1)
    settings = {"kpts": (1, 1, 1) if name == "gamma" else (7, 3, 1), "symmetry": False}
    with count_compilations() as compiled:
        is_metal = name != "augmented"
        problem = edft.crystal(atoms, 6.0, temperature=0.01, **settings) if is_metal else make(name)
        result = edft.minimize(problem, tolerance=1e-8)
        observed = observe(problem, result)
        problem.energy.magnetic_moments(result.orbitals, result.occupations)
    X = result.orbitals

    def free_energy(T):
        return edft.minimize(problem.replace(temperature=T), tolerance=1e-8).free_energy

    slope = jax.jacfwd(free_energy)(0.01) if name == "gamma" else None
    return {
        "slope_error": None if slope is None else float(slope + result.entropy),
        "devices": devices_used(problem, result),
        "observed": [float(result.free_energy), *observed.tolist()],
        "is_ordinary": X.shape == problem.shape and not X.committed,
        "programs": sorted(compiled),
    }


def odd_sizes():
    """A molecule of seven functions, and an energy that captures a random key."""
    from pyscf import gto

    water = edft.molecule(gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.76 .59", verbose=0), "hf")
    key, model = jax.random.key(0), hubbard()
    noisy = model.replace(energy=lambda X, f: model.energy(X, f) + jax.random.normal(key))
    return [
        float(edft.minimize(p, devices=2).free_energy - edft.minimize(p).free_energy)
        for p in (water, noisy)
    ]


def one_of_two(name, checkpoint, port, rank, method):
    jax.distributed.initialize(f"127.0.0.1:{port}", 2, int(rank), heartbeat_timeout_seconds=10)
    slowly = {"method": edft.SteepestDescent(), "max_steps": 10**6, "tolerance": 1e-14}
    options = slowly if method == "slowly" else {"tolerance": 1e-8}
    problem = make(name)
    result = edft.minimize(
        problem, devices=jax.devices(), checkpoint=checkpoint, progress=True, **options
    )
    result.save(f"{checkpoint}.{rank}")
    return {
        "hosts": choose_placement(jax.devices(), problem)._hosts(),
        "free_energy": float(result.free_energy),
        "shape": result.orbitals.shape,
        "observed": observe(problem, result).tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
