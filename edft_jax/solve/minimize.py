"""`minimize`: check the request, run the loop, and say so if it fell short."""

import math
import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax

from edft_jax.files import result_file
from edft_jax.methods.corrected_model import CorrectedModel
from edft_jax.methods.density_model import DensityModel
from edft_jax.methods.lbfgs.method import LBFGS
from edft_jax.methods.method import Method
from edft_jax.problem.occupations.smearing import Smearing
from edft_jax.problem.problem import Problem, prepared
from edft_jax.problem.user_functions import with_closures_hoisted
from edft_jax.response.implicit import differentiable
from edft_jax.result import Result
from edft_jax.solve.chunks import run_in_chunks
from edft_jax.solve.doubts import warn_of_doubts
from edft_jax.solve.levels import with_exact_levels
from edft_jax.solve.loop import MOST_STEPS, advance, begin, last_point
from edft_jax.solve.orbital_count import failed_if_short, joined, widened
from edft_jax.solve.placement import Placement, choose_placement
from edft_jax.solve.polarisation import Path, failed_if_unstable, lowest_spin_state
from edft_jax.solve.report import report
from edft_jax.solve.restart import starting_from
from edft_jax.solve.tetrahedra import has_tetrahedra, with_tetrahedra
from edft_jax.status import Status
from edft_jax.support import checks
from edft_jax.support.pytree import is_staging, is_traced

# With a system's own preconditioner, a full history saves about a tenth of the steps. That is not
# worth its copies of X, once X has this many bytes.
SHORT_HISTORY, LARGE_BYTES = 4, 2**22
# Enough for the paper's simultaneous methods on its own systems.
MAX_STEPS = 3000
# An evaluation count that is not reached.
NEVER = 2**31 - 1


def minimize(
    problem: Problem,
    method: Method | None = None,
    *,
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
    start: Result | Path | None = None,
    progress: bool | None = None,
    checkpoint: Path | None = None,
    devices: int | Sequence[Any] | None = None,
) -> Result:
    """Minimise a problem's free energy over its orbitals and occupations.

    It works under `jax.jit` and `jax.vmap`, where nothing can warn: read `result.converged`.
    `jax.grad` and `jax.jvp` differentiate the minimum itself; see docs/derivatives.md.

    Args:
        problem: What to minimise.
        method: `LBFGS` unless given. For a molecule, the default runs it on a cheap model
            between evaluations.
        tolerance: The residual to reach, in the energy's units. By default the problem's own,
            or else 1e-7, scaled to the energy where its units are extreme.
        max_steps: The most steps to take.
        start: An earlier result, or its file, to start from.
        progress: Whether to show a progress line; by default, in a terminal or notebook.
        checkpoint: A file to keep the latest state in. If it exists, the solve resumes from it.
        devices: JAX devices to spread the orbitals over, or how many; see docs/running.md.

    Returns:
        The last good state. Unless `converged`, its `status` says why not and a
        `ConvergenceWarning` is given. That includes a solve stopped by Ctrl-C. It has more bands
        than a crystal's default if those were too few, and two spins if moments have formed.

    >>> import edft_jax as edft
    >>> result = edft.minimize(edft.paper_model("Z3-Z2", temperature=0.0))
    >>> print(result.occupations[4:6].round(5))
    [0.55463 0.44537]
    """
    problem, method, target, max_steps, placement = checked_request(
        problem, method, tolerance, max_steps, devices
    )
    if checkpoint is not None:
        result_file.require_writable(checkpoint)
        if os.path.exists(checkpoint):
            # Read even when `start` wins, so that another file is never overwritten.
            resumed = starting_from(problem, checkpoint, "checkpoint")
            problem = resumed if start is None else problem
    if start is not None:
        problem = starting_from(problem, start, "start")

    is_differentiated = is_traced((problem, target))
    if has_tetrahedra(problem) and (is_differentiated or is_staging()):
        raise ValueError("tetrahedra give no minimum; under jit, vmap or grad, use a smearing")

    def solve(problem: Problem, tolerance: Any) -> Result:
        # A derivative rule calls this with plain values, unless a jit or vmap lies around it.
        if is_traced((problem, tolerance)) or is_staging():
            if checkpoint is not None or progress or devices is not None:
                raise ValueError(
                    "checkpoint, progress and devices need Python between steps; "
                    "leave them out under jit and vmap"
                )
            return _run_whole(problem, method, tolerance, max_steps)

        request = Request(problem, method, tolerance, max_steps, placement)
        # A derivative's result must have the problem's shape.
        if is_differentiated:
            result = failed_if_unstable(problem, request.run(progress, checkpoint))
        else:
            result = request.run_to_ground_state(progress, checkpoint)
        if placement.is_first_process:
            warn_of_doubts(problem, result)
        return result if is_differentiated else with_exact_levels(problem, result, placement)

    if is_differentiated:
        return differentiable(solve, problem, target)
    return solve(problem, target)


