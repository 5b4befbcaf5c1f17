"""What the commands that solve a crystal share: the solver's options, the output and exit codes."""

import argparse
import contextlib
import io
import json
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edft_jax.cli import output, spectrum, surface
from edft_jax.cli.units import ENERGY_UNITS, in_atomic_units
from edft_jax.files import result_file
from edft_jax.solve.minimize import MAX_STEPS
from edft_jax.status import ConvergenceWarning, Status
from edft_jax.support import checks, cores
from edft_jax.systems.crystal.properties.state import GroundState

NOT_CONVERGED, INTERRUPTED = 1, 130


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of the solver and the output."""
    add = parser.add_argument_group("solver and output").add_argument
    add("--tolerance", help="the residual to reach, with its unit, such as 1e-7Ha")
    add(
        "--max-steps",
        type=int,
        default=MAX_STEPS,
        help="give up after this many (default %(default)s)",
    )
    add(
        "--devices",
        type=int,
        metavar="N",
        help="use N GPUs or CPU cores (default: one GPU, or every core)",
    )
    add("--checkpoint", type=Path, metavar="FILE", help="keep the state here, and resume from it")
    add("--no-forces", action="store_true", help="leave out the forces and the stress")
    add("--cube", type=Path, metavar="FILE", help="write the density, in electrons per bohr^3")
    add("--json", action="store_true", help="print the results as JSON, in hartree and bohr")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show each step on standard error (default: in a terminal)",
    )
    spectrum.add_arguments(parser)
    surface.add_arguments(parser)


def prepare(arguments: argparse.Namespace, source: Path | None, *more: Path) -> dict[str, Any]:
    """Refuse now what would fail after the solve, and return the keywords for `minimize`."""
    outputs = [
        path for path in (arguments.cube, arguments.checkpoint, arguments.plot, *more) if path
    ]
    paths = [path.resolve() for path in (source, *outputs) if path]
    if len(set(paths)) < len(paths):
        raise ValueError("the input and each output must be different files")
    for path in outputs:
        result_file.require_writable(path)
    if (tolerance := arguments.tolerance) is not None:
        tolerance = in_atomic_units("--tolerance", tolerance, ENERGY_UNITS)
    if arguments.devices is not None:
        count = checks.whole_number("--devices", arguments.devices)
        cores.offer_as_devices(min(count, cores.in_affinity()))
    checks.whole_number("max_steps", arguments.max_steps, least=0)
    names = "max_steps", "progress", "checkpoint", "devices"
    return {"tolerance": tolerance} | {name: getattr(arguments, name) for name in names}


def quietly() -> contextlib.AbstractContextManager[Any]:
    """If a solve in this block does not converge, it is `finish` that says so."""
    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)


def finish(
    arguments: argparse.Namespace,
    request: spectrum.Request,
    atoms: Any,
    state: GroundState,
    record: dict[str, Any],
    more_lines: Sequence[str] = (),
) -> int:
    """Find any bands, print, write the files, and return the exit code."""
    try:
        if record["converged"]:
            record.update(spectrum.compute(request, state))
            record.update(surface.compute(arguments, request, state))
    finally:  # The solve is not lost if that fails.
        lines = [
            output.report(record),
            *more_lines,
            *spectrum.report(record),
            *surface.report(record),
        ]
        print(json.dumps(record) if arguments.json else "\n".join(lines))
        if arguments.cube:
            output.write_cube(arguments.cube, atoms, state)
    if request.picture and record["converged"]:
        spectrum.draw(request.picture, request.path, record)
    if record["converged"]:
        return 0
    warnings.warn(f"not converged: {record['status']}", ConvergenceWarning, stacklevel=1)
    return INTERRUPTED if state.result.status == Status.INTERRUPTED else NOT_CONVERGED


def print_any_text() -> None:
    """A job's locale may be plain ASCII, while titles and paths are not."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
