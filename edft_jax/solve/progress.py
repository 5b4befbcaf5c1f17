"""The progress line of one solve, and the bar of many."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator
from typing import Any

# A solve this short shows no progress, and is not worth keeping after Ctrl-C.
QUIET_SECONDS = 1

Listener = Callable[[float, float], None]
_listener = contextvars.ContextVar[Listener | None]("listener", default=None)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Within this block, pass on the free energy and the residual of each solve's every step."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(rows: Any) -> None:
    """Give any listener these rows of a solve's log."""
    if listener := _listener.get():
        for free_energy, residual, *_ in rows:
            listener(float(free_energy), float(residual))


def progress_line(progress: bool | None) -> contextlib.AbstractContextManager[Any]:
    """Open a progress line. Unasked, it shows only to a person, and only for a slow solve."""
    if not _is_wanted(progress):
        return contextlib.nullcontext()
    from tqdm import tqdm  # Redraws one line in terminals and notebooks alike, without widgets.

    return tqdm(
        bar_format="step {n}{postfix} [{elapsed}]",
        delay=0 if progress else QUIET_SECONDS,
        leave=bool(progress),
        miniters=0,
    )


def progress_bar(progress: bool | None, total: int, done: int = 0) -> Any:
    """Open a bar that counts solves, and likewise shows unasked only to a person."""
    from tqdm import tqdm

    delay = 0 if progress else QUIET_SECONDS
    hidden = not _is_wanted(progress)
    return tqdm(total=total, initial=done, unit="solve", delay=delay, smoothing=0, disable=hidden)


def _is_wanted(progress: bool | None) -> bool:
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return interactive if progress is None else progress


def show_step(line: Any, steps: int, free_energy: float, residual: float) -> None:
    """Update a line that `progress_line` opened, if it did."""
    if line is not None:
        line.set_postfix_str(f"free energy {free_energy:.10g}, residual {residual:.1e}", False)
        line.update(steps - line.n)
