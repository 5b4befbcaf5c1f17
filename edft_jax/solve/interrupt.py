"""End a solve between two chunks, with its state kept: on Ctrl-C, or once a condition holds."""

import contextlib
import contextvars
import signal
import threading
import time
from collections.abc import Callable, Iterator

from edft_jax.support import checks

Condition = Callable[[], bool]

_conditions = contextvars.ContextVar[tuple[Condition, ...]]("_conditions", default=())


def must_stop() -> bool:
    """Tell whether any condition of the blocks around this call holds."""
    return any(condition() for condition in _conditions.get())


@contextlib.contextmanager
def stop_when(condition: Condition) -> Iterator[Condition]:
    """Within this block, end each solve once the condition holds."""
    token = _conditions.set((*_conditions.get(), condition))
    try:
        yield condition
    finally:
        _conditions.reset(token)


def time_limit(seconds: float) -> contextlib.AbstractContextManager[Condition]:
    """Within this block, end each solve with the status `INTERRUPTED` once the time is up.

    It gives a function that tells whether the time is up.
    """
    is_endless = isinstance(seconds, float) and seconds == float("inf")
    end = time.monotonic() + (seconds if is_endless else float(checks.scalar("seconds", seconds)))
    return stop_when(lambda: time.monotonic() >= end)


@contextlib.contextmanager
def deferred_interrupt(worth_keeping: Condition) -> Iterator[Condition]:
    """Note the first Ctrl-C instead of raising it, if there is work to lose. A second raises."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield must_stop
        return
    pressed = threading.Event()

    def note(*_: object) -> None:
        if not worth_keeping():
            raise KeyboardInterrupt
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield lambda: pressed.is_set() or must_stop()
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
