"""Replace a folder whole, so that a kill leaves the old one or the new one."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path


def require_writable(folder: Path) -> None:
    """Raise now what making this folder would raise later, and touch nothing."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, where a folder is to be written")
    existing = next(own for own in folder.resolve().parents if own.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"cannot write {folder}: {existing} is a file")
    if not os.access(existing, os.W_OK):
        raise PermissionError(f"cannot write {folder}: {existing} is read-only")


def latest(folder: Path) -> Path:
    """Return where its content is. A kill between two renames leaves that under another name."""
    old = _beside(folder, "old")
    return old if old.is_dir() and not folder.exists() else folder


@contextlib.contextmanager
def replacing_folder(folder: Path, is_outdated: Callable[[str], bool]) -> Iterator[Path]:
    """Give an empty folder to fill. It gains the old one's other entries, and takes its place."""
    folder = folder.resolve()
    new, old = _beside(folder, "part"), _beside(folder, "old")
    shutil.rmtree(new, ignore_errors=True)
    new.mkdir(parents=True)
    try:
        yield new
        if (source := latest(folder)).is_dir():
            shutil.copymode(source, new)
            for entry in source.iterdir():
                if not (is_outdated(entry.name) or os.path.lexists(new / entry.name)):
                    _copy(entry, new / entry.name)
        if folder.exists():
            shutil.rmtree(old, ignore_errors=True)
            folder.rename(old)
        new.rename(folder)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(new, ignore_errors=True)


def _beside(folder: Path, suffix: str) -> Path:
    folder = folder.resolve()
    return folder.with_name(f".{folder.name}.{suffix}")


def _copy(source: Path, target: Path) -> None:
    if source.is_dir() and not source.is_symlink():
        shutil.copytree(source, target, symlinks=True)
    else:
        shutil.copy2(source, target, follow_symlinks=False)
