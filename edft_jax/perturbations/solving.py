"""Run a response for many perturbations: one on each core, or several at once on an accelerator."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from edft_jax.perturbations.unperturbed import Subgroup, Unperturbed
from edft_jax.problem.problem import Problem
from edft_jax.sharding.boundary import run_on_cores
from edft_jax.solve.progress import progress_bar
from edft_jax.support import memory, threads
from edft_jax.support.arrays import resize
from edft_jax.support.platform import by_platform, variant

# The most right-hand sides in one solve on an accelerator.
BATCH = 6
# Copies of X that a solve holds: those that are shared, and those of each right-hand side.
SHARED_COPIES, OWN_COPIES = 10, 16
# A response is worth a second core at this many times fewer numbers than a minimisation is.
CORE_WORK = 4


class ResponseError(RuntimeError):
    """A linear solve has not converged."""


def respond(
    crystal: Unperturbed,
    function: Callable[..., Any],
    patterns: np.ndarray,
    progress: bool | None,
    together: int = 1,
) -> list[np.ndarray]:
    """Run `function(problem, result, patterns)` with the symmetry that each pattern keeps.

    Args:
        crystal: What responds.
        function: Returns arrays with a row for each pattern. The last says if that has converged.
        patterns: A polar vector at each atom, for each perturbation.
        progress: As in `minimize`.
        together: How many patterns a CPU takes in one call, if they have work in common.
    """
    subgroups = list(crystal.subgroups(patterns))
    copy = max(math.prod(own.problem.shape) * own.problem.dtype.itemsize for own in subgroups)
    needed, room = require_room(copy)
    if (variant.value or jax.default_backend()) != "cpu":
        together = int(max(min((room / copy - SHARED_COPIES) / OWN_COPIES, BATCH), 1))
    calls = list(_calls(subgroups, together))

    def call(problem: Problem, *arguments: Any) -> Any:
        work = CORE_WORK * problem.work
        return jax.device_get(run_on_cores(problem.shape, function, problem, *arguments, work=work))

    rows: dict[int, Any] = {}
    with (
        progress_bar(progress, len(patterns)) as bar,
        threads.workers(threads.worthwhile(len(calls), needed)) as submit,
    ):
        members = {
            submit(
                call,
                own.problem,
                own.result,
                resize(patterns[own.members], (size, *patterns.shape[1:])),
            ): own.members
            for own, size in calls
        }
        for done in as_completed(members):
            *parts, converged = done.result()
            if not converged.all():
                raise ResponseError(
                    "the response has not converged; the state may be a saddle (see stability), "
                    "or lack empty bands, or be a metal with no smearing"
                )
            rows.update(zip(members[done], zip(*parts, strict=True), strict=False))
            bar.update(len(members[done]))
    return list(map(np.array, zip(*(rows[index] for index in sorted(rows)), strict=True)))


def require_room(copy: float, about: str = "about") -> tuple[float, float]:
    """Return the bytes that one solve needs for an X of this many, and those that there are."""
    needed, room = (SHARED_COPIES + OWN_COPIES) * copy, memory.on_devices(jax.local_devices()[:1])
    remedy = "That is for the response; take a smaller supercell, or fewer k-points"
    memory.require(needed, remedy, room, about)
    return needed, room


def each_side(function: Callable[[Array], Any], sides: Array) -> Any:
    """Map over right-hand sides. Batches of bands already fill a CPU's cache, so it takes turns."""
    return by_platform(sides, cpu=partial(lax.map, function), accelerator=jax.vmap(function))


def _calls(subgroups: list[Subgroup], most: int) -> Iterator[tuple[Subgroup, int]]:
    """Divide each subgroup's patterns among calls of one size, the dearest first."""
    for own in sorted(subgroups, key=lambda own: -math.prod(own.problem.shape)):
        size = math.ceil(len(own.members) / math.ceil(len(own.members) / most))
        for first in range(0, len(own.members), size):
            yield own._replace(members=own.members[first : first + size]), size
