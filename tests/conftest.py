import os
import signal
from importlib.metadata import version

import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--quick-jit", action="store_true", help="compile a plain jax.jit sooner")


def pytest_configure(config):
    """The settings are those that users get, but the cache is not the developer's own."""
    os.environ["EDFT_JAX_CACHE"] = str(config.rootpath / ".program_cache")
    # This takes two thirds off the tests' own programs. The package's have their own options.
    if config.getoption("--quick-jit"):
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        if version("jaxlib").startswith("0.10."):  # XLA aborts at a flag that it has dropped.
            os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A job in the background starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
