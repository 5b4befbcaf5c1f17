"""PseudoDojo's PBE table at its normal cutoffs, on crystals of the public ACWF verification.

curves    equations of state, against ABINIT with the same table and against all-electron codes
elements  every element as a one-atom fcc crystal

The protocol is that of Bosoni et al., Nat. Rev. Phys. 6, 45, but for its k-mesh. `curves` adds each
crystal to a file of results, and skips those that are there.
"""

import argparse
import json
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ase
import numpy as np
from ase.build import bulk
from ase.units import Bohr, Hartree
from matplotlib.figure import Figure

import edft_jax as edft
from benchmarks.tools import print_table
from edft_jax.ase import EnsembleDFT
from edft_jax.systems.crystal.basis.grids import default_grid
from edft_jax.systems.crystal.pseudopotentials import dojo

DATA = json.loads(Path(__file__).with_suffix(".json").read_text())
VOLUMES = np.linspace(0.94, 1.06, 7)
TEMPERATURE = 0.00225 * Hartree
# The energy's error is its square.
TOLERANCE = 2e-5 * Hartree
# Between k-points, per Å with 2π: that of the curve, and another to check it by. The next pair is
# taken if the two differ by more than an excellent ε.
SPACINGS = {"metal": [(0.12, 0.15), (0.12, 0.1), (0.1, 0.085)], "oxide": [(0.4, 0.3), (0.3, 0.225)]}
EXCELLENT, GOOD = 0.06, 0.2
Rows = Iterator[list[Any]]


def birch_murnaghan(fit: list[float], volumes: np.ndarray) -> np.ndarray:
    V0, B0, B1 = fit
    strain = (V0 / volumes) ** (2 / 3) - 1
    return 9 / 16 * V0 * B0 * strain**2 * (2 + (B1 - 4) * strain)


def fitted(volumes: np.ndarray, energies: list[float]) -> list[float]:
    """Return V₀, B₀ and B₁. The curve is a cubic in V^(−2/3)."""
    cubic = np.polynomial.Polynomial.fit(volumes ** (-2 / 3), energies, 3)
    second, third = cubic.deriv(2), cubic.deriv(3)
    (x,) = [root.real for root in cubic.deriv().roots() if second(root.real) > 0]
    return [x**-1.5, 4 / 9 * second(x) * x**3.5, 4 + 2 / 3 * x * third(x) / second(x)]


def epsilon(a: list[float], b: list[float]) -> float:
    """Return the RMS difference of two curves over ±6%, relative to their spreads."""
    volumes = (a[0] + b[0]) / 2 * np.linspace(VOLUMES[0], VOLUMES[-1], 1001)
    first, second = birch_murnaghan(a, volumes), birch_murnaghan(b, volumes)
    return math.sqrt(np.mean((first - second) ** 2) / (first.std() * second.std()))


def equation_of_state(name: str, spacings: tuple[float, float], last: Any) -> dict[str, Any]:
    """Return the fit, and the one that another mesh's pressure at the middle volume implies."""
    entry = DATA["crystals"][name]
    cell, symbols = np.array(entry["cell"]), entry["symbols"]
    atoms = ase.Atoms(symbols, scaled_positions=entry["scaled_positions"], cell=cell, pbc=True)
    atoms.set_initial_magnetic_moments(np.zeros(len(atoms)))  # The verification has no spin.
    lengths = 2 * np.pi * atoms.cell.reciprocal().lengths() / VOLUMES[0] ** (1 / 3)
    meshes = [np.ceil(lengths / step).astype(int) for step in spacings]
    # One grid for all volumes, so that they share their programs.
    cutoff = max(dojo.entries()["dojo-pbe", symbol].cutoffs["normal"] for symbol in symbols)
    grid = default_grid(cell * VOLUMES[-1] ** (1 / 3) / Bohr, cutoff)
    atoms.calc = EnsembleDFT(
        cutoff="normal",
        pseudopotential="dojo-pbe",
        kpts=meshes[0],
        temperature=TEMPERATURE,
        fft_grid=grid,
        tolerance=TOLERANCE,
        progress=False,
    )
    energies, pressures, volumes = [], [], VOLUMES * atoms.get_volume() / len(atoms)
    is_fitted = last is not None and last["meshes"][0] == meshes[0][0]
    for volume in [1.0] if is_fitted else VOLUMES:
        atoms.set_cell(cell * volume ** (1 / 3), scale_atoms=True)
        energies.append(atoms.get_potential_energy(force_consistent=True) / len(atoms))
        if np.isclose(volume, 1):
            pressures.append(-atoms.get_stress()[:3].mean())
    atoms.set_cell(cell, scale_atoms=True)
    atoms.calc.set(kpts=meshes[1])
    pressures.append(-atoms.get_stress()[:3].mean())
    V0, B0, B1 = last["fit"] if is_fitted else fitted(volumes, energies)
    other = [V0 * (1 + (pressures[1] - pressures[0]) / B0), B0, B1]
    return {"meshes": [int(mesh[0]) for mesh in meshes], "fit": [V0, B0, B1], "other_mesh": other}


