"""XLA's options for one program. They are passed with it, so no other code is affected."""

import contextlib
import gc
import os
import re
from collections.abc import Iterator
from typing import Any

import jax

from edft_jax.support import cores

# Options come and go between releases of jaxlib. These are the ones that this release refused.
_UNKNOWN: set[str] = set()


def options(platform: str, optimise: bool, plain_sums: bool) -> dict[str, Any]:
    """Return the options that compile soonest, with machine code optimised or not.

    Level 1 runs as fast as XLA's default and compiles in a third of the time. Level 0 compiles in
    a third of that, and its loops run several times slower; FFTs and products are not affected.
    `plain_sums` adds in order rather than pairwise, which saves a fifth of the compiling.
    """
    if platform != "cpu":
        return {}
    chosen: dict[str, Any] = {
        "xla_backend_optimization_level": int(optimise),
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": cores.in_affinity(),
        # The first of these would drop every `optimization_barrier` before XLA fuses.
        "xla_disable_hlo_passes": "cse_barrier_expander" + ",tree_reduction_rewriter" * plain_sums,
    }
    if optimise:
        # Large programs, then. These two save a crystal's loop nearly three copies of X.
        chosen["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
        chosen["xla_cpu_copy_insertion_use_region_analysis"] = True
    users_flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in chosen.items() if name not in users_flags}


def compile_lowered(
    lowered: jax.stages.Lowered, chosen: dict[str, Any]
) -> tuple[jax.stages.Compiled, bool]:
    """Return the program, and whether it was compiled here rather than read from JAX's cache."""
    events: list[str] = []

    def listener(event: str, **_: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_listener(listener)
    try:
        compiled = _with_known_options(lowered, chosen)
    finally:
        jax.monitoring.unregister_event_listener(listener)
    return compiled, "/jax/compilation_cache/cache_hits" not in events


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many small objects, which would set off full collections again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _with_known_options(lowered: jax.stages.Lowered, chosen: dict[str, Any]) -> jax.stages.Compiled:
    known = {name: value for name, value in chosen.items() if name not in _UNKNOWN}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError as error:
        refused = re.search(r"No such compile option: '(\w+)'", str(error))
        if refused is None or refused[1] not in known:
            raise
        _UNKNOWN.add(refused[1])
    return _with_known_options(lowered, chosen)
