"""Settings for a short-lived process, where compiling is much of the time."""

import os
from pathlib import Path

import jax
import jaxlib


def compile_quickly() -> None:
    """Choose XLA's older CPU code generator, which compiles in half the time. Call this first."""
    # Later releases have no such flag, and XLA aborts on one that it does not know.
    if jaxlib.__version__.startswith("0.10."):
        own = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {own}".strip()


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
    if jax.config.values["jax_logging_level"] is None:
        # On AVX-512 machines XLA logs a false alarm about CPU features for each program it loads.
        jax.config.update("jax_logging_level", "CRITICAL")
