"""Files of bytes, in a private folder of bounded size. Any failure here only costs time."""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import jax

# Some hundreds of programs, and little beside the rest of a home folder.
MAX_BYTES = 2**29
SUFFIX = ".program"


def folder() -> Path | None:
    """Return where programs are kept, or None if the cache is turned off."""
    chosen, jax_folder = (
        os.environ.get("EDFT_JAX_CACHE"),
        jax.config.values["jax_compilation_cache_dir"],
    )
    if chosen and chosen.lower() not in ("on", "1", "true", "yes"):
        turned_off = chosen.lower() in ("off", "0", "false", "no")
        return None if turned_off else Path(os.path.expanduser(chosen)) / "programs"
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if jax_folder and "://" not in str(jax_folder):
        return Path(jax_folder) / "edft-jax" / "programs"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home) / "edft-jax" / "programs" if os.path.isabs(home) else None


def read(name: str) -> bytes | None:
    """Return an entry, if it is whole and nobody else could have written it."""
    if (place := folder()) is None:
        return None
    path = place / (name + SUFFIX)
    try:
        with path.open("rb") as file:
            # An entry is machine code, so it is the open file that must be ours.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(32), file.read()
    except OSError:
        return None
    if checksum != _checksum(name, content):
        return None
    with contextlib.suppress(OSError):
        path.touch()  # Entries are dropped in the order of their last use.
    return content


def write(name: str, content: bytes) -> None:
    """Add an entry in one move, so that other processes see all of it or none."""
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(place.stat()):
            return
        handle, partial = tempfile.mkstemp(SUFFIX, ".", place)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(partial, place / (name + SUFFIX))
        finally:
            Path(partial).unlink(missing_ok=True)
        _evict(place)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # On Windows, a user's profile is private as a whole.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _evict(place: Path) -> None:
    """Drop the least recently used entries beyond the bound, and what killed processes left."""
    entries = []
    for path in place.glob("*" + SUFFIX):
        with contextlib.suppress(FileNotFoundError):  # Another process was quicker.
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    room = jax.config.values["jax_compilation_cache_max_size"]
    room = MAX_BYTES if room < 0 else room
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            path.unlink(missing_ok=True)