class Request(NamedTuple):
    """A solve, as the loop takes it."""

    problem: Problem
    method: Method
    tolerance: Any
    max_steps: int
    placement: Placement

    def run(self, progress: bool | None, checkpoint: Path | None) -> Result:
        problem, method, tolerance, max_steps, placement = self
        result = run_in_chunks(
            problem, method, tolerance, max_steps, progress, checkpoint, placement
        )
        if not isinstance(method, CorrectedModel) or result.status != Status.SEARCH_FAILED:
            return result
        # The energy itself has the soft modes that the model lacks.
        rest = self._replace(
            problem=starting_from(problem, result, "start"),
            method=LBFGS(history=method.history),
            max_steps=max_steps - int(result.steps),
        )
        return joined(result, rest.run(progress, checkpoint))

    def run_with_enough_orbitals(self, progress: bool | None, checkpoint: Path | None) -> Result:
        """Run, and again with more orbitals for as long as they help."""
        problem, result = self.problem, self.run(progress, checkpoint)
        while result.status == Status.TOO_FEW_ORBITALS:
            if (wider := widened(problem, self.method, result, self.placement)) is None:
                break
            rest = self._replace(problem=wider, max_steps=self.max_steps - int(result.steps))
            problem, result = wider, joined(result, rest.run(progress, checkpoint))
        return result

    def run_to_ground_state(self, progress: bool | None, checkpoint: Path | None) -> Result:
        """Do that, and again with spin if the problem leaves that open and it may be lower.

        Tetrahedra then take over from the smearing.
        """

        def solve(trial: Problem, steps: int, own_checkpoint: Path | None) -> Result:
            self.placement.require_memory(trial, self.method)
            rest = self._replace(problem=trial, max_steps=self.max_steps - steps)
            return rest.run_with_enough_orbitals(progress, own_checkpoint)

        result = self.run_with_enough_orbitals(progress, checkpoint)
        result = lowest_spin_state(self.problem, result, solve, checkpoint)
        if not has_tetrahedra(self.problem):
            return result

        def correct(trial: Problem, steps: int) -> Result:
            return self._replace(problem=trial, max_steps=self.max_steps - steps).run(
                progress, None
            )

        tolerance: Any = self.tolerance or self.problem.tolerance
        return with_tetrahedra(self.problem, result, tolerance, correct)


def checked_request(
    problem: Problem, method: Method | None, tolerance: Any, max_steps: int, devices: Any
) -> Request:
    """Fill in the defaults, and refuse what is wrong or would not fit."""
    method = _checked_method(problem, method)
    if problem.work > 1:
        if not isinstance(method, LBFGS):
            raise ValueError(
                f"{type(method).__name__} is not offered for a hybrid functional; use the "
                "default method"
            )
        method = CorrectedModel(last_point, method.history)
    placement = choose_placement(devices, problem)
    placement.require_memory(problem, method)
    target = _checked_tolerance(tolerance, problem)
    max_steps = min(checks.whole_number("max_steps", max_steps, least=0), MOST_STEPS)
    return Request(with_closures_hoisted(problem), method, target, max_steps, placement)


@partial(jax.jit, static_argnames=("method", "max_steps"))
def _run_whole(problem: Problem, method: Method, tolerance: Any, max_steps: int) -> Result:
    problem = prepared(problem)
    # The log holds the start, each step and a rejected trial. Under vmap, a choice between two
    # precisions would run both.
    run = begin(problem, method, max_steps + 2, False)
    run = advance(problem, method, run, tolerance, max_steps, NEVER)
    return failed_if_unstable(problem, failed_if_short(problem, report(problem, run)))


def default_method(problem: Problem) -> Method:
    """Return the method that the problem asks for."""
    m, n = problem.shape[-2:]
    is_modelled = problem.traits.default_method == "density-model" and m == n
    is_modelled &= not isinstance(problem.entropy, Smearing)
    if is_modelled:
        return DensityModel(last_point)
    is_large = math.prod(problem.shape) * problem.dtype.itemsize > LARGE_BYTES
    is_short = is_large and problem.preconditioner.is_calibrated
    return LBFGS(history=SHORT_HISTORY) if is_short else LBFGS()


def _checked_method(problem: Problem, method: Method | None) -> Method:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}; make one with Problem, grid_model, "
            "paper_model, crystal or molecule"
        )
    if method is None:
        return default_method(problem)
    if not isinstance(method, Method):
        raise TypeError(
            f"method={method!r} is not a method; pass an instance such as LBFGS(), "
            "ConjugateGradient() or Optax(optimizer)"
        )
    if problem.reservoir is not None and not isinstance(method, LBFGS):
        raise ValueError(
            f"{type(method).__name__} keeps the electron count; use the default method"
        )
    if isinstance(problem.entropy, Smearing) and not method.allows_smearing:
        raise ValueError(
            f"{type(method).__name__} needs a minimum, and {problem.entropy.name} smearing has "
            "none; use the default method, or Gaussian or Fermi-Dirac smearing"
        )
    return method


def _checked_tolerance(tolerance: Any, problem: Problem) -> Any:
    """Return the tolerance as the loop takes it, where 0 asks for the default."""
    if tolerance is None:
        return 0.0
    if is_traced(tolerance):
        return tolerance
    return checks.tolerance(tolerance, problem.dtype)
