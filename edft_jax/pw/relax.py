"""`relax` and `vc-relax`: ASE's BFGS, with pw.x's constraints and criteria."""

import hashlib
import sys
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
from ase.calculators.calculator import SCFError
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


class Standing(NamedTuple):
    """How far a structure is from relaxed, in eV and Å."""

    energy: float  # Or enthalpy.
    change: float | None
    force: float
    stress: float | None
    converged: bool


class Relaxation:
    """Moves atoms that have a calculator, and their cell too for vc-relax."""

    def __init__(self, pw: PwInput, atoms: Any) -> None:
        atoms.set_constraint(fixed_coordinates(pw))
        self.atoms, self.steps, self._last = atoms, 0, None
        self.most_steps = pw.number("nstep", 50, "control")
        self._least_change = pw.number("etot_conv_thr", 1e-4, "control") * Rydberg
        self._least_force = pw.number("forc_conv_thr", 1e-3, "control") * Rydberg / Bohr
        self._least_stress = pw.number("press_conv_thr", 0.5, "cell") * KILOBAR
        self._moving, pressure = atoms, pw.number("press", 0, "cell") * KILOBAR
        if (freedom := _freedom(pw)) is not None:
            self._moving = CellFilter(atoms, freedom, pressure, int(pw.number("ibrav", 0)))
        self._optimiser = BFGS(self._moving, logfile=None)

    def assess(self) -> Standing:
        """Solve, and apply pw.x's criteria."""
        moving = self._moving
        energy = moving.get_potential_energy(force_consistent=True)
        moving.get_forces()  # This also sets a filter's stress.
        force = abs(self.atoms.get_forces()).max()
        stress = None if moving is self.atoms else abs(moving.stress).max()
        change = None if self._last is None else abs(energy - self._last)
        is_steady = (change or 0) < self._least_change and force < self._least_force
        return Standing(
            energy, change, force, stress, bool(is_steady and (stress or 0) < self._least_stress)
        )

    def step(self) -> None:
        self._last = self._moving.get_potential_energy(force_consistent=True)
        self._optimiser.step()
        self.steps += 1


def relax(pw: PwInput, atoms: Any, keywords: dict[str, Any], solver: dict[str, Any]) -> Outcome:
    """Relax, with a line for each step. `keywords` and `solver` are in hartree."""
    checkpoint, identity = solver["checkpoint"], _identity(pw, atoms)
    if checkpoint is not None and checkpoint.exists():
        _resume(atoms, checkpoint, identity)
        print(f"edft-jax: resuming from the structure in {checkpoint}", file=sys.stderr)
    options = {name: own for name, own in solver.items() if name != "checkpoint"}
    atoms.calc = EnsembleDFT(**converted(keywords | options, power=1))
    relaxation = Relaxation(pw, atoms)
    try:
        while True:
            energy, _, force, stress, converged = relaxation.assess()
            if checkpoint is not None:
                _save(atoms, checkpoint, identity)
            line = f"step {relaxation.steps:3}  {'energy' if stress is None else 'enthalpy'} "
            line += f"{energy / Rydberg:.8f} Ry  force {force * Bohr / Rydberg:.6f} Ry/bohr"
            if stress is not None:
                line += f"  stress off by {stress / KILOBAR:.2f} kbar"
            print(line, file=sys.stderr)
            if converged or relaxation.steps >= relaxation.most_steps:
                return Outcome(relaxation.steps, converged)
            relaxation.step()
    except SCFError:
        return Outcome(relaxation.steps, False)
    except KeyboardInterrupt:
        if atoms.calc.result is None or atoms.calc.result.status != Status.INTERRUPTED:
            raise  # Between solves, no result belongs to these positions.
        return Outcome(relaxation.steps, False)


def _freedom(pw: PwInput) -> str | None:
    return pw.word("cell_dofree", "all", "cell") if calculation(pw) == "vc-relax" else None


def _identity(pw: PwInput, atoms: Any) -> str:
    """Name the input's structure and what it holds fixed, which another run may have moved."""
    if (freedom := _freedom(pw)) == "ibrav" and pw.number("ibrav", 0) in CUBIC:
        freedom = "volume"  # The same thing, and its name in stored checkpoints.
    arrays = atoms.numbers, atoms.positions.round(6), atoms.cell.array.round(6)
    held = [(one.index.tolist(), one.mask.tolist()) for one in fixed_coordinates(pw)]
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
