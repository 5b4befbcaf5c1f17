"""Run the compiled loop a chunk at a time, for progress, checkpoints and Ctrl-C."""

import functools
import itertools
import os
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, cast

import jax
import numpy as np

from edft_jax.methods.method import Method
from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.problem import (
    Problem,
    begins_in_single_precision,
    has_default_count,
    padded,
    prepared,
)
from edft_jax.programs.program import KEPT, can_rehearse, rehearsal
from edft_jax.result import Result
from edft_jax.sharding.mesh import mesh_in_use
from edft_jax.solve.interrupt import deferred_interrupt
from edft_jax.solve.loop import Run, advance, begin
from edft_jax.solve.orbital_count import SETTLED_RESIDUAL, failed_if_short, will_fall_short
from edft_jax.solve.placement import ONE_DEVICE, Placement
from edft_jax.solve.progress import QUIET_SECONDS, announce, progress_line, show_step
from edft_jax.solve.report import history_from, report
from edft_jax.status import Status
from edft_jax.support.pytree import replace

# XLA allocates its workspace anew for each chunk, which costs about a third of an evaluation.
# So chunks are short only while someone watches the progress line.
WATCHED_CHUNK_SECONDS, CHUNK_SECONDS = 1, 10
# In evaluations. The log is a ring that must hold a chunk.
LONGEST_CHUNK = 32
LOG_SIZE = 2 * LONGEST_CHUNK
# A checkpoint waits until it would have taken no more than this share of the time.
CHECKPOINT_SHARE = 0.05


def run_in_chunks(
    problem: Problem,
    method: Method,
    tolerance: float,
    max_steps: int,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None = None,
    placement: Placement = ONE_DEVICE,
    energy_at: Callable[[np.ndarray, np.ndarray], Any] | None = None,
) -> Result:
    """Solve a problem that holds no traced value.

    An energy that is computed outside JAX comes from `energy_at(X, f)`, for each evaluation in
    turn. If that returns None, the solve is interrupted.
    """
    asked, shape = replace(problem, start=None), problem.shape
    # The other methods begin their occupations anew with more orbitals, so they finish first.
    may_stop_short = has_default_count(problem) and method.allows_spare_orbitals
    problem = padded(problem, method.allows_spare_orbitals)
    if method.allows_spare_orbitals:  # The other methods gather the rows that a mesh splits.
        placement = placement.suited_to(problem)
    problem = placement.place(problem)
    begun = time.perf_counter()
    rows: list[np.ndarray] = []
    evaluations, chunk, next_save = 0, 1, 0.0

    def worth_keeping() -> bool:
        return bool(rows) and (
            checkpoint is not None or time.perf_counter() > begun + QUIET_SECONDS
        )

    def snapshot(status: Status) -> Result:
        history = history_from(cast(Any, np.reshape(rows, (-1, 4))))
        result = placement.collect(report(problem, run), shape)
        result = failed_if_short(asked, replace(result, status=status, history=history))
        # A start that is not finite must not replace a good checkpoint.
        if checkpoint is not None and np.isfinite(rows[-1][0]):
            result.save(checkpoint)
        return result

    with (
        placement.activated(problem),
        deferred_interrupt(worth_keeping) as is_interrupted,
        progress_line(placement.is_first_process and progress) as line,
    ):
        if energy_at is None:
            _compile_ahead(problem, method, tolerance, max_steps)
        problem, run = initialise(problem, method)
        while True:
            started = time.perf_counter()
            # Also pause at fixed counts, so that an often used loop is recompiled reproducibly.
            since_pause = evaluations % LONGEST_CHUNK
            evaluations += min(chunk, LONGEST_CHUNK - since_pause) if energy_at is None else 1
            if energy_at is not None:
                if (energy := energy_at(*jax.device_get((run.orbitals, run.filling.f)))) is None:
                    status = Status.INTERRUPTED
                    break
                problem = replace(problem, energy=energy)
            cost = {"uses": int(since_pause == 0), "work": method.work}
            run = advance(problem, method, run, tolerance, max_steps, evaluations, **cost)
            status, steps = Status(int(run.status)), max(int(run.steps), 0)
            announce(news := np.asarray(run.log)[np.arange(len(rows), steps + 1) % LOG_SIZE])
            rows.extend(news)
            now = time.perf_counter()
            show_step(line, steps, *rows[-1][:2])
            if status != Status.RUNNING:
                break
            # A solve whose highest orbital holds charge can take hundreds of steps, all in vain.
            is_settled = rows[-1][1] < SETTLED_RESIDUAL
            if evaluations % LONGEST_CHUNK == 0 and may_stop_short and is_settled:
                so_far = placement.collect(report(problem, run), shape)
                if will_fall_short(asked, so_far):
                    status = Status.TOO_FEW_ORBITALS
                    break
            seconds = CHUNK_SECONDS if line is None else WATCHED_CHUNK_SECONDS
            chunk = int(min(max(chunk * seconds / (now - started), 1), LONGEST_CHUNK))
            chunk, stop, save = placement.max_over_processes(
                chunk, is_interrupted(), now >= next_save
            )
            if stop:
                status = Status.INTERRUPTED
                break
            if save and checkpoint is not None:
                snapshot(status)
                # The first one compiles, which says nothing about the rest.
                next_save = now + (next_save > 0) * (time.perf_counter() - now) / CHECKPOINT_SHARE
        return snapshot(status)


def _compile_ahead(problem: Problem, method: Method, tolerance: float, max_steps: int) -> None:
    """The first time that a problem has these shapes, set all of its programs compiling."""
    if not can_rehearse(problem):
        return
    leaves, structure = jax.tree.flatten((problem, method))
    if next(_times_seen((structure, tuple(map(np.shape, leaves)), mesh_in_use()))):
        return
    with rehearsal():
        problem, run = initialise(problem, method)
        run = advance(problem, method, run, tolerance, max_steps, 1, work=method.work)
        report(problem, run)
        if isinstance(problem.energy, SystemEnergy):
            problem.energy.rehearse(run.orbitals, run.filling.f)


@functools.lru_cache(KEPT)
def _times_seen(_shapes: Hashable) -> Iterator[int]:
    return itertools.count()


def initialise(problem: Problem, method: Method) -> tuple[Problem, Run]:
    """Begin, and drop the start: one compiled loop then serves every kind of start."""
    problem = prepared(problem)
    may_be_rough = method.allows_rough_points and begins_in_single_precision(problem)
    return replace(problem, start=None), begin(problem, method, LOG_SIZE, may_be_rough)
