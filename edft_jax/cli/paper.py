"""Compute the three tables of Baarman, Havu and Eirola, beside the published values."""

import argparse
import json
from importlib import resources
from typing import Any

import numpy as np

from edft_jax.result import Result
from edft_jax.solve.minimize import minimize
from edft_jax.systems.grid.paper import SYSTEMS, paper_model, published_levels

LEGEND = """\
Each pair of columns is computed here, then published. f is the occupation, and a dash marks a row
past the orbitals carried. E follows the paper: the T = 0 eigenvalues with half the Hartree
potential, plus the shift."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `edft-jax paper`."""
    parser.add_argument("--system", choices=SYSTEMS, help="one table alone")


def run(arguments: argparse.Namespace) -> int:
    """Print the tables, and return 1 if any solve did not converge."""
    published = json.loads(resources.files(__package__).joinpath("published.json").read_text())
    print(LEGEND)
    converged = True
    for name in [arguments.system] if arguments.system else SYSTEMS:
        table = published[name]
        results = {T: minimize(paper_model(name, float(T))) for T in table["occupations"]}
        converged &= all(result.converged for result in results.values())
        levels = published_levels(paper_model(name), results["0"], len(table["levels"]))
        print(f"\n{name}, with E shifted by {table['level_shift']}")
        print(_format(table, levels + table["level_shift"], results), flush=True)
    return int(not converged)


def _format(table: dict[str, Any], levels: np.ndarray, results: dict[str, Result]) -> str:
    def line(first: str, cells: list[str]) -> str:
        return f"{first:>19}" + "".join(f" | {cell:>17}" for cell in cells)

    lines = [line("E", [f"f at T = {T}" for T in results])]
    for i, (level, printed) in enumerate(zip(levels, table["levels"], strict=True)):
        cells = []
        for T, result in results.items():
            f = np.asarray(result.occupations)
            cells.append(f"{f'{f[i]:.6f}' if i < len(f) else '-'} {table['occupations'][T][i]:.6f}")
        lines.append(line(f"{level:9.6f} {printed:9.6f}", cells))
    lines.append(line("free energy", [f"{r.free_energy:.9f}" for r in results.values()]))
    lines.append(line("evaluations", [str(r.evaluations) for r in results.values()]))
    return "\n".join(lines)
