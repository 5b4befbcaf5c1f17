"""The one place that imports an optional dependency."""

import importlib
from types import ModuleType


def require(module: str) -> ModuleType:
    """Import a module of the extra `dft`, or say how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ImportError(
            f"{package} is not installed. It comes with the extra `dft`: "
            'run pip install ".[dft]" in a clone of edft_jax',
            name=package,
        ) from None
