import signal
from pathlib import Path

import matplotlib
import pytest

from edft_jax.cli.compiler import compile_quickly, keep_compiled_programs

matplotlib.use("Agg")


def pytest_configure(config):
    """Compiling is most of the suite's time, so it gets the command line's settings."""
    compile_quickly()
    keep_compiled_programs(Path(config.rootpath) / ".jax_cache")


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A job in the background starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
