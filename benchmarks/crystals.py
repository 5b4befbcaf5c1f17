"""Crystals beside Quantum ESPRESSO and ABINIT, on the same cores.

speed     set-up, solve, forces and stress, compiled already, against a whole run of each peer
accuracy  differences from the peers' stored results, and evaluations
smearings evaluations with each kind, at the case's own width
kernel    an evaluation against a hand-written one, and a step against its bare arithmetic

The cases are those in tests/reference; al108 and al_slab48, which are al32_rattled and al_slab24
with more atoms; and PseudoDojo's cu, fe, nb and ti at its normal cutoffs.
"""

import argparse
import os
import resource
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ase.build import bulk
from ase.units import Bohr

import edft_jax as edft
from benchmarks import peers
from benchmarks.tools import print_table, race, require, timed
from edft_jax.geometry.stiefel import overlap
from edft_jax.problem.point import differentiate
from edft_jax.pw.occupations import metal_bands
from edft_jax.systems.crystal.basis.grids import default_grid
from edft_jax.systems.crystal.basis.transforms import hartley
from edft_jax.systems.crystal.pseudopotentials import dojo
from tests.models import evaluations_to
from tests.systems.crystal import by_hand
from tests.systems.crystal.cases import (
    CASES,
    TOLERANCES,
    errors,
    problem_of,
    read_cases,
    slab,
    supercell,
)

Case = dict[str, Any]
Rows = Iterator[list[Any]]
# Products of the size of X†X in a step of the default method, outside the energy.
PRODUCTS_IN_A_STEP = 9


def dojo_metal(symbol: str) -> Case:
    """An element's own crystal, with cold smearing and k-points about 0.35 Å⁻¹ apart."""
    atoms, cutoff = bulk(symbol), dojo.entries()["dojo-pbe", symbol].cutoffs["normal"]
    cell, moments = atoms.cell.array / Bohr, atoms.get_initial_magnetic_moments().tolist()
    return ({"magmoms": moments} if any(moments) else {}) | {
        "name": symbol.lower(),
        "symbols": atoms.get_chemical_symbols(),
        "cell": cell.tolist(),
        "scaled_positions": atoms.get_scaled_positions().tolist(),
        "cutoff": cutoff,
        "fft_grid": default_grid(cell, cutoff),
        "kpts": np.rint(2 * np.pi * atoms.cell.reciprocal().lengths() / 0.35).astype(int).tolist(),
        "xc": "pbe",
        "smearing": "cold",
        "temperature": 0.01,
        "pseudopotential": {"name": "dojo-pbe"},
    }


def with_pw_bands(case: Case) -> Case:
    """Give both codes pw.x's default for a metal."""
    full = float(np.sum(problem_of(case).electrons)) / 2
    return case | {"bands": metal_bands(full)}


