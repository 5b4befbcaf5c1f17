"""Evaluations and memory on slabs, interfaces and magnets, at the solver's default settings.

"Copies of X" is the whole memory of the compiled loop, and "estimate" is the memory guard's.
The files are GTH's, PseudoDojo's and, for the iron slab, Debian's ultrasoft one.
"""

import argparse
import math
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from ase import Atoms
from ase.build import bcc100, bcc110, bulk, diamond100, fcc111, hcp0001

import edft_jax as edft
from benchmarks.tools import print_table, require
from edft_jax.support import memory
from tests.models import copies_of_orbitals
from tests.systems.crystal.upf_files import DEBIAN

Case = tuple[Atoms, dict[str, Any]]
GAUSSIAN = {"smearing": "gaussian", "temperature": 0.005}
COLD = {"smearing": "cold", "temperature": 0.01}
DOJO = {"cutoff": 30.0, "pseudopotential": "dojo-pbe", "smearing": "gaussian", "temperature": 0.01}


def layers(
    atoms: Atoms, mesh: int, moment: float = 0, shift: float = 0.03, **settings: Any
) -> Case:
    """Move each atom off its site, by about `shift` Å, so that no symmetry helps."""
    atoms.rattle(shift, seed=1)
    atoms.set_initial_magnetic_moments([moment] * len(atoms))
    return atoms, {"kpts": (mesh, mesh, 1)} | settings


def heusler(formula: str, a: float, moments: list[float], **settings: Any) -> Case:
    sites = np.outer([0.25, 0.75, 0.5, 0], np.ones(3))
    atoms = Atoms(
        formula, scaled_positions=sites, cell=bulk("X", "fcc", a).cell, magmoms=moments, pbc=True
    )
    return atoms, DOJO | {"kpts": (3, 3, 3)} | settings


def aluminium_on_silicon(count: int) -> Atoms:
    """Stack this many (100) layers of each, with aluminium strained to silicon's lattice."""
    silicon = diamond100("Si", (1, 1, count), a=5.43, vacuum=0)
    metal = bcc100("Al", (1, 1, count), a=3.84, vacuum=0)
    metal.positions[:, 2] = 0.6 * metal.positions[:, 2] + silicon.positions[:, 2].max() + 2
    atoms = silicon + metal
    atoms.cell[2, 2] = atoms.positions[:, 2].max() + 2
    return atoms


def cases() -> dict[str, Case]:
    simple = {"cutoff": 6.0, "xc": "lda"} | GAUSSIAN
    sodium = simple | {"cutoff": 4.0, "pseudopotential": "gth-pade-q1"}
    magnesium = simple | COLD | {"cutoff": 5.0, "pseudopotential": "gth-pade-q2"}
    lead = {"cutoff": 6.0, "temperature": 0.003}
    iron = COLD | {"cutoff": 14.0, "pseudopotential": DEBIAN / "Fe.pbe-nd-rrkjus.UPF"}
    return {
        "al21": layers(fcc111("Al", (1, 1, 21), a=4.04, periodic=True), 2, shift=0.1, **simple),
        "al12_si12": layers(aluminium_on_silicon(12), 2, **simple),
        "na24": layers(bcc110("Na", (1, 1, 24), vacuum=8), 3, **sodium),
        "mg32": layers(hcp0001("Mg", (1, 1, 32), vacuum=8), 3, **magnesium),
        "pb16": layers(fcc111("Pb", (1, 1, 16), vacuum=8), 3, **lead),
        "co3": layers(hcp0001("Co", (1, 1, 3), vacuum=6), 3, 2, **DOJO),
        "fe7": layers(bcc100("Fe", (1, 1, 7), vacuum=6), 2, 2.5, **iron),
        "co2mnsi": heusler("Co2MnSi", 5.65, [2, 2, 3, 0]),
        "ni2mnga": heusler("Ni2MnGa", 5.81, [1, 1, 3, 0], **COLD),
        "mn2val": heusler("Mn2VAl", 5.87, [2, 2, -1, 0]),
        "cu": (bulk("Cu"), DOJO | COLD | {"cutoff": "normal", "kpts": (16, 16, 16)}),
    }


def rows(chosen: dict[str, Case]) -> Iterator[list[Any]]:
    yield ["case", "bands", "evaluations", "X (MiB)", "copies of X", "estimate", "warning"]
    for name, (atoms, settings) in chosen.items():
        with mock.patch.object(memory, "require", wraps=memory.require) as guard:
            problem = edft.crystal(atoms, **settings)
        estimate = max(call.args[0] for call in guard.call_args_list)
        with warnings.catch_warnings(record=True) as caught:
            result = edft.minimize(problem, progress=False)
        require(bool(result.converged), f"{name} did not converge")
        size = math.prod(problem.shape) * problem.dtype.itemsize
        held = size / 2**20, copies_of_orbitals(problem), estimate / size
        said = ", ".join(warning.category.__name__ for warning in caught)
        yield [name, problem.shape[-1], int(result.evaluations), *held, said]


def main() -> None:
    known = cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=known, default=list(known))
    options = parser.parse_args()
    print_table(rows({name: known[name] for name in options.cases}))


if __name__ == "__main__":
    main()
