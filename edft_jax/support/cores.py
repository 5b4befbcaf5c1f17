"""The CPU cores that this process may use, and a JAX device for each."""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Iterator
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from edft_jax.support.memory import cgroup_files

# Set while several jobs run side by side, each on a core of its own.
_is_confined = contextvars.ContextVar("is_confined", default=False)
_offered: list[int] = []


def in_affinity() -> int:
    """Count the cores on which the system lets this process run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available() -> int:
    """Count them, within OMP_NUM_THREADS and a container's quota."""
    limits = [in_affinity()]
    with contextlib.suppress(ValueError):  # It may list a count for each level of nesting.
        limits.append(int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]))
    for path in cgroup_files("cpu.max"):
        with contextlib.suppress(ValueError, OSError):
            quota, period = map(int, path.read_text().split())
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def offer_as_devices(count: int) -> None:
    """Make JAX show the CPU as this many devices, unless it is too late or the user has chosen."""
    is_chosen = jax.config.values["jax_num_cpu_devices"] not in (-1, *_offered[-1:])
    is_chosen |= "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if is_chosen or jax.distributed.is_initialized():
        return
    with contextlib.suppress(RuntimeError):  # JAX has begun to compute, so its count stands.
        jax.config.update("jax_num_cpu_devices", count)
        _offered.append(count)
        if count < in_affinity():  # XLA's own pool of threads follows the affinity alone.
            os.environ.setdefault("PJRT_NPROC", str(count))


def are_the_devices() -> bool:
    """Tell whether JAX's devices are those that `offer_as_devices` made."""
    return jax.default_backend() == "cpu" and [jax.device_count()] == _offered[-1:]


def for_one_job() -> int:
    """Count the cores that a solve in this thread may spread over."""
    return 1 if _is_confined.get() else available()


@contextlib.contextmanager
def confined() -> Iterator[None]:
    """Keep this thread's solves to one core."""
    token = _is_confined.set(True)
    try:
        yield
    finally:
        _is_confined.reset(token)


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """Keep LAPACK's idle threads from spinning on the cores that XLA is using."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found.

    return ThreadpoolController()
