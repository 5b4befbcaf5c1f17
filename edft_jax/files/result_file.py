"""The result file: a versioned `.npz` of plain arrays, written atomically and never pickled."""

import contextlib
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from edft_jax.status import Status
from edft_jax.support import memory

FORMAT = "edft_jax.result"
VERSION = 1

# The kinds of number that each array may hold.
_ARRAYS = {
    "orbitals": "fc",
    **dict.fromkeys(("free_energy", "energy", "entropy", "residual", "fermi_level"), "f"),
    **dict.fromkeys(("occupations", "levels", "history_free_energy", "history_residual"), "f"),
    **dict.fromkeys(("status", "steps", "evaluations"), "i"),
    **dict.fromkeys(("history_evaluations", "history_restarts"), "i"),
}


def require_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what writing to this path would raise later."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"cannot write to {path!r}; pass the path of a file")
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file in it")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: its folder is read-only")


@contextlib.contextmanager
def replacing(
    path: str | os.PathLike[str], mode: str, encoding: str | None = None
) -> Iterator[IO[Any]]:
    """Replace the file in one move, so that a crash leaves the old one or the new one."""
    require_writable(path)
    if os.path.exists(path) and not os.path.isfile(path):  # A pipe or a device must stay one.
        with open(path, mode, encoding=encoding) as file:
            yield file
        return
    path = Path(path).resolve()
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with partial.open(mode, encoding=encoding) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write(path: str | os.PathLike[str], arrays: dict[str, Any]) -> None:
    """Store a result's arrays, with the format's name and version."""
    with replacing(path, "wb") as file:
        np.savez(file, format=FORMAT, version=VERSION, **arrays)


def read(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Return a result's arrays, or raise a ValueError that says what is wrong with the file."""
    with Path(path).open("rb") as file:
        signature = file.read(2)
        if not b"PK".startswith(signature):
            raise ValueError(f"{path} is not an edft_jax result file")
        file.seek(0)
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                _check_sizes(path, archive.zip)
                is_ours = "format" in archive and str(archive["format"]) == FORMAT
                arrays = dict(archive) if is_ours else {}
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
            RuntimeError,
        ) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
    if not is_ours:
        raise ValueError(f"{path} is not an edft_jax result file")
    _check_version(path, np.asarray(arrays.get("version")))
    _check_contents(path, arrays)
    # Not every file has a checksum, and then the free energy alone tells a resumed solve.
    checksum = arrays.get("checksum")
    has_checksum = isinstance(checksum, np.ndarray) and checksum.dtype == np.uint32
    return {name: arrays[name] for name in (*_ARRAYS, *["checksum"] * has_checksum)}


def _check_sizes(path: object, archive: Any) -> None:
    """NumPy allocates what a header claims before it reads any of it."""
    members, npy = archive.infolist(), np.lib.format
    remedy = f"That is what {path} unpacks to"
    memory.require(sum(member.file_size for member in members), remedy, memory.in_process())
    for member in (member for member in members if member.filename.endswith(".npy")):
        with archive.open(member) as file:
            is_old = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
            shape, _, dtype = header(file)
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise ValueError(f"{member.filename} claims the shape {shape}, and holds less")


def _check_version(path: object, version: np.ndarray) -> None:
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{path} is damaged: it has no valid format version")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this edft_jax reads ({VERSION}); "
            "upgrade edft_jax"
        )


def _check_contents(path: object, arrays: dict[str, np.ndarray]) -> None:
    for name, kinds in _ARRAYS.items():
        if np.asarray(arrays.get(name)).dtype.kind not in kinds:
            raise ValueError(f"{path} is damaged: {name} is missing or of the wrong type")
    X = arrays["orbitals"]
    columns = X.shape[:-2] + X.shape[-1:]
    if X.ndim < 2 or not columns == arrays["occupations"].shape == arrays["levels"].shape:
        raise ValueError(f"{path} is damaged: its orbitals, occupations and levels do not match")
    if not np.isin(arrays["status"], list(Status)).all():
        raise ValueError(f"{path} is damaged: its status is unknown")
