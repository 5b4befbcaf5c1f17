"""The options for a band structure and a density of states after the solve."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from edft_jax.cli.units import EV
from edft_jax.files.result_file import replacing
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.support import checks, memory
from edft_jax.systems.crystal.keywords import three_counts
from edft_jax.systems.crystal.spectrum.bands import bands
from edft_jax.systems.crystal.spectrum.states import (
    DensityOfStates,
    density_of_states,
    reference_level,
)

PICTURES = ".png", ".pdf", ".svg"
# Bytes for each point of a path, with its levels.
POINT_BYTES = 2**12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("bands and density of states").add_argument
    add("--path", metavar="LABELS", help="find the bands along these, such as GXWKGL, or auto")
    add("--points", type=int, default=100, metavar="N", help="on the path (default %(default)s)")
    add("--dos", type=int, nargs=3, metavar="N", help="find the density of states on this mesh")
    add("--levels", type=int, metavar="N", help="bands for both (default: those of the solve)")
    add("--plot", type=Path, metavar="FILE", help="draw them, as PNG, PDF or SVG")


def check(arguments: argparse.Namespace, atoms: Any) -> None:
    """Refuse now what would fail after the solve."""
    _path(arguments, atoms)
    if arguments.dos:
        three_counts("--dos", arguments.dos)
    if arguments.levels is not None:
        checks.whole_number("--levels", arguments.levels)
    if (arguments.plot or arguments.levels) and arguments.path is None and not arguments.dos:
        raise ValueError("--plot and --levels need --path or --dos")
    if arguments.plot and arguments.plot.suffix.lower() not in PICTURES:
        raise ValueError(f"--plot {arguments.plot}: end the name with one of {', '.join(PICTURES)}")


def compute(
    arguments: argparse.Namespace, atoms: Any, problem: Problem, result: Result
) -> dict[str, Any]:
    """Return what the record gains."""
    found: dict[str, Any] = {}
    if (path := _path(arguments, atoms)) is not None:
        distances, places, labels = path.get_linear_kpoint_axis()
        # A break in the path gives two points, and two labels, one distance.
        repeated = np.diff(places, prepend=-1) == 0
        indices = np.searchsorted(distances, places) + repeated
        found["band_structure"] = {
            "kpoints": path.kpts.tolist(),
            "labels": list(zip(indices.tolist(), labels, strict=True)),
            "levels": bands(problem, result, path, arguments.levels).tolist(),
        }
    if arguments.dos:
        states = density_of_states(problem, result, arguments.dos, arguments.levels)
        found["dos"] = {name: array.tolist() for name, array in states._asdict().items()}
    return found and found | {"reference_level": reference_level(result)}


def report(record: dict[str, Any]) -> list[str]:
    """Lay out the levels at the path's special points, and the states at the Fermi level."""
    lines, zero = [], record.get("reference_level", 0)
    if structure := record.get("band_structure"):
        levels = (np.array(structure["levels"], ndmin=3) - zero) / EV
        lines.append("levels (eV from the Fermi level)")
        for label, index in {label: index for index, label in structure["labels"]}.items():
            for spin, own in zip(
                ("up", "down") if len(levels) == 2 else ("",), levels, strict=True
            ):
                lines.append(f"  {label:<3}{spin:<5}" + " ".join(f"{e:z8.3f}" for e in own[index]))
    if dos := record.get("dos"):
        states = (np.interp(zero, dos["energies"], own, right=np.nan) for own in dos["states"])
        lines.append(
            "states at the Fermi level, per eV: " + " ".join(f"{n * EV:.3f}" for n in states)
        )
    return lines


def draw(arguments: argparse.Namespace, atoms: Any, record: dict[str, Any]) -> None:
    from matplotlib.figure import Figure  # Slow to import.

    from edft_jax.plot.spectrum import draw_bands, draw_dos

    panels, zero = len(record.keys() & {"band_structure", "dos"}), record["reference_level"]
    figure = Figure((5.5 * panels, 4), dpi=150, layout="constrained")
    axes = np.ravel(figure.subplots(1, panels))
    if structure := record.get("band_structure"):
        draw_bands(axes[0], _path(arguments, atoms), np.array(structure["levels"]), zero)
    if dos := record.get("dos"):
        draw_dos(axes[-1], DensityOfStates(*map(np.array, dos.values())), zero)
    with replacing(arguments.plot, "wb") as file:
        figure.savefig(file, format=arguments.plot.suffix[1:].lower())


def _path(arguments: argparse.Namespace, atoms: Any) -> Any:
    if arguments.path is None:
        return None
    points = checks.whole_number("--points", arguments.points, least=2)
    memory.require(points * POINT_BYTES, "Take fewer --points")
    labels = None if arguments.path == "auto" else arguments.path.replace("Γ", "G")
    try:
        path = atoms.cell.bandpath(labels, npoints=points)
        path.get_linear_kpoint_axis()
    except (KeyError, IndexError, ValueError):
        known = ", ".join(atoms.cell.bandpath(npoints=0).special_points)
        raise ValueError(f"--path {arguments.path}: join two or more of {known}") from None
    return path