def compiled(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    return partial(jax.jit(function), *jax.device_put(arguments))


def solve(case: Case, tolerance: float | None = None) -> edft.Result:
    problem = problem_of(case)
    result = edft.minimize(problem, tolerance=tolerance, progress=False)
    jax.block_until_ready(problem.energy.forces_and_stress(result.orbitals, result.occupations))
    return result


def peer_seconds(run: Callable[..., Any], case: Case, free_energy: float) -> float:
    """Time a peer with one rank a core, and check that it solved the same problem."""
    with tempfile.TemporaryDirectory() as folder:
        found = run(case, Path(folder), len(os.sched_getaffinity(0)), tight=False)
    # pw.x interpolates a UPF file's tables, and its own PBE is 2e-6 an atom from libxc's.
    slack = 2e-5 if peers.is_upf(case) else 2e-6 + 2e-6 * (case["xc"] == "pbe")
    slack *= len(case["symbols"])
    excess = found.get("free_energy", np.nan) - free_energy
    # A peer may end in a higher state of a magnet.
    near = found["converged"] and -slack < excess < (np.inf if "magmoms" in case else slack)
    require(near, f"on {case['name']}, we found {free_energy} and the peer {found}")
    return found["wall_seconds"]


def speed(cases: list[Case], options: argparse.Namespace) -> Rows:
    codes = options.peers
    yield [
        "case",
        "evaluations",
        "compiling and one start (s)",
        "ours (s)",
        *codes,
        "ratio",
        "peak (GiB)",
    ]
    ratios = []
    for case in cases:
        first, _ = timed(solve, case, 1e9)  # Stops at the start, having compiled all.
        rounds = []
        for _ in range(options.rounds):
            seconds, result = timed(solve, case)
            require(bool(result.converged), f"{case['name']} did not converge")
            found = float(result.free_energy)
            excess = (found - case.get("lowest_known_free_energy", found)) / len(case["symbols"])
            require(excess < TOLERANCES["free_energy"], f"{case['name']} is in a higher state")
            rounds.append([seconds, *(peer_seconds(peers.PEERS[c], case, found) for c in codes)])
        again, *theirs = np.min(rounds, 0)
        ratios.append(again / min(theirs))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        yield [case["name"], int(result.evaluations), first, again, *theirs, ratios[-1], peak]
    yield ["geometric mean", *[""] * (3 + len(codes)), statistics.geometric_mean(ratios), ""]


def accuracy(cases: list[Case], options: argparse.Namespace) -> Rows:
    yield ["case", "evaluations to 1e-8", "to converge", *TOLERANCES]
    for case in cases:
        problem = problem_of(case)
        result = edft.minimize(problem, progress=False)
        counts = evaluations_to(result, 1e-8), int(result.evaluations)
        yield [case["name"], *counts, *(f"{e:.0e}" for e in errors(case, problem, result).values())]


def smearings(cases: list[Case], options: argparse.Namespace) -> Rows:
    kinds = "gaussian", "cold", "methfessel-paxton"
    yield ["case", *kinds]
    for case in cases:
        results = [
            edft.minimize(problem_of(case | {"smearing": kind}), progress=False) for kind in kinds
        ]
        require(all(result.converged for result in results), f"{case['name']} did not converge")
        yield [case["name"], *(int(result.evaluations) for result in results)]


def kernel(cases: list[Case], options: argparse.Namespace) -> Rows:
    yield ["case", "by hand (ms)", "autodiff (ms)", "ratio", "bare (ms)", "step (ms)", "ratio"]
    # The hand-written code uses FFTs, so ours must too. Such programs are not for the cache.
    os.environ["EDFT_JAX_CACHE"], hartley.FFT_COST = "off", 0
    for case in cases:
        if "magmoms" in case:
            raise ValueError("the hand-written Hamiltonian has no spin; choose another case")
        problem = problem_of(case)
        energy, X, f = jax.device_put(
            (problem.energy.tabulated(), problem.orbitals, problem.occupations)
        )
        potential = by_hand.local_potential(energy, X, f)
        calls = (
            compiled(by_hand.density_and_hamiltonian, energy, potential, X, f),
            compiled(differentiate, problem.replace(energy=energy), X, f),
        )
        require(np.allclose(calls[0]()[1], calls[1]()[1], atol=1e-10), "HX by hand and by autodiff")
        hand, auto = race(*calls, seconds=3)
        edft.minimize(problem, progress=False)
        seconds, result = timed(edft.minimize, problem)
        bare, step = bare_step(energy, X), seconds / int(result.evaluations)
        yield [
            case["name"],
            1e3 * hand,
            1e3 * auto,
            auto / hand,
            1e3 * bare,
            1e3 * step,
            step / bare,
        ]


def bare_step(energy: Any, X: jax.Array) -> float:
    """Time a step's transforms and large products alone, with nothing copied between them."""
    basis, (blocks, _, n) = energy.basis, X.shape
    (a, b, _), (x, y, z) = basis.box, basis.grid
    count = 3 * blocks * (-(-n // 2) if basis.real else n)

    def transforms(stages: list[jax.Array]) -> list[jax.Array]:
        return jax.lax.fori_loop(0, count, lambda _, A: [jnp.fft.fft(a) for a in A], stages)

    def in_one_call(bands: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, 3 * blocks, lambda _, A: jnp.fft.fftn(A, axes=(1, 2, 3)), bands)

    stages = [np.zeros(shape, complex) for shape in ((a * b, z), (z * a, y), (z * y, x))]
    calls = (
        compiled(transforms, stages)
        if jax.default_backend() == "cpu"
        else compiled(in_one_call, np.zeros((count // (3 * blocks), x, y, z), complex)),
        compiled(overlap, X, X),
        compiled(jnp.matmul, by_hand.tabulated(energy, "nonlocal")[1].whole().mT, X),
    )
    return float(np.dot(race(*calls, least=5), [1, PRODUCTS_IN_A_STEP, 2]))


def main() -> None:
    tables = {table.__name__: table for table in (speed, accuracy, smearings, kernel)}
    cases = CASES | read_cases("upf.json", "dojo.json", "hard.json")
    cases |= {"al108": supercell(3)} | {"al_slab48": slab(48)}
    cases |= {symbol.lower(): dojo_metal(symbol) for symbol in ("Cu", "Fe", "Nb", "Ti")}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", nargs="?", choices=tables, default="speed")
    parser.add_argument("--cases", nargs="+", choices=cases, default=["al32_rattled"], metavar="C")
    parser.add_argument("--peers", nargs="+", choices=peers.PEERS, default=list(peers.PEERS))
    parser.add_argument("--rounds", type=int, default=3, help="each code is given its best time")
    parser.add_argument("--pw-bands", action="store_true", help="as few bands as pw.x takes")
    arguments = parser.parse_args()
    chosen = [cases[name] for name in arguments.cases]
    if arguments.pw_bands:
        chosen = list(map(with_pw_bands, chosen))
    rows = tables[arguments.table](chosen, arguments)
    try:
        print_table(rows)
    except ValueError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
