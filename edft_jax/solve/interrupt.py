"""Ctrl-C ends a solve between two chunks, with its state kept."""

import contextlib
import contextvars
import signal
import threading
from collections.abc import Callable, Iterator

# Only the main thread sees Ctrl-C. It ends the solves of other threads by setting this event.
shared_interrupt = contextvars.ContextVar[threading.Event | None]("shared_interrupt", default=None)


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[Callable[[], bool]]:
    """Within this block, end each solve as Ctrl-C would once the time is up.

    It gives a function that tells whether the time is up.
    """
    interrupt, is_up = threading.Event(), threading.Event()

    def end() -> None:
        is_up.set()
        interrupt.set()

    timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), end)
    token = shared_interrupt.set(interrupt)
    timer.start()
    try:
        yield is_up.is_set
    finally:
        timer.cancel()
        shared_interrupt.reset(token)


@contextlib.contextmanager
def deferred_interrupt(worth_keeping: Callable[[], bool]) -> Iterator[threading.Event]:
    """Note the first Ctrl-C instead of raising it, if there is work to lose. A second raises."""
    event = shared_interrupt.get() or threading.Event()
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield event
        return

    def note(*_: object) -> None:
        if not worth_keeping():
            raise KeyboardInterrupt
        event.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
