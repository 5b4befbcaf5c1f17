"""`relax`, `vc-relax` and `md`: move the atoms between solves, with pw.x's lines."""

import warnings
from collections.abc import Iterator
from typing import Any

from ase import Atoms
from ase.calculators.calculator import SCFError
from ase.units import Bohr, Rydberg

from edft_jax.ase import EnsembleDFT
from edft_jax.ase.keywords import converted
from edft_jax.files.upf import RYDBERG
from edft_jax.problem.problem import Problem
from edft_jax.pw.dynamics import PICOSECOND, Dynamics
from edft_jax.pw.relax import KILOBAR, Relaxation, Standing
from edft_jax.pw.standin import results
from edft_jax.pw.standin.control import Exit
from edft_jax.pw.standin.ground_run import GroundRun
from edft_jax.pw.standin.summary import show
from edft_jax.status import ConvergenceWarning
from edft_jax.systems.crystal.properties.state import GroundState

LAST_STEP = "\n     The maximum number of steps has been reached."


def run_relaxation(run: GroundRun) -> Exit:
    atoms = _with_calculator(run)
    relaxation = Relaxation(run.job.pw, atoms)
    run.begin()
    while (state := _solved(run, atoms)).result.converged:
        standing, steps = relaxation.assess(), relaxation.steps
        lines = list(_standing(standing, steps))
        if standing.converged:
            cards = results.geometry(run.first, atoms)
            return run.finish(
                state,
                Exit.DONE,
                [*lines, "Begin final coordinates", *cards, "End final coordinates"],
            )
        if steps + 1 >= relaxation.most_steps:
            message = f"the structure has not relaxed within nstep = {relaxation.most_steps}"
            warnings.warn(message, ConvergenceWarning, stacklevel=1)
            lines += [
                LAST_STEP,
                "\n     End of BFGS Geometry Optimization",
                *results.geometry(run.first, atoms),
            ]
            return run.finish(state, Exit.IONS_NOT_CONVERGED, lines)
        if run.control.must_stop():
            return run.finish(state, Exit.STOPPED, [])
        run.go_on(state)
        relaxation.step()
        show(lines, results.geometry(run.first, atoms))
    return run.finish(state, Exit.DONE)


def run_dynamics(run: GroundRun, dynamics: Dynamics) -> Exit:
    atoms, control = _with_calculator(run), run.control
    run.begin()
    while (state := _solved(run, atoms)).result.converged:
        kinetic, energy = dynamics.step(state.forces), state.free_energy
        atoms.positions = dynamics.positions * Bohr
        lines = [
            f"\n     Entering Dynamics:    iteration = {dynamics.steps:5}",
            f"{'':27}time      = {dynamics.steps * dynamics.dt / PICOSECOND:8.4f} pico-seconds\n",
            *results.geometry(run.first, atoms),
            f"\n     kinetic energy (Ekin) = {kinetic / RYDBERG:20.8f} Ry",
            f"     temperature           = {dynamics.temperature:20.8f} K ",
            f"     Ekin + Etot (const)   = {(kinetic + energy) / RYDBERG:20.8f} Ry",
        ]
        if control.disk_io != "none":
            control.outdir.mkdir(parents=True, exist_ok=True)
            dynamics.save(control.path(".md"), energy, run.first.alat)
        if dynamics.steps >= dynamics.most_steps:
            return run.finish(
                state,
                Exit.DONE,
                [*lines, LAST_STEP, "\n     End of molecular dynamics calculation"],
            )
        if control.must_stop():
            return run.finish(state, Exit.STOPPED, lines)
        run.go_on(state)
        show(lines)
    return run.finish(state, Exit.DONE)


def _with_calculator(run: GroundRun) -> Any:
    class Calculator(EnsembleDFT):
        def _started(self, atoms: Atoms, problem: Problem) -> Problem:
            return run.started(problem)

    atoms, solver = run.job.atoms.copy(), {"tolerance": run.job.tolerance, "progress": False}
    atoms.calc = Calculator(**converted(run.job.keywords | solver, power=1))
    return atoms


def _solved(run: GroundRun, atoms: Any) -> GroundState:
    """Return the state at these positions, converged or not."""
    before = atoms.calc.state
    try:
        with run.iterations():
            atoms.get_potential_energy()
    except (SCFError, KeyboardInterrupt):
        if atoms.calc.state is before:  # Ctrl-C came before there was anything to keep.
            raise
    return atoms.calc.state


def _standing(standing: Standing, steps: int) -> Iterator[str]:
    energy, change, force, stress, converged = standing
    name = "energy" if stress is None else "enthalpy"
    yield "\n     BFGS Geometry Optimization\n" * (steps == 0)
    yield f"     Energy error            = {(change or 0) / Rydberg:12.1E} Ry"
    yield f"     Gradient error          = {force * Bohr / Rydberg:12.1E} Ry/Bohr"
    if stress is not None:
        yield f"     Cell gradient error     = {stress / KILOBAR:12.1E} kbar"
    if converged:
        yield f"\n     bfgs converged in {steps + 1:3} scf cycles and {steps:3} bfgs steps"
        yield "\n     End of BFGS Geometry Optimization"
        yield f"\n     Final {name:<19}= {energy / Rydberg:18.10f} Ry"
    else:
        yield f"\n     number of scf cycles    = {steps + 1:3}"
        yield f"     number of bfgs steps    = {steps:3}"
        yield f"\n     {name:<19}new  = {energy / Rydberg:18.10f} Ry\n"
