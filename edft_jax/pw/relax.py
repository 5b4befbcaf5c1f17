"""`relax` and `vc-relax`: ASE's BFGS, with pw.x's constraints and criteria."""

import hashlib
import sys
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from ase.calculators.calculator import SCFError
from ase.constraints import FixCartesian
from ase.optimize import BFGS
from ase.units import Bohr, GPa, Rydberg

from edft_jax.ase import EnsembleDFT
from edft_jax.ase.cell_filter import CellFilter
from edft_jax.ase.keywords import converted
from edft_jax.files.pw.structure import fixed_coordinates
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.result_file import replacing
from edft_jax.pw.keywords import calculation
from edft_jax.status import Status

KILOBAR = GPa / 10
CUBIC = 1, 2, 3, -3


class Outcome(NamedTuple):
    """The atoms' calculator holds the last solve."""

    steps: int
    converged: bool


def relax(pw: PwInput, atoms: Any, keywords: dict[str, Any], solver: dict[str, Any]) -> Outcome:
    """Move the atoms, and the cell too for vc-relax. `keywords` and `solver` are in hartree."""
    fixed, pressure = fixed_coordinates(pw), pw.number("press", 0, "cell") * KILOBAR
    freedom = pw.word("cell_dofree", "all", "cell") if calculation(pw) == "vc-relax" else None
    checkpoint, identity = solver["checkpoint"], _identity(pw, atoms, fixed, freedom)
    most_steps = pw.number("nstep", 50, "control")
    least_change = pw.number("etot_conv_thr", 1e-4, "control") * Rydberg
    least_force = pw.number("forc_conv_thr", 1e-3, "control") * Rydberg / Bohr
    least_stress = pw.number("press_conv_thr", 0.5, "cell") * KILOBAR
    if checkpoint is not None and checkpoint.exists():
        _resume(atoms, checkpoint, identity)
        print(f"edft-jax: resuming from the structure in {checkpoint}", file=sys.stderr)
    atoms.set_constraint(fixed)
    options = {name: own for name, own in solver.items() if name != "checkpoint"}
    atoms.calc = EnsembleDFT(**converted(keywords | options, power=1))
    ibrav = int(pw.number("ibrav", 0))
    moving = atoms if freedom is None else CellFilter(atoms, freedom, pressure, ibrav)
    optimiser, last, steps = BFGS(moving, logfile=None), None, 0
    try:
        while True:
            energy = moving.get_potential_energy(force_consistent=True)
            moving.get_forces()  # This also sets a filter's stress.
            force = abs(atoms.get_forces()).max()
            stress = abs(getattr(moving, "stress", np.zeros(1))).max()
            if checkpoint is not None:
                _save(atoms, checkpoint, identity)
            line = f"step {steps:3}  {'energy' if moving is atoms else 'enthalpy'} "
            line += f"{energy / Rydberg:.8f} Ry  force {force * Bohr / Rydberg:.6f} Ry/bohr"
            if moving is not atoms:
                line += f"  stress off by {stress / KILOBAR:.2f} kbar"
            print(line, file=sys.stderr)
            is_steady = last is None or abs(energy - last) < least_change
            converged = bool(is_steady and force < least_force and stress < least_stress)
            if converged or steps >= most_steps:
                return Outcome(steps, converged)
            optimiser.step()
            last, steps = energy, steps + 1
    except SCFError:
        return Outcome(steps, False)
    except KeyboardInterrupt:
        if atoms.calc.result is None or atoms.calc.result.status != Status.INTERRUPTED:
            raise  # Between solves, no result belongs to these positions.
        return Outcome(steps, False)


def _identity(pw: PwInput, atoms: Any, fixed: list[FixCartesian], freedom: str | None) -> str:
    """Name the input's structure and what it holds fixed, which another run may have moved."""
    if freedom == "ibrav" and pw.number("ibrav", 0) in CUBIC:
        freedom = "volume"  # The same thing, and its name in stored checkpoints.
    arrays = atoms.numbers, atoms.positions.round(6), atoms.cell.array.round(6)
    held = [(one.index.tolist(), one.mask.tolist()) for one in fixed]
    text = repr([[array.tolist() for array in arrays], held, freedom])
    return "sha256:" + hashlib.sha256(text.encode()).hexdigest()


def _resume(atoms: Any, path: Path, identity: str) -> None:
    with path.open(encoding="utf-8", errors="replace") as file:
        if identity not in file.readline(80) + file.readline(1000):
            raise ValueError(
                f"{path} is no checkpoint of this relaxation, with its structure, calculation, "
                "if_pos and cell_dofree; name another file"
            )
        file.seek(0)
        try:
            saved: Any = ase.io.read(file, format="extxyz")
        except (OSError, ValueError) as error:
            raise ValueError(f"the checkpoint {path} is damaged: {error}") from None
    atoms.cell, atoms.positions = saved.cell, saved.positions


def _save(atoms: Any, path: Path, identity: str) -> None:
    bare = ase.Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
    bare.info["input"] = identity
    with replacing(path, "w", "utf-8") as file:
        ase.io.write(file, bare, format="extxyz")
