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
# JAX keeps to three quarters of a GPU unless one of these is set, and refuses both at once. The
# rest of this share is for CUDA's own libraries.
GPU_SHARE_VARIABLES = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
GPU_SHARE = 0.92


def require(
    needed: float, remedy: str, available: float | None = None, about: str = "about"
) -> None:
    """Refuse to need more bytes than are available: by default, on all of JAX's devices."""
    if needed < NEGLIGIBLE:
        return
    available = on_devices(jax.devices()) if available is None else available
    if needed > available:
        if jax.default_backend() == "gpu" and not any(map(os.environ.get, GPU_SHARE_VARIABLES)):
            setting = f"{GPU_SHARE_VARIABLES[0]}={GPU_SHARE}"
            remedy += f". JAX keeps to three quarters of a GPU; {setting} gives it more"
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


def claim_whole_gpu() -> None:
    """Before JAX starts, let a command use nearly all of a GPU, unless a share is set."""
    if not any(map(os.environ.get, GPU_SHARE_VARIABLES)):
        os.environ[GPU_SHARE_VARIABLES[0]] = str(GPU_SHARE)


def in_process() -> float:
    """Return the bytes that this process can have on its host."""
    return min(_on_host(), _address_space())


def _on_host() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in cgroup_files("memory.max", "memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)


def cgroup_files(name: str, old_name: str | None = None) -> Iterator[Path]:
    """Yield a file of this process's cgroup and of each above it. Version 1 has the old name.

    The libraries that read such limits look at the root alone, and so miss Slurm's.
    """
    controller = name.partition(".")[0]
    lines = ["0::/", f"0:{controller}:/"]  # A container may see only its own cgroup, as the root.
    with suppress(OSError):
        lines += (PROCESS / "cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                yield CGROUPS / level / name
            elif old_name and controller in controllers.split(","):
                yield CGROUPS / controller / level / old_name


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
