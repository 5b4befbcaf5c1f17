"""The options for a band structure and a density of states after the solve."""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import ne
from pathlib import Path
from typing import Any

import numpy as np

from edft_jax.cli.output import plain
from edft_jax.files.result_file import replacing
from edft_jax.support import checks, memory
from edft_jax.support.extras import require
from edft_jax.support.shapes import Shape
from edft_jax.support.units import EV
from edft_jax.systems.crystal.properties.dos import DensityOfStates, checked_mesh
from edft_jax.systems.crystal.properties.reference_level import (
    has_only_full_bands,
    reference_level,
    shown_bands,
)
from edft_jax.systems.crystal.properties.state import GroundState

PICTURES = ".png", ".pdf", ".svg"
# Bytes for each point of a path, with its levels.
POINT_BYTES = 2**12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("bands and density of states").add_argument
    add("--path", metavar="LABELS", help="find the bands along these, such as GXWKGL, or auto")
    add("--points", type=int, default=100, metavar="N", help="on the path (default %(default)s)")
    add("--dos", type=int, nargs=3, metavar="N", help="find the density of states on this mesh")
    add(
        "--levels",
        type=int,
        metavar="N",
        help="bands for both (default: the solve's, with some empty)",
    )
    add("--plot", type=Path, metavar="FILE", help="draw them, as PNG, PDF or SVG")


@dataclass(frozen=True)
class Request:
    path: Any
    mesh: Shape | None
    count: int | None
    picture: Path | None


def read_request(arguments: argparse.Namespace, cell: Any) -> Request:
    """Refuse now what would fail after the solve."""
    path, count, picture = _path(arguments, cell), arguments.levels, arguments.plot
    if count is not None:
        checks.whole_number("--levels", count)
    if (picture or count) and path is None and not arguments.dos:
        raise ValueError("--plot and --levels need --path or --dos")
    if picture and picture.suffix.lower() not in PICTURES:
        raise ValueError(f"--plot {picture}: end the name with one of {', '.join(PICTURES)}")
    return Request(path, arguments.dos and checked_mesh("--dos", arguments.dos), count, picture)


def in_relaxed_cell(request: Request, cell: Any) -> Request:
    """Follow the special points, many of which move with the cell's shape."""
    if (path := request.path) is None:
        return request
    old, new = _lattice(path.cell), _lattice(cell)
    if old == new:
        return replace(request, path=cell.bandpath(path.path, npoints=len(path.kpts)))
    message = f"the lattice has relaxed from {old} to {new}, and --path keeps the points of {old}"
    warnings.warn(message, stacklevel=1)
    return request


def compute(request: Request, state: GroundState) -> Iterator[tuple[str, Any]]:
    """Yield what the record gains, so that it keeps each part if a later one fails."""
    path, result, zero = request.path, state.result, -np.inf
    count = shown_bands(result, request.count)
    if path:
        levels = state.bands(path.kpts, count)
        yield "reference_level", (zero := reference_level(result, levels))
        distances, places, labels = path.get_linear_kpoint_axis()
        # A break in the path gives two points, and two labels, one distance.
        indices = np.searchsorted(distances, places) + (np.diff(places, prepend=-1) == 0)
        structure = {
            "lattice": _lattice(path.cell),
            "kpoints": path.kpts.tolist(),
            "labels": list(zip(indices.tolist(), labels, strict=True)),
            "levels": levels.tolist(),
        }
        yield "band_structure", structure
    if request.mesh:
        states = state.density_of_states(request.mesh, count)._asdict()
        own = states.pop("reference_level")
        yield "reference_level", max(zero, own) if has_only_full_bands(result) else own
        yield "dos", {name: plain(array) for name, array in states.items()}


def report(record: dict[str, Any]) -> list[str]:
    """Lay out the levels at the path's special points, and the states at the Fermi level."""
    lines, zero = [], record.get("reference_level", 0)
    if structure := record.get("band_structure"):
        levels = (np.array(structure["levels"], ndmin=3) - zero) / EV
        lines.append(
            f"levels at the points of {structure['lattice']} "
            f"(eV from {zero / EV:.4f} eV: Fermi level, mid-gap or valence top)"
        )
        for label, index in {label: index for index, label in structure["labels"]}.items():
            for spin, own in zip(
                ("up", "down") if len(levels) == 2 else ("",), levels, strict=True
            ):
                lines.append(f"  {label:<3}{spin:<5}" + " ".join(f"{e:z8.3f}" for e in own[index]))
    if dos := record.get("dos"):
        states = dos["at_fermi_level"]
        words = ["unknown; raise --levels"] if None in states else [f"{n * EV:.3f}" for n in states]
        lines.append(" ".join(["states at the Fermi level, per eV:", *words]))
    return lines


def draw(picture: Path, path: Any, record: dict[str, Any]) -> None:
    from matplotlib.figure import Figure  # Slow to import.

    from edft_jax.plot.spectrum import draw_bands, draw_dos
    from edft_jax.plot.surface import draw_projected, draw_weights

    panels, zero = len(record.keys() & {"band_structure", "dos"}), record["reference_level"]
    figure = Figure((5.5 * panels, 4), dpi=150, layout="constrained")
    axes = np.ravel(figure.subplots(1, panels))
    if structure := record.get("band_structure"):
        draw_bands(axes[0], path, np.array(structure["levels"]), zero)
    if dos := record.get("dos"):
        draw_dos(axes[-1], DensityOfStates._make([*map(np.array, dos.values()), zero]))
    if weights := record.get("band_weights"):
        draw_weights(axes[0], path, np.array(record["band_structure"]["levels"]) - zero, weights)
    if projected := record.get("projected_dos"):
        draw_projected(axes[-1], np.array(projected["energies"]) - zero, projected["states"])
    with replacing(picture, "wb") as file:
        figure.savefig(file, format=picture.suffix[1:].lower())


def _lattice(cell: Any) -> str:
    """The same label means another point in each of these, however near their cells."""
    return cell.get_bravais_lattice().variant


def _path(arguments: argparse.Namespace, cell: Any) -> Any:
    if arguments.path is None:
        return None
    points = checks.whole_number("--points", arguments.points, least=2)
    memory.require(points * POINT_BYTES, "Take fewer --points")
    usual = cell.bandpath(npoints=0)
    labels = usual.path if arguments.path == "auto" else arguments.path.replace("Γ", "G")
    parts = require("ase.dft.kpoints").parse_path_string(labels)
    if not all(
        len(part) > 1 and set(part) <= usual.special_points.keys() and all(map(ne, part, part[1:]))
        for part in parts
    ):
        raise ValueError(
            f"--path {arguments.path}: join two or more of {', '.join(usual.special_points)} in "
            f"each part; the lattice is {_lattice(cell)}"
        )
    return cell.bandpath(labels, npoints=points)
