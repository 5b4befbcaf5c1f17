"""Solve for one geometry after another, print each, and save the last."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from edft_jax.files.upf import RYDBERG
from edft_jax.problem.problem import Problem
from edft_jax.pw.job import Job, problems
from edft_jax.pw.occupations import band_count
from edft_jax.pw.report import shown_count
from edft_jax.pw.standin import results
from edft_jax.pw.standin.control import Control, Exit
from edft_jax.pw.standin.listing import make_listing
from edft_jax.pw.standin.saved import Saved
from edft_jax.pw.standin.saving import new_folder
from edft_jax.pw.standin.schema_output import Outcome
from edft_jax.pw.standin.spectrum import Spectrum, as_solved
from edft_jax.pw.standin.step import Step, energy_error, measure
from edft_jax.pw.standin.summary import show, summary
from edft_jax.solve.progress import listening
from edft_jax.solve.spare_bands import minimize_with_spare_bands
from edft_jax.status import ConvergenceWarning, Status
from edft_jax.systems.crystal.properties.frozen import FrozenDensity, observed_and_terms
from edft_jax.systems.crystal.properties.state import GroundState
from edft_jax.systems.crystal.properties.unfolding import UnfoldedStates
from edft_jax.systems.crystal.start.saved import filled_states, starting_from_states

# While the atoms move, the folder is written at most this often, in seconds.
SAVE_INTERVAL = 60
# In hartree. A response is a small difference of occupations.
BARE_RESIDUAL = 1e-6


class GroundRun:
    """Making one refuses what would fail later, and prints nothing."""

    def __init__(self, control: Control, job: Job, saved: Saved | None) -> None:
        self.control, self.job, self._saved = control, job, saved
        self._problems = problems(job)
        self.first = make_listing(job, self._problems[0].energy)
        self.steps: list[Step] = []
        self._iterations, self._last_save = 0, 0.0

    def begin(self) -> None:
        show(summary(self.first, band_count(self.job.pw, self.job.electrons)))
        show(f"\n     total cpu time spent up to now is {self.control.seconds:10.1f} secs")

    def started(self, problem: Problem) -> Problem:
        """Give the first problem its start from the save folder."""
        saved, self._saved = self._saved, None
        if saved is None:
            return problem
        if any(own.keys() & {"alpha", "beta"} for own in self.job.hubbard.shells.values()):
            return self._after_bare_response(problem, saved.density(self.job))
        return saved.start(self.job, problem)

    def _after_bare_response(self, problem: Problem, density: FrozenDensity) -> Problem:
        """To find U, people compare the shells before and after pw.x's first cycle."""
        states, f, mu = filled_states(problem, density, BARE_RESIDUAL)
        problem = starting_from_states(problem, states, f, mu)
        energy: Any = problem.energy
        observed, *_ = observed_and_terms(
            energy, problem.start.orbitals, f.reshape(*energy.spin.axes, *f.shape[1:])
        )
        bare = FrozenDensity.of(energy, observed, density.millers[:1])
        for title, own in (
            ("STARTING HUBBARD OCCUPATIONS", density),
            ("At the saved potential", bare),
        ):
            show(f"\n     {title}:", results.hubbard_occupations(self.first, own.shells))
        return problem

    @contextlib.contextmanager
    def iterations(self) -> Iterator[None]:
        """Print each step of the solves within. The last one's energy is left to its results."""
        estimates: list[str] = []

        def note(free_energy: float, residual: float) -> None:
            show(*estimates[-1:], results.iteration(len(estimates) + 1, self.first))
            estimates.append(results.estimate(free_energy, energy_error(residual)))
            self._iterations = len(estimates)

        tolerance: Any = self.job.tolerance or self._problems[0].tolerance
        show("\n     Self-consistent Calculation")
        show(f"\n     ethr = {tolerance**2 / RYDBERG:9.2E},  the square of the residual to reach")
        with listening(note), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            yield

    def scf(self) -> Exit:
        with self.iterations():
            found = minimize_with_spare_bands(
                *self._problems, self.started, tolerance=self.job.tolerance, progress=False
            )
        return self.finish(GroundState(*found), Exit.DONE)

    def dry_run(self) -> None:
        """Write the set-up alone. A folder that is there already is worth more than that."""
        if self.control.disk_io != "none" and not self.control.folder.exists():
            shape = (
                self.first.spins,
                len(self.first.kpoints),
                band_count(self.job.pw, self.job.electrons),
            )
            spectrum = Spectrum(np.zeros(shape), np.zeros(shape), np.zeros(1))
            with new_folder(self.control, self.job) as folder:
                outcome = Outcome(Exit.STOPPED, self.first, Step(self.first.structure), spectrum)
                folder.write_xml(self.first, outcome, {})

    def go_on(self, state: GroundState) -> None:
        """Report a geometry that is not the last. Now and then save it, in case of a kill."""
        self.steps.append(step := measure(self.first, state, self._iterations))
        show(results.converged(self.first, step, None))
        if self.control.seconds > self._last_save + SAVE_INTERVAL:
            self._write(state, *self._outcome(state, step, Exit.STOPPED, exact=False))

    def finish(
        self, state: GroundState, status: Exit, closing: Iterable[str] | None = None
    ) -> Exit:
        """Report and save the last geometry, with the lines that close a series of them.

        Those and the status hold only if its solve has converged.
        """
        result, step = state.result, measure(self.first, state, self._iterations)
        if not result.converged:
            is_stopped = bool(result.status == Status.INTERRUPTED)
            status = Exit.STOPPED if is_stopped else Exit.ELECTRONS_NOT_CONVERGED
            show(results.estimate(step.energy, step.error), results.unconverged(step, is_stopped))
            message = f"not converged: {Status(int(result.status)).message}"
            warnings.warn(message, ConvergenceWarning, stacklevel=1)
        elif closing is not None:
            self.steps.append(step)
        outcome, states = self._outcome(state, step, status, exact=bool(result.converged))
        if result.converged:
            if not outcome.listing.has_points_of(self.first):
                show(summary(outcome.listing, states.levels.shape[-1]))
            show(results.converged(outcome.listing, step, outcome.spectrum), closing or ())
        if self.control.disk_io != "none":
            show(f"\n     Writing all to output data dir {self.control.folder}/ :")
        self._write(state, outcome, states)
        return status

    def _outcome(
        self, state: GroundState, step: Step, status: Exit, exact: bool
    ) -> tuple[Outcome, UnfoldedStates]:
        energy: Any = state.problem.energy
        job = self.job if state.problem.reservoir is None else self.job.with_charge(state.charge)
        listing, count = make_listing(job, energy), shown_count(self.job, state)
        # A solve that is to go on keeps all of its bands.
        count = count if exact else max(count, state.result.occupations.shape[-1])
        states = UnfoldedStates(energy, state.result, listing.kpoints, count, exact)
        spectrum = as_solved(
            listing, states.levels, states.occupations, np.asarray(state.result.fermi_level)
        )
        return Outcome(status, listing, step, spectrum, self.steps), states

    def _write(self, state: GroundState, outcome: Outcome, states: UnfoldedStates) -> None:
        energy: Any = state.problem.energy
        result, listing = state.result, outcome.listing
        if self.control.disk_io == "none" or not np.isfinite(result.free_energy):
            return
        observed, _, vtxc = observed_and_terms(energy, result.orbitals, result.occupations)
        density = FrozenDensity.of(energy, observed, listing.waves).with_spin(listing.spin)
        last = replace(outcome.last, terms=outcome.last.terms | {"vtxc": vtxc})
        with new_folder(self.control, self.job) as folder:
            if self.control.writes("density"):
                folder.write_density(listing, density)
            for index, own in enumerate(states if self.control.writes("orbitals") else ()):
                folder.write_orbitals(listing, index, own)
            folder.write_xml(self.first, outcome._replace(last=last), density.shells)
        self._last_save = self.control.seconds
