"""The JAX that is installed, and kernels with one variant for CPUs and one for accelerators."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
from jax import lax

T = TypeVar("T")

# pyproject.toml excludes the same.
WRONG_SUMS = ("0.10.2",)

# `with variant("gpu"):` traces that platform's kernels alone, wherever they then run. It is part
# of the key of JAX's own caches.
variant = jax.make_user_context(None)


def require_right_sums() -> None:
    """Refuse a release that is known to give wrong numbers. Another package may have brought it."""
    if jaxlib.__version__ in WRONG_SUMS:
        raise ImportError(
            f"jaxlib {jaxlib.__version__} gives wrong sums on a CPU (jax-ml/jax#39103); install "
            f"another release, as with: pip install 'jax!={jaxlib.__version__}' "
            f"'jaxlib!={jaxlib.__version__}'"
        )


def by_platform(*arguments: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Call one variant. Under a user's `jit` or `export`, only the lowering knows which."""
    if variant.value is None:
        return lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)
    return (cpu if variant.value == "cpu" else accelerator)(*arguments)


def full_precision(function: Callable[..., T]) -> Callable[..., T]:
    """Keep every digit in float32 products, which an accelerator would round to 10 bits."""

    @functools.wraps(function)
    def precise(*arguments: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    return precise
