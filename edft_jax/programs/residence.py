"""Which executables stay in memory.

Each of XLA's kernels takes a few memory mappings, and a crystal's programs take thousands. Linux
allows a process about 65,000, and XLA aborts at that limit.
"""

import itertools
import threading
import weakref
from pathlib import Path
from typing import Any

import jax

from edft_jax.programs.executable import Executable

# Of the mappings allowed. The rest are for programs that are being compiled, and for the user's.
SHARE = 0.5
MAPPINGS, LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")

_clock, _lock = itertools.count(), threading.Lock()
_entries: weakref.WeakSet["Entry"] = weakref.WeakSet()


class Entry:
    """One program for one set of shapes. Its count of uses outlives its executable."""

    def __init__(self, program: object, structure: Any) -> None:
        self.program, self.structure = program, structure  # The second is its arguments' tree.
        self.executable: Executable | None = None
        self.optimised, self.uses, self.lock = False, 0, threading.Lock()
        self.last_use = next(_clock)
        with _lock:
            _entries.add(self)

    def use(self, times: int) -> None:
        self.uses += times
        self.last_use = next(_clock)


def entries_of(program: object) -> list[Entry]:
    with _lock:
        return [entry for entry in _entries if entry.program is program]


def make_room() -> None:
    """If mappings are scarce, drop the half of the executables that were used longest ago."""
    with _lock:
        if not _is_crowded():
            return
        held = sorted((own for own in _entries if own.executable), key=lambda own: own.last_use)
        for entry in held[: len(held) // 2]:
            entry.executable = None  # A thread that is running it has its own reference.
        jax.clear_caches()  # They hold all that was compiled, even for a function that is gone.


def _is_crowded() -> bool:
    try:
        return MAPPINGS.read_bytes().count(b"\n") > SHARE * int(LIMIT.read_text())
    except OSError:  # Not Linux.
        return False
