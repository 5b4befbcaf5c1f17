"""Get one executable: from the cache if it is there, and else from the compiler."""

import contextlib
import copyreg
import functools
import hashlib
import logging
import os
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from edft_jax.programs import cache, compiler, identity

_log = logging.getLogger("edft_jax")


def _automatic_layout() -> Any:
    return getattr(jax.typeof(0), "layout", None)


# Newer JAX compares this marker by identity. Unpickled as a copy, it would give a loaded program's
# outputs types that differ from those of all other arrays.
if pickle.loads(pickle.dumps(_automatic_layout())) != _automatic_layout():
    copyreg.pickle(type(_automatic_layout()), lambda _: (_automatic_layout, ()))


class Executable:
    """A program that is loaded, or else traced and ready to compile."""

    def __init__(self, outputs: Any, finish: Callable[[], jax.stages.Compiled]) -> None:
        self.outputs = outputs  # Their shapes and types.
        self._finish, self._lock = finish, threading.Lock()

    def compiled(self) -> jax.stages.Compiled:
        """Compile it, unless another thread has or is doing so."""
        with self._lock:
            compiled = self._finish()
            self._finish = lambda: compiled
            return compiled


def prepare(
    title: str,
    jitted: Any,
    values: Sequence[Any],
    description: str | None,
    structure: Any,
    devices: Sequence[Any],
    options: dict[str, Any],
) -> Executable:
    """Load a program, or prepare to compile and store it.

    Args:
        title: Its name in the log.
        jitted: The function, under `jax.jit`.
        values: Its arguments.
        description: Says which program of this package it is, so that loading needs no tracing.
            None for a program with a user's code in it, which is known by what it lowers to.
        structure: The pytree structure of its positional arguments.
        devices: Where it runs.
        options: For the compiler.
    """
    lower, name = functools.cache(lambda: jitted.lower(*values)), None
    is_local = all(device.process_index == jax.process_index() for device in devices)
    if cache.folder() is not None and is_local and identity.source_is_as_imported():
        code = description or identity.code_of(jitted, *values)
        name = hashlib.sha256(
            f"{identity.environment(devices)}{options}{code}".encode()
        ).hexdigest()
    if name is not None and (content := cache.read(name)) is not None:
        try:
            payload, outputs = pickle.loads(content)
            loaded = _load(
                payload, structure, outputs if description else lower().out_tree, devices
            )
        except Exception:  # Whatever it is, compiling anew mends it.
            _log.debug("could not load %s", title, exc_info=True)
        else:
            _log.info("loaded %s", title)
            return Executable(loaded.out_info, lambda: loaded)
    lowered = lower()

    def finish() -> jax.stages.Compiled:
        _log.info("compiling %s", title)
        compiled, is_fresh = compiler.compile_lowered(lowered, options)
        # An executable that JAX's own cache loaded is serialised without its machine code.
        if name is not None and is_fresh and identity.source_is_as_imported():
            try:
                payload, _, outputs = serialize_executable.serialize(compiled)
                cache.write(name, pickle.dumps((payload, outputs if description else None)))
            except Exception:  # A program that calls back into Python cannot be stored.
                _log.debug("could not store %s", title, exc_info=True)
        return compiled

    return Executable(lowered.out_info, finish)


def _load(
    payload: bytes, structure: Any, outputs: Any, devices: Sequence[Any]
) -> jax.stages.Compiled:
    _link_lapack()
    with _without_false_alarms():
        return serialize_executable.deserialize_and_load(
            payload, structure, outputs, devices[0].client, devices
        )


@functools.cache
def _link_lapack() -> None:
    """Lowering any factorisation does that. Without it, a loaded program's first one crashes."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype="float32"))


@contextlib.contextmanager
def _without_false_alarms() -> Iterator[None]:
    """On AVX-512, jaxlib 0.10 logs a tuning hint as a missing CPU feature at each load."""
    before = jax.config.values["jax_logging_level"]
    is_default = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1" and before in (None, "NOTSET")
    if not is_default or not jaxlib.__version__.startswith("0.10."):
        yield
        return
    jax.config.update("jax_logging_level", "CRITICAL")
    try:
        yield
    finally:
        for level in "WARNING", before:  # The second alone would leave XLA silent.
            jax.config.update("jax_logging_level", level)
