"""`minimize_all`: solve many problems side by side, one on each core, with few compilations."""

import contextlib
import math
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, as_completed
from typing import Any, TypeVar

from edft_jax.methods.method import Method
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.solve.doubts import doubts
from edft_jax.solve.interrupt import stop_when
from edft_jax.solve.levels import with_exact_levels
from edft_jax.solve.minimize import MAX_STEPS, Request, checked_request
from edft_jax.solve.placement import memory_needed
from edft_jax.solve.progress import progress_bar
from edft_jax.support import threads
from edft_jax.support.pytree import is_staging, is_traced
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.layout import family, padded_alike

T = TypeVar("T")


def minimize_all(
    problems: Iterable[Problem],
    method: Method | None = None,
    *,
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool | None = None,
) -> list[Result]:
    """Minimise each problem, sooner than a loop over `minimize` would.

    The problems may differ in any way. Each core solves its own, and crystals with the same
    composition and FFT grid share their compiled programs. The arguments are those of `minimize`.

    Returns:
        A result for each problem, in order. One that does not converge draws a
        `ConvergenceWarning` with its index, and does not stop the rest.

    Raises:
        KeyboardInterrupt, or the first error of a solve once the rest have ended. Its attribute
        `results` is that list, with None for each problem that has no result.

    >>> import edft_jax as edft
    >>> results = edft.minimize_all(edft.paper_model("Z2", T) for T in (1.0, 2.0))
    >>> [bool(result.converged) for result in results]
    [True, True]
    """
    if isinstance(problems, Problem):
        raise TypeError("problems is one Problem; pass a list of them, or call minimize")
    requests = []
    for index, problem in enumerate(problems):
        try:
            requests.append(checked_request(problem, method, tolerance, max_steps, None))
        except (TypeError, ValueError, MemoryError) as error:
            error.add_note(f"That is problem {index}; none has been solved.")
            raise
    if is_traced([(own.problem, own.tolerance) for own in requests]) or is_staging():
        raise TypeError("minimize_all cannot be traced; under jit, vmap or grad, call minimize")
    results: list[Any] = [None] * len(requests)
    try:
        _fill(results, requests, progress)
    except BaseException as error:
        vars(error)["results"] = results
        error.add_note("The results so far are this exception's attribute `results`.")
        raise
    return results


def _fill(results: list[Any], requests: Sequence[Request], progress: bool | None) -> None:
    errors = []
    with (
        progress_bar(progress, len(requests)) as bar,
        side_by_side(requests, lambda _, result: result) as finished,
    ):
        for index, outcome in finished:
            bar.update()
            if error := outcome.exception():
                error.add_note(f"That is problem {index}.")
                errors.append(error)
                continue
            problem, result = requests[index].problem, outcome.result()
            results[index] = with_exact_levels(problem, result, requests[index].placement)
            for doubt in doubts(problem, result):
                warnings.warn(f"problem {index}: {doubt}", type(doubt), stacklevel=3)
    if errors:
        raise errors[0]


@contextlib.contextmanager
def side_by_side(
    requests: Sequence[Request], sequel: Callable[[Problem, Result], T]
) -> Iterator[Iterator[tuple[int, Future[T]]]]:
    """Solve each, and apply `sequel` on its core. Give each index and outcome as it is ready.

    Leaving the block, as on Ctrl-C, ends the solves that are under way.
    """
    interrupt = threading.Event()  # Only this thread sees Ctrl-C.

    def work(request: Request) -> T:
        with stop_when(interrupt.is_set):
            return sequel(request.problem, request.run_to_ground_state(False, None))

    with threads.workers(_workers(requests)) as submit:
        try:
            indices = {submit(work, own): index for index, own in _in_order(requests)}
            yield ((indices.pop(done), done) for done in as_completed(indices))
        finally:
            interrupt.set()


def _workers(requests: Sequence[Request]) -> int:
    if not requests or requests[0].placement.mesh is not None:
        return 1
    largest = max(memory_needed(own.problem, own.method) for own in requests)
    return threads.worthwhile(len(requests), largest)


def _in_order(requests: Sequence[Request]) -> list[tuple[int, Request]]:
    """Let like problems share programs, and return them by index in the order to solve them in.

    One of each family comes first, so that cores compile different programs rather than wait for
    the same. The largest come next, so that the cores finish together.
    """
    problems = {index: request.problem for index, request in enumerate(requests)}
    by_size = sorted(problems, key=lambda index: -math.prod(problems[index].shape))
    families: dict[Hashable, list[int]] = defaultdict(list)
    for index in by_size:
        own = problems[index]
        families[family(own.energy) if _is_crystal(own) else own.shape].append(index)
    for members in families.values():
        if members[1:] and _is_crystal(problems[members[0]]):
            alike = padded_alike([problems[index] for index in members])
            problems.update(zip(members, alike, strict=True))
    leaders = {members[0] for members in families.values()}
    order = sorted(by_size, key=lambda index: index not in leaders)
    return [(index, requests[index]._replace(problem=problems[index])) for index in order]


def _is_crystal(problem: Problem) -> bool:
    return isinstance(problem.energy, CrystalEnergy)
