"""Ensemble density functional theory by direct minimisation of the free energy, in JAX."""

import os

import jax

from edft_jax.problem import Problem

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__all__ = ["Problem"]
