"""Run an input of Quantum ESPRESSO's pw.x as it is."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np

from edft_jax.cli import output, solving, spectrum
from edft_jax.cli.pw import extra_bands
from edft_jax.cli.pw.keywords import calculation, unneeded_keywords
from edft_jax.cli.pw.levels import band_lines, band_record
from edft_jax.cli.pw.settings import tolerance, translate
from edft_jax.cli.pw.surroundings import isolation, makov_payne
from edft_jax.files.pw.structure import counted_rows, surplus_lines
from edft_jax.files.pw.syntax import SIGNATURE, PwInput, parse
from edft_jax.files.text import decode
from edft_jax.files.upf import RYDBERG
from edft_jax.solve.interrupt import time_limit
from edft_jax.status import Status
from edft_jax.support.extras import require
from edft_jax.support.pytree import replace

# pw.x's options for sharing its work among MPI ranks. Each takes a value.
PARALLEL_FLAGS = (
    "-nk -npool -npools -nd -ndiag -northo -nproc_diag -nproc_ortho -nb -nband -nbgrp -nband_group "
    "-nt -ntg -ntask_groups -ni -nimage -nimages -npot -nh -nhw -nyfft "
    "-pd -use_pd -pencil_decomposition -use_pencil_decomposition"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `edft-jax pw`."""
    add = parser.add_mutually_exclusive_group().add_argument
    add("input", type=Path, nargs="?", help="the input (default: standard input)")
    add("-in", "-i", "-inp", "-input", dest="named", type=Path, metavar="FILE", help="the same")
    for flag in PARALLEL_FLAGS.split():
        parser.add_argument(flag, dest=flag, help=argparse.SUPPRESS)
    parser.epilog = "pw.x's options for MPI, such as -nk and -nd, are taken and change nothing."
    solving.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Solve or relax, print, and return the exit code."""
    path = arguments.input or arguments.named
    path = None if path == Path("-") else path
    if path is None and sys.stdin.isatty():
        raise ValueError("name the input, or send it to standard input")
    solver = solving.prepare(arguments, path)
    text = decode(sys.stdin.buffer.read() if path is None else path.read_bytes())
    try:
        if not SIGNATURE.search(text):
            raise ValueError("it is not a pw.x input: it has no &system")
        pw = parse(text)
        unneeded = unneeded_keywords(pw)
        atoms, keywords = translate(pw, path.parent if path else Path())
    except ValueError as error:
        raise ValueError(f"{path or 'standard input'}: {error}") from None
    request = spectrum.read_request(arguments, atoms.cell)
    unneeded += [flag for flag in PARALLEL_FLAGS.split() if getattr(arguments, flag)]
    if unneeded:
        print(f"edft-jax: unneeded here: {', '.join(unneeded)}", file=sys.stderr)

    potentials = keywords["pseudopotential"]
    electrons = sum(own.charge * len(label.atoms) for label, own in potentials.items())
    if solver["tolerance"] is None:
        solver["tolerance"] = tolerance(pw, electrons)
    cut = sorted({label.element for label, own in potentials.items() if own.has_cut_tail})
    added: dict[str, Any] = {"unneeded": unneeded, "left_out": surplus_lines(pw), "cut_tails": cut}
    with time_limit(pw.number("max_seconds", 1e7, "control")) as is_time_up:
        if calculation(pw) == "scf":
            problem, result = extra_bands.solve(atoms, keywords, solver)
        else:
            from edft_jax.cli.pw.relax import relax  # ASE's optimisers are slow to import.

            steps, converged = relax(pw, atoms, keywords, solver)
            problem, result = atoms.calc.problem, atoms.calc.result
            request = spectrum.in_relaxed_cell(request, atoms.cell)
            added |= {"ionic_steps": steps, "converged": converged, **_geometry(pw, atoms)}
            if result.converged and not converged:
                added["status"] = f"the structure has not relaxed within nstep = {steps}"
    if is_time_up() and result.status == Status.INTERRUPTED:
        result = replace(result, status=Status.MAX_STEPS)
        added["status"] = (
            "max_seconds was reached; with --checkpoint, another run goes on from here"
        )
    record = output.make_record(atoms, problem, result, not arguments.no_forces) | added
    nbnd = max(int(keywords["bands"]), extra_bands.occupied_bands(problem, result))
    if record["converged"]:
        nbnd = max(nbnd, int(pw.number("nbnd", 0)))
        record |= band_record(problem, result, nbnd, with_all=arguments.json)
    if nbnd != result.occupations.shape[-1]:
        request = dataclasses.replace(request, count=request.count or nbnd)
    # pw.x's total energy is the free energy.
    record["total_energy_ry"] = record["free_energy"] and record["free_energy"] / RYDBERG
    if isolation(pw) == "makov-payne":
        density = np.asarray(problem.density(result.orbitals, result.occupations))
        record["makov_payne"] = makov_payne(atoms, problem.energy, density)
    return solving.finish(arguments, request, atoms, problem, result, record, _report)


def _geometry(pw: PwInput, atoms: Any) -> dict[str, Any]:
    """Return the final structure in bohr, and as cards for the next input."""

    def line(values: np.ndarray) -> str:
        return "".join(f"{value:z17.10f}" for value in values)

    rows = counted_rows(pw, "atomic_positions")
    is_scaled = pw.card("atomic_positions").option == "crystal"
    places = atoms.get_scaled_positions(wrap=False) if is_scaled else atoms.positions
    pairs, cards = zip(rows, places, strict=True), []
    if calculation(pw) == "vc-relax":
        cards += ["CELL_PARAMETERS (angstrom)", *map(line, atoms.cell.array), ""]
    cards.append(f"ATOMIC_POSITIONS ({'crystal' if is_scaled else 'angstrom'})")
    cards += [" ".join([f"{row[0]:<4}", line(position), *row[4:]]) for row, position in pairs]
    bohr = require("ase.units").Bohr
    cell, positions = (atoms.cell.array / bohr).tolist(), (atoms.positions / bohr).tolist()
    return {"cell": cell, "positions": positions, "cards": "\n".join(cards)}


def _report(record: dict[str, Any]) -> str:
    """Scripts look for pw.x's lines, which only a converged solve has."""
    lines, energy = [output.report(record)], np.array(record["total_energy_ry"], float)
    lines += [f"left out, being past its card's count: {line}" for line in record["left_out"]]
    if record["cut_tails"]:
        lines.append(
            f"unlike pw.x, this leaves out the noise past 6 bohr in the local potential of "
            f"{', '.join(record['cut_tails'])}"
        )
    lines += band_lines(record)
    mark = "!" if record["converged"] else " "
    lines.append(f"{mark}    total energy              = {energy:17.8f} Ry")
    if "makov_payne" in record:
        corrected = energy + record["makov_payne"] / RYDBERG
        lines.append(f"{mark}    Total+Makov-Payne energy  = {corrected:17.8f} Ry")
    if "cards" in record:
        word = "final" if record["converged"] else "last"
        lines += [f"Begin {word} coordinates", record["cards"], f"End {word} coordinates"]
    return "\n".join(lines)
