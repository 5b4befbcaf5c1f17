"""Threads that each keep one core busy with JAX."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from edft_jax.support import cores, memory
from edft_jax.support.platform import variant


def worthwhile(jobs: int, largest: float) -> int:
    """Give each core a job of these bytes. If most would be idle, spread one job over them all."""
    room = memory.on_devices(jax.local_devices()[:1]) / largest
    count = max(int(min(cores.for_one_job(), jobs, room)), 1)
    is_mostly_idle = jax.default_backend() == "cpu" and 2 * count <= cores.available()
    return 1 if is_mostly_idle else count


@contextlib.contextmanager
def workers(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """Give a function that submits a call. On leaving, drop the calls that have not begun."""
    # These settings of JAX hold for one thread only.
    settings = [(own, own.value) for own in (jax.enable_x64, jax.default_device, variant)]

    def work(function: Callable[..., Any], *arguments: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            if count > 1:
                stack.enter_context(cores.confined())
            return function(*arguments)

    with cores.one_blas_thread(), ThreadPoolExecutor(count, "edft_jax solver") as pool:
        try:
            yield lambda *call: pool.submit(contextvars.copy_context().run, work, *call)
        finally:
            pool.shutdown(cancel_futures=True)
