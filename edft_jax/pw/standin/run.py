"""From an input to the run that it asks for."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from edft_jax.files.pw.lattice import lattice
from edft_jax.files.pw.syntax import PwInput
from edft_jax.pw.dynamics import AMU, Dynamics
from edft_jax.pw.job import Job, naming, parsed, translated
from edft_jax.pw.keywords import FROZEN, calculation, unneeded_keywords
from edft_jax.pw.species import species_paths
from edft_jax.pw.standin.control import Control, Exit, Stopped
from edft_jax.pw.standin.frozen_run import run_frozen
from edft_jax.pw.standin.ground_run import GroundRun
from edft_jax.pw.standin.saved import Saved, read_saved, with_geometry
from edft_jax.pw.standin.summary import closing, show
from edft_jax.solve.interrupt import stop_when
from edft_jax.support.extras import require

# In bohr: a saved structure that is further than this from the input's is worth a warning.
SAME_STRUCTURE = 0.01


def run(text: str, path: Path | None, began: float) -> Exit:
    """Print pw.x's blocks, and write its files. `began` is by `time.monotonic`."""
    with naming(path):
        unneeded_keywords(pw := parsed(text))  # What is not offered comes before any missing file.
        control = Control(pw, began)
        saved = _saved(control)
        job = translated(_with_saved_files(pw, path, saved) if saved else pw, path)
        if saved and _takes_saved_structure(control):
            job = _at_saved_structure(job, saved, path)
        dynamics = None
        if calculation(pw) == "md":
            job, dynamics = _dynamics(control, job, path)
    try:
        with stop_when(control.must_stop):
            status = _dispatched(control, job, saved, dynamics)
    except Stopped:
        status = Exit.STOPPED
    if status == Exit.STOPPED and control.stop_line:
        show(f"\n     {control.stop_line}")
        is_lost = calculation(pw) in FROZEN or not control.writes("density")
        advice = "it must begin again" if is_lost else "restart_mode = 'restart' goes on"
        warnings.warn(f"{control.stop_line}; {advice}", stacklevel=1)
    show(closing(control.seconds))
    return status


def _dispatched(control: Control, job: Job, saved: Saved | None, dynamics: Dynamics | None) -> Exit:
    if (kind := calculation(job.pw)) in FROZEN:
        assert saved is not None
        return run_frozen(control, job, saved)
    ground = GroundRun(control, job, saved)
    # A restart would take up an earlier job's folder, unless this job takes a step and saves.
    may_stop = control.is_restart or not control.folder.exists()
    if job.pw.number("nstep", 1, "control") < 1 or (may_stop and control.must_stop()):
        ground.begin()
        ground.dry_run()
        return Exit.STOPPED
    if kind == "scf":
        ground.begin()
        return ground.scf()
    from edft_jax.pw.standin import ionic_run  # ASE's optimisers are slow to import.

    return (
        ionic_run.run_dynamics(ground, dynamics) if dynamics else ionic_run.run_relaxation(ground)
    )


def _saved(control: Control) -> Saved | None:
    if calculation(control.pw) in FROZEN:
        return read_saved(control.folder)
    try:
        return read_saved(control.folder) if control.reads_density else None
    except FileNotFoundError:
        message = f"as in pw.x, the start is from free atoms, since {control.folder} holds no run"
        warnings.warn(message, stacklevel=1)
        return None


def _with_saved_files(pw: PwInput, path: Path | None, saved: Saved) -> PwInput:
    """As in pw.x, a folder's pseudopotentials serve where pseudo_dir has been left behind."""
    control = pw.namelists.get("control", {}) | {"pseudo_dir": str(saved.folder)}
    for own in pw, replace(pw, namelists=pw.namelists | {"control": control}):
        if all(map(Path.is_file, species_paths(own, path.parent if path else Path()))):
            return own
    return pw


def _takes_saved_structure(control: Control) -> bool:
    is_asked = control.is_restart or calculation(control.pw) in FROZEN
    return is_asked and control.pw.word("ion_positions", "default", "ions") != "from_input"


def _at_saved_structure(job: Job, saved: Saved, path: Path | None) -> Job:
    with warnings.catch_warnings(action="ignore"):  # They have been given once.
        moved = translated(saved.in_place_of_input(job.pw), path)
    shifts = np.vstack(
        [moved.atoms.positions - job.atoms.positions, moved.atoms.cell - job.atoms.cell]
    )
    if (
        calculation(job.pw) in ("scf", *FROZEN)
        and abs(shifts).max() > SAME_STRUCTURE * require("ase.units").Bohr
    ):
        message = f"as in pw.x, the structure is that of {saved.folder}, which is not the input's"
        warnings.warn(message, stacklevel=1)
    return moved


def _dynamics(control: Control, job: Job, path: Path | None) -> tuple[Job, Dynamics]:
    """On a restart, the atoms are a step ahead of those in the folder."""
    masses = AMU * np.array([[job.species[kind].mass] for kind in job.kinds])
    dynamics = Dynamics(job.pw, masses, job.atoms.positions / require("ase.units").Bohr)
    if not (_takes_saved_structure(control) and control.path(".md").is_file()):
        return job, dynamics
    cell, alat = lattice(job.pw)
    dynamics.resume(control.path(".md"), alat := alat or float(np.linalg.norm(cell[0])))
    with warnings.catch_warnings(action="ignore"):
        return translated(with_geometry(job.pw, cell, alat, dynamics.positions), path), dynamics