def converged_curve(name: str, results: Path) -> dict[str, Any]:
    """Take the file's last curve, and try finer meshes until two agree."""
    lines = results.read_text().splitlines() if results.exists() else []
    known = [found for key, found in map(json.loads, lines) if key == name]
    kind = "oxide" if "O" in DATA["crystals"][name]["symbols"] else "metal"
    for spacings in SPACINGS[kind][len(known) :]:
        if known and epsilon(known[-1]["fit"], known[-1]["other_mesh"]) <= EXCELLENT:
            break
        known.append(equation_of_state(name, spacings, known[-1] if known else None))
        with results.open("a") as file:
            print(json.dumps([name, known[-1]]), file=file)
    return known[-1]


def curves(options: argparse.Namespace) -> Rows:
    yield [
        "crystal",
        "mesh",
        "V₀ (Å³ an atom)",
        "ε, ABINIT",
        "ε, all-electron",
        "other mesh",
        "its ε",
    ]
    errors = {}
    for name in options.names or DATA["crystals"]:
        found = converged_curve(name, options.results)
        entry, (mesh, other) = DATA["crystals"][name], found["meshes"]
        fits = entry["abinit_dojo"], entry["all_electron"], found["other_mesh"]
        *pair, by_mesh = (epsilon(found["fit"], fit) for fit in fits)
        formula = ase.Atoms(entry["symbols"]).symbols.get_chemical_formula("reduce")
        label = f"{formula} {name.partition('/')[2].lower()}".strip()
        errors[label] = pair
        figures = [f"{value:.3f}" for value in (found["fit"][0], *pair)]
        yield [label, f"{mesh}³", *figures, f"{other}³", f"{by_mesh:.3f}"]
    medians = np.median(list(errors.values()), 0)
    yield ["median", "", "", *(f"{value:.3f}" for value in medians), "", ""]
    if options.figure:
        draw(errors, options.figure)


def draw(errors: dict[str, list[float]], path: Path) -> None:
    figure = Figure((8, 3.4), layout="constrained")
    axes, (abinit, all_electron) = figure.subplots(), np.array(list(errors.values())).T
    axes.semilogy(list(errors), abinit, "o", label="against ABINIT, with the same table")
    axes.semilogy(list(errors), all_electron, "s", mfc="none", label="against all-electron codes")
    for level, word in ((EXCELLENT, "excellent"), (GOOD, "good")):
        axes.axhline(level, color="0.6", linewidth=0.8, zorder=0)
        axes.annotate(f" {word}", (1, level), xycoords=("axes fraction", "data"), va="center")
    axes.set_ylabel("ε")
    axes.tick_params("x", rotation=90)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def elements(options: argparse.Namespace) -> Rows:
    yield ["element", "converged", "evaluations", "warnings"]
    for symbol in options.names or DATA["fcc_volumes"]:
        atoms = bulk(symbol, "fcc", a=(4 * DATA["fcc_volumes"][symbol]) ** (1 / 3))
        # Zeros, where ASE gives none, keep it unpolarised.
        atoms.set_initial_magnetic_moments(atoms.get_initial_magnetic_moments())
        settings = {"kpts": (options.kpts,) * 3, "temperature": options.temperature}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            problem = edft.crystal(atoms, "normal", pseudopotential="dojo-pbe", **settings)
            result = edft.minimize(problem, progress=False)
        kinds = " ".join(warning.category.__name__ for warning in caught)
        yield [symbol, bool(result.converged), int(result.evaluations), kinds]


def main() -> None:
    tables = {table.__name__: table for table in (curves, elements)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    parser.add_argument("names", nargs="*", help="crystals or elements; by default all")
    parser.add_argument("--results", type=Path, default=Path("acwf.jsonl"), help="for curves")
    parser.add_argument("--figure", type=Path, help="for curves: draw ε here")
    parser.add_argument("--kpts", type=int, default=1, help="for elements")
    parser.add_argument("--temperature", type=float, default=0.0, help="for elements, in hartree")
    options = parser.parse_args()
    print_table(tables[options.table](options))


if __name__ == "__main__":
    main()
