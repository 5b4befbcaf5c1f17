"""Run an input of Quantum ESPRESSO's pw.x as it is."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

from edft_jax.cli import output, solving, spectrum
from edft_jax.files.text import decode
from edft_jax.pw.job import read_job, solve
from edft_jax.pw.keywords import calculation
from edft_jax.pw.report import final_geometry, input_record, pw_lines, shown_count
from edft_jax.solve.interrupt import time_limit
from edft_jax.status import Status

# pw.x's options for sharing its work among MPI ranks. Each takes a value.
PARALLEL_FLAGS = (
    "-nk -npool -npools -nd -ndiag -northo -nproc_diag -nproc_ortho -nb -nband -nbgrp -nband_group "
    "-nt -ntg -ntask_groups -ni -nimage -nimages -npot -nh -nhw -nyfft "
    "-pd -use_pd -pencil_decomposition -use_pencil_decomposition"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `edft-jax pw`."""
    add_pw_flags(parser)
    solving.add_arguments(parser)


def add_pw_flags(parser: argparse.ArgumentParser) -> None:
    """Declare those of pw.x, which takes each with one dash or two."""
    add = parser.add_mutually_exclusive_group().add_argument
    add("input", type=Path, nargs="?", help="the input (default: standard input)")
    add(
        "-in",
        "-i",
        "-inp",
        "-input",
        "--input",
        "--in",
        dest="named",
        type=Path,
        metavar="FILE",
        help="the same",
    )
    for flag in PARALLEL_FLAGS.split():
        parser.add_argument(flag, f"-{flag}", dest=flag, help=argparse.SUPPRESS)
    parser.epilog = "pw.x's options for MPI, such as -nk and -nd, are taken and change nothing."


def input_path(arguments: argparse.Namespace) -> Path | None:
    """Return the input's file, or None for standard input."""
    path = arguments.input or arguments.named
    if (path := None if path == Path("-") else path) is None and sys.stdin.isatty():
        raise ValueError("name the input, or send it to standard input")
    return path


def input_text(path: Path | None) -> str:
    return decode(sys.stdin.buffer.read() if path is None else path.read_bytes())


def run(arguments: argparse.Namespace) -> int:
    """Solve or relax, print, and return the exit code."""
    solver = solving.prepare(arguments, path := input_path(arguments))
    job = read_job(input_text(path), path)
    request = spectrum.read_request(arguments, job.atoms.cell)
    job.unneeded.extend(flag for flag in PARALLEL_FLAGS.split() if getattr(arguments, flag))
    if job.unneeded:
        print(f"edft-jax: unneeded here: {', '.join(job.unneeded)}", file=sys.stderr)
    if solver["tolerance"] is None:
        solver["tolerance"] = job.tolerance
    added: dict[str, Any] = {}
    with time_limit(job.pw.number("max_seconds", 1e7, "control")) as is_time_up, solving.quietly():
        if calculation(job.pw) == "scf":
            state = solve(job, solver)
        else:
            from edft_jax.pw.relax import relax  # ASE's optimisers are slow to import.

            steps, converged = relax(job.pw, job.atoms, job.keywords, solver)
            state, request = job.atoms.calc.state, spectrum.in_relaxed_cell(request, job.atoms.cell)
            added = {"ionic_steps": steps, "converged": converged}
            added |= final_geometry(job.pw, job.atoms)
            if state.result.converged and not converged:
                added["status"] = f"the structure has not relaxed within nstep = {steps}"
    if ran_out := is_time_up() and state.result.status == Status.INTERRUPTED:
        added["status"] = "max_seconds was reached; with --checkpoint, another run goes on"
    record = output.make_record(job.atoms, state, not arguments.no_forces)
    record |= input_record(job, state, with_all_levels=arguments.json) | added
    if (nbnd := shown_count(job, state)) != state.result.occupations.shape[-1]:
        request = dataclasses.replace(request, count=request.count or nbnd)
    code = solving.finish(arguments, request, job.atoms, state, record, pw_lines(record))
    return solving.NOT_CONVERGED if ran_out else code
