"""Describe, as text, everything that a compiled program depends on. Its hash names the program."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from edft_jax.support import cores

PACKAGE = Path(__file__).parents[1]
# JAX's settings with these words in their names change no program.
HARMLESS_SETTINGS = ("cache", "_log", "traceback")
# The lines of /proc/cpuinfo that tell processors apart, on x86, Arm and POWER.
PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part", "cpu")


class ForeignCodeError(Exception):
    """A value holds code from outside this package, which its name does not pin down."""


def source_digest() -> str | None:
    """Hash the package's source, if it is there to read."""
    digest, paths = hashlib.sha256(), sorted(PACKAGE.rglob("*.py"))
    try:
        for path in paths:
            digest.update(f"\0{path.relative_to(PACKAGE)}\0".encode() + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


def _stamps() -> list[tuple[int, int] | None]:
    """Return what any edit changes of each file and folder. It is far quicker than the digest."""

    def stamp(path: Path) -> tuple[int, int] | None:
        with contextlib.suppress(OSError):
            status = os.stat(path)
            return status.st_ctime_ns, status.st_mtime_ns
        return None

    return [stamp(path) for path in _WATCHED]


_WATCHED = sorted({part for path in PACKAGE.rglob("*.py") for part in (path, path.parent)})
_IMPORTED_STAMPS = _stamps()
IMPORTED_SOURCE = source_digest()


def source_is_as_imported() -> bool:
    """After an edit or an upgrade, the running code may be the old, the new or some of each."""
    if IMPORTED_SOURCE is None:
        return False
    return _stamps() == _IMPORTED_STAMPS or source_digest() == IMPORTED_SOURCE


def settings() -> tuple[tuple[str, Any], ...]:
    """Return JAX's settings, as they stand in this thread."""
    values = jax.config.values
    return tuple((name, values[name]) for name in _setting_names(len(values)))


def environment(devices: Sequence[Any]) -> str:
    """Describe the source, the libraries and the hardware."""
    parts = (
        IMPORTED_SOURCE,
        sys.version,
        jax.__version__,
        jaxlib.__version__,
        np.__version__,
        _scipy_version(),
        os.environ.get("XLA_FLAGS"),
        settings(),
        processor(),
        cores.in_affinity(),
        [(d.id, d.platform, d.device_kind, d.client.platform_version) for d in devices],
    )
    return repr(parts)


@functools.cache
def processor() -> str:
    """Name the CPU and its instruction sets, for which XLA's machine code is made."""
    try:
        first = Path("/proc/cpuinfo").read_text(errors="replace").partition("\n\n")[0]
    except OSError:
        # The host's name keeps apart the machines that share a home folder.
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    lines = [line for line in first.splitlines() if line.split(":")[0].strip() in PROCESSOR_FIELDS]
    return f"{platform.machine()} {lines or platform.node()}"


def code_of(jitted: Any, *arguments: Any) -> str:
    """Return a program's text, with the types and constants that JAX keeps out of it."""
    lowered = jitted.lower(*arguments)
    # The text cannot tell a weak type from a strong one, or a random key from its integers.
    text = f"{lowered.as_text()}{jax.tree.leaves((lowered.args_info, lowered.out_info))}"
    if "jax.const" not in text:
        return text
    try:  # An exported program holds its constants. Its lines' locations are of no interest.
        exported = jax.export.export(jitted)(*arguments).mlir_module()
    except (NotImplementedError, ValueError):
        return uuid.uuid4().hex  # Unknown constants match no others.
    return text + str(re.findall(r"stablehlo\.constant (dense<[^>]*>)", exported))


def describe(value: Any) -> str:
    """Spell out a tree's structure or a static value, or raise `ForeignCodeError`."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.dtype):
        return repr(value)
    if type(value) in (tuple, list):
        return f"[{','.join(map(describe, value))}]"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return describe((value.node_data(), value.children()))
    if value in (tuple, list, dict, type(None), jax.tree_util.Partial):
        return value.__name__
    if isinstance(value, enum.Enum):
        return f"{_own_name(type(value))}.{value.name}"
    if hasattr(value, "__qualname__"):
        return _own_name(value)
    if dataclasses.is_dataclass(value):
        return _own_name(type(value)) + describe(list(vars(value).items()))
    raise ForeignCodeError


def _own_name(code: Any) -> str:
    module, name = str(getattr(code, "__module__", "")), code.__qualname__
    # A closure or a wrapper may bear one of our names, but is not found under it.
    found = getattr(sys.modules.get(module), name, None)
    if module.partition(".")[0] != PACKAGE.name or found is not code:
        raise ForeignCodeError
    return f"{module}.{name}"


@functools.cache
def _setting_names(_count: int) -> list[str]:
    """Importing more of JAX adds settings, so the list is made anew for each count of them."""
    names = sorted(jax.config.values)
    return [name for name in names if not any(word in name for word in HARMLESS_SETTINGS)]


@functools.cache
def _scipy_version() -> str:
    return importlib.metadata.version("scipy")
