"""How often a stretched diatomic ends on the lowest state that PySCF finds by any route.

Each molecule is solved, unrestricted, at five lengths and with its atoms in both orders. PySCF's
routes are DIIS from three guesses, and newton() from free atoms with each choice of spins and three
orientations; each then follows its instabilities. Its energies are in tests/reference.
"""

import argparse
import itertools
import json
import statistics
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from pyscf import gto, scf
from pyscf.data import elements
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import edft_jax as edft
from benchmarks.tools import print_table
from edft_jax.pyscf import ensemble
from tests.systems.molecule.cases import mf_of, problem_of
from tests.systems.molecule.diatomics import ALLOWANCE, REFERENCE, diatomics, reversed_atoms

Case = dict[str, Any]
ORIENTATIONS, MOST_DESCENTS = 3, 6


@cache
def free_atom(symbol: str, basis: str) -> tuple[Any, np.ndarray]:
    shells = zip(elements.CONFIGURATION[gto.charge(symbol)], (2, 6, 10, 14), strict=True)
    spin = sum(min(count % size, -count % size) for count, size in shells)
    mol = gto.M(atom=symbol, basis=basis, spin=spin, verbose=0)
    return mol, np.asarray(scf.UHF(mol).newton().run().make_rdm1())


def free_atom_densities(case: Case) -> Iterator[np.ndarray]:
    atoms = [free_atom(symbol, case["basis"]) for symbol, _ in case["atom"]]
    rng = np.random.default_rng(0)
    for signs, _ in itertools.product([(1, -1), (-1, 1), (1, 1)], range(ORIENTATIONS)):
        turns = [mol.ao_rotation_matrix(Rotation.random(None, rng).as_matrix()) for mol, _ in atoms]
        parts = [U @ dm[::s] @ U.T for U, (_, dm), s in zip(turns, atoms, signs, strict=True)]
        yield np.array([block_diag(*spin) for spin in zip(*parts, strict=True)])


def descend(mf: Any) -> float:
    """Follow instabilities from a state. Any determinant's energy bounds the lowest."""
    mf, lowest = mf.newton(), mf.e_tot
    for _ in range(MOST_DESCENTS):
        orbitals, _, stable, _ = mf.stability(return_status=True)
        if stable and mf.converged:
            break
        lowest = min(lowest, mf.kernel(orbitals, mf.mo_occ))
    return lowest


def by_pyscf(case: Case) -> dict[str, float]:
    states = [mf_of(case).run(init_guess=guess) for guess in ("minao", "atom", "huckel")]
    diis = states[0].e_tot if states[0].converged else None
    for dm in free_atom_densities(case):
        states.append(mf_of(case).newton())
        states[-1].kernel(dm0=dm)
    distinct = {round(mf.e_tot, 6): mf for mf in states}
    return {"diis": diis, "lowest": min(map(descend, distinct.values()))}


def drop_in(case: Case) -> tuple[float, int]:
    mf = ensemble(mf_of(case)).run()
    return mf.e_tot if mf.converged else np.inf, mf.fock_builds


def pure_jax(case: Case) -> tuple[float, int]:
    result = edft.minimize(problem_of(case))
    return float(result.energy) if result.converged else np.inf, int(result.evaluations)


def rows(cases: dict[str, Case], known: dict[str, Any]) -> Iterator[list[Any]]:
    yield [
        "functional",
        "route",
        "cases",
        "lowest",
        "lower",
        "worst (mHa)",
        "order (mHa)",
        "builds",
    ]
    for xc in dict.fromkeys(case["xc"] for case in cases.values()):
        names = [name for name, case in cases.items() if case["xc"] == xc]
        lowest = np.array([known[name]["lowest"] for name in names])
        diis = np.array([known[name]["diis"] or np.inf for name in names]) - lowest
        yield [xc, "PySCF's DIIS", len(names), int(np.sum(diis < ALLOWANCE)), *[""] * 4]
        for route, solve in {"ensemble(mf)": drop_in, "edft.molecule": pure_jax}.items():
            found = np.array([[solve(cases[n]), solve(reversed_atoms(cases[n]))] for n in names])
            above = found[..., 0].max(1) - lowest
            for name, height in zip(names, above, strict=True):
                if height >= ALLOWANCE:
                    print(f"{route}: {name} is {1e3 * height:.3g} mHa higher")
            counts = int(np.sum(above < ALLOWANCE)), int(np.sum(above < -ALLOWANCE))
            spreads = 1e3 * above.max(), 1e3 * np.ptp(found[..., 0], axis=1).max()
            yield [xc, route, len(names), *counts, *spreads, statistics.median(found[:, 0, 1])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refresh", action="store_true", help="compute missing references first")
    known, cases = json.loads(REFERENCE.read_text()), diatomics()
    if parser.parse_args().refresh:
        for name in [name for name in cases if name not in known]:
            known[name] = by_pyscf(cases[name])
            lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in known.items())
            REFERENCE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    warnings.simplefilter("ignore", edft.ConvergenceWarning)
    print_table(rows(cases, known))


if __name__ == "__main__":
    main()
