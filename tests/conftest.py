from pathlib import Path

import matplotlib

from edft_jax.cli.compiler import compile_quickly, keep_compiled_programs

matplotlib.use("Agg")


def pytest_configure(config):
    """Compiling is most of the suite's time, so it gets the command line's settings."""
    compile_quickly()
    keep_compiled_programs(Path(config.rootpath) / ".jax_cache")
