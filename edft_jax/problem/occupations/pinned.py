"""Occupations that are given, for each block in the order of its levels, and never vary."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from edft_jax.support.pytree import pytree


@pytree
class Pinned:
    """Stands in for an entropy. The occupations broadcast against f, and must not rise."""

    occupations: Any

    def __call__(self, f: Array) -> Array:
        return jnp.zeros_like(f)

    def like(self, e: Array) -> Array:
        return jnp.broadcast_to(self.occupations, e.shape).astype(e.dtype)
