"""What a pw.x input adds to a record and a report: its levels, its last structure, its lines."""

from typing import Any

import numpy as np

from edft_jax.files.pw import kpoints
from edft_jax.files.pw.structure import counted_rows, surplus_lines
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.upf import RYDBERG
from edft_jax.pw.boundaries import isolation
from edft_jax.pw.job import Job
from edft_jax.pw.keywords import calculation
from edft_jax.solve.spare_bands import occupied_bands
from edft_jax.support.arrays import resize
from edft_jax.support.extras import require
from edft_jax.support.units import EV
from edft_jax.systems.crystal.properties.state import GroundState
from edft_jax.systems.crystal.terms.moments import MomentPenalty

# A band with less than this, as pw.x counts it, is empty.
LEAST_OCCUPATION = 1e-3


def input_record(job: Job, state: GroundState, with_all_levels: bool) -> dict[str, Any]:
    """Return the keys to add or replace."""
    found = {
        "unneeded": job.unneeded,
        "left_out": surplus_lines(job.pw),
        "cut_tails": job.cut_tails,
    }
    energy = total_energy(state) / RYDBERG
    record: dict[str, Any] = {**found, "total_energy_ry": energy if np.isfinite(energy) else None}
    if (mesh := kpoints.mesh(job.pw)) and isinstance(job.keywords["kpts"], list):
        record["kpts"] = list(mesh.sizes)
    if isolation(job.pw) == "makov-payne":
        record["makov_payne"] = state.makov_payne
    if state.result.converged:
        record |= _band_record(state, shown_count(job, state), with_all_levels)
    return record


def total_energy(state: GroundState) -> float:
    """Return the free energy, which in pw.x leaves out the penalty on the moments."""
    return state.free_energy - state.terms.get(MomentPenalty.name, 0.0)


def shown_count(job: Job, state: GroundState) -> int:
    """Return nbnd, or more if bands past pw.x's default hold charge."""
    held = occupied_bands(state.problem, state.result)
    return max(job.keywords["bands"], held, int(job.pw.number("nbnd", 0)))


def _band_record(state: GroundState, nbnd: int, with_all: bool) -> dict[str, Any]:
    """Levels are converged only if they are shown."""
    f, is_fixed = (
        resize(np.asarray(state.result.occupations), (nbnd,)),
        not state.problem.temperature,
    )
    is_shown = with_all or (is_fixed and f.min() <= LEAST_OCCUPATION)
    levels = state.levels(nbnd) if is_shown else np.asarray(state.result.solver_levels)
    levels = levels[..., :nbnd]
    found = {"bands": nbnd, "occupations": f.tolist(), "levels": levels.tolist()}
    if not is_fixed:
        return found
    is_held = f > LEAST_OCCUPATION
    lowest = None if is_held.all() else levels[~is_held].min()
    return found | {"highest_occupied": levels[is_held].max(), "lowest_unoccupied": lowest}


def final_geometry(pw: PwInput, atoms: Any) -> dict[str, Any]:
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


def pw_lines(record: dict[str, Any]) -> list[str]:
    """Scripts look for pw.x's lines, which only a converged solve has."""
    energy = np.array(record["total_energy_ry"], float)
    lines = [f"left out, being past its card's count: {line}" for line in record["left_out"]]
    if record["cut_tails"]:
        lines.append(cut_tails_line(record["cut_tails"]))
    lines += _band_lines(record)
    mark = "!" if record["converged"] else " "
    lines.append(f"{mark}    total energy              = {energy:17.8f} Ry")
    if "makov_payne" in record:
        corrected = energy + record["makov_payne"] / RYDBERG
        lines.append(f"{mark}    Total+Makov-Payne energy  = {corrected:17.8f} Ry")
    if "cards" in record:
        word = "final" if record["converged"] else "last"
        lines += [f"Begin {word} coordinates", record["cards"], f"End {word} coordinates"]
    return lines


def cut_tails_line(elements: list[str]) -> str:
    names = ", ".join(elements)
    return f"unlike pw.x, this leaves out the noise past 6 bohr in the local potential of {names}"


def _band_lines(record: dict[str, Any]) -> list[str]:
    """Return pw.x's line for the gap, which it has with fixed occupations."""
    if "highest_occupied" not in record:
        return []
    highest, lowest = record["highest_occupied"], record["lowest_unoccupied"]
    if lowest is None:
        return [f"     highest occupied level (ev): {highest / EV:10.4f}"]
    edges = f"{highest / EV:10.4f}{lowest / EV:10.4f}"
    return [f"     highest occupied, lowest unoccupied level (ev): {edges}"]
