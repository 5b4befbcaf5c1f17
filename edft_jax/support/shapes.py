"""`Shape`, and chex's assertions on the shapes that a kernel is traced with."""

from typing import Any

Shape = tuple[int, ...]


def __getattr__(name: str) -> Any:
    """Import chex on first use. It is slow to import, and a cached program is never traced."""
    if not name.startswith("assert_"):
        raise AttributeError(name)
    import chex

    return getattr(chex, name)
