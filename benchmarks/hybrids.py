"""Hybrid functionals, beside pw.x with a rank on each core.

time      each crystal with its symmetry
accuracy  on a coarser mesh, with empty bands, and moved off the grid's points

pw.x drops HSE's short-range part at a grid point where the density has no slope, so its energies
are right only once the crystal is moved. That costs it its symmetry, and so would be unfair to
time. A ratio is the time of a whole `edft-jax pw`, with its programs in the cache, over that of
pw.x.
"""

import argparse
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms
from ase.build import bulk, molecule

from benchmarks.side_by_side import SMEARED, compare, input_text
from benchmarks.tools import print_table
from edft_jax.systems.crystal.pseudopotentials import dojo


class Case(NamedTuple):
    atoms: Atoms
    system: str
    kpts: Any
    coarse: Any
    bands: int


def nickel_oxide() -> Atoms:
    cell = 4.17 * (0.5 + 0.5 * Atoms(cell=[1, 1, 1]).cell.array)
    sites = [[own] * 3 for own in (0, 0.5, 0.25, 0.75)]
    return Atoms("Ni2O2", scaled_positions=sites, cell=cell, magmoms=[2, -2, 0, 0])


def water() -> Atoms:
    atoms = molecule("H2O", cell=[8, 8, 8])
    atoms.rattle(0.03, seed=0)
    return atoms


HSE = "input_dft = 'hse'"
ANTIFERROMAGNET = "nspin = 2, tot_magnetization = 0, nqx1 = 1, nqx2 = 1, nqx3 = 1"
CASES = {
    "si": Case(bulk("Si"), f"ecutwfc = 30, {HSE}", (4, 4, 4), (2, 2, 2), 8),
    "mgo": Case(bulk("MgO", "rocksalt", 4.21), f"ecutwfc = 60, {HSE}", (3, 3, 3), (2, 2, 2), 12),
    "nio": Case(
        nickel_oxide(), f"ecutwfc = 60, {HSE}, {ANTIFERROMAGNET}", (2, 2, 2), (1, 1, 1), 28
    ),
    "al": Case(bulk("Al"), f"ecutwfc = 24, {HSE}, {SMEARED}", (6, 6, 6), (3, 3, 3), 7),
    "water": Case(water(), "ecutwfc = 70, input_dft = 'pbe0'", None, None, 6),
}
COLUMNS = {
    "time": ["evaluations", "pw.x (s)", "ratio"],
    "accuracy": ["energy an atom", "forces", "levels (meV)", "moments", "evaluations"],
}


def rows(folder: Path, options: argparse.Namespace) -> Iterator[list[Any]]:
    yield ["case", *(columns := COLUMNS[options.table])]
    ratios, is_timed = [], options.table == "time"
    for name in options.cases or CASES:
        atoms, system, kpts, coarse, bands = CASES[name]
        if not is_timed:
            atoms, system, kpts = atoms.copy(), f"{system}, nbnd = {bands}", coarse
            atoms.translate([0.031, 0.017, 0.043])
        files = {symbol: dojo.fetch("dojo-pbe", symbol) for symbol in set(atoms.symbols)}
        found = compare(input_text(atoms, system, files, kpts), folder, is_timed)
        ratios.append(found["ratio"])
        yield [name, *(found[column] for column in columns)]
    if is_timed:
        yield ["geometric mean", "", "", statistics.geometric_mean(ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=COLUMNS)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    with tempfile.TemporaryDirectory() as folder:
        print_table(rows(Path(folder), parser.parse_args()))


if __name__ == "__main__":
    main()
