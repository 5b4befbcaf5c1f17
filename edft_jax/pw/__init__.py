"""Inputs of Quantum ESPRESSO's pw.x: translate them into `crystal`'s keywords, and run them."""

from edft_jax.pw.job import read_input

__all__ = ["read_input"]
