"""How much memory a job may take, so that one that cannot fit is refused before it starts."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

PROCESS, CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# In bytes. A smaller job is not checked, which saves reading the limits.
NEGLIGIBLE = 2**26


def require(
    needed: float, remedy: str, available: float | None = None, about: str = "about"
) -> None:
    """Refuse to need more bytes than are available: by default, on all of JAX's devices."""
    if needed < NEGLIGIBLE:
        return
    available = on_devices(jax.devices()) if available is None else available
    if needed > available:
        raise MemoryError(
            f"this job needs {about} {_gibibytes(needed)} of memory, and there is "
            f"{_gibibytes(available)}. {remedy}"
        )


def on_devices(devices: Sequence[Any], hosts: int | None = None) -> float:
    """Return the bytes that these devices have together; infinity if that is unknown.

    Processes on one host share its memory. Unless `hosts` is given, each has a host of its own.
    """
    own = next(device for device in devices if device.process_index == jax.process_index())
    if limit := (own.memory_stats() or {}).get("bytes_limit"):
        return limit * len(devices)
    processes = len({device.process_index for device in devices})
    # Slurm gives a job one cgroup on each host, and limits the address space of each process.
    return min(_on_host() * (hosts or processes), _address_space() * processes)


def in_process() -> float:
    """Return the bytes that this process can have on its host."""
    return min(_on_host(), _address_space())


def _on_host() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _cgroup_limits():
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)


def _cgroup_limits() -> Iterator[Path]:
    """Yield the limit of this process's cgroup and of each above it, in versions 2 and 1."""
    lines = ["0::/", "0:memory:/"]  # A container may see only its own cgroup, as the root.
    with suppress(OSError):
        lines += (PROCESS / "cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                yield CGROUPS / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield CGROUPS / "memory" / level / "memory.limit_in_bytes"


def _address_space() -> float:
    """Return what `ulimit -v` and `ulimit -d` leave. Libraries and threads take gigabytes of it."""
    left = [math.inf]
    with suppress(ImportError, OSError):
        import resource

        pages = (PROCESS / "statm").read_text().split()
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left.append(max(limit - int(used) * resource.getpagesize(), 0))
    return min(left)


def _gibibytes(size: float) -> str:
    size = min(size, 1e300) / 2**30
    return f"{size:,.1f} GiB" if size < 1e9 else f"{size:.0e} GiB"
