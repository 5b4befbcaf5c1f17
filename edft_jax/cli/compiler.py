"""Settings for a short-lived process, where compiling is much of the time."""

import contextlib
import gc
import os
from pathlib import Path

import jax
import jaxlib


def compile_quickly() -> None:
    """Halve compile times with XLA's older CPU code generator. Call this before JAX computes."""
    # Tracing makes many small objects, which would set off full collections again and again.
    gc.freeze()
    gc.set_threshold(100_000)
    # Later releases lack some of these flags, and XLA aborts on one that it does not know.
    if jaxlib.__version__.startswith("0.10."):
        flags = (
            "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
            "--xla_llvm_disable_expensive_passes=true "
            f"--xla_cpu_parallel_codegen_split_count={_cores()}"
        )
        os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}".strip()


def keep_compiled_programs(folder: Path | None = None) -> None:
    """Turn on JAX's persistent cache, in JAX_COMPILATION_CACHE_DIR if that is set."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            folder = folder or Path(home) / "edft-jax"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # The cache only saves time.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_LOGGING_LEVEL" not in os.environ:
        # On AVX-512 machines XLA logs a false alarm about CPU features for each program it loads.
        jax.config.update("jax_logging_level", "CRITICAL")


def split_cpu(devices: int) -> None:
    """Make JAX show the CPU as this many devices, one a core at most, unless it is told already."""
    told = jax.config.values["jax_num_cpu_devices"] > 0
    if not told and "host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # JAX has begun to compute, so its count stands.
            jax.config.update("jax_num_cpu_devices", min(devices, _cores()))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
