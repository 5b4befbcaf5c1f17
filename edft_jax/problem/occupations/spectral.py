"""Occupations as a function of a Hermitian matrix η = U diag(e) U†, in η's eigenbasis.

A change dη changes the occupation matrix by −D ∘ (dη − c·1), where D holds the divided
differences of f(e) and c keeps the electron count. This needs no derivative of `eigh`.
"""

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.occupations import weighted_mean
from edft_jax.geometry.stiefel import diagonal, diagonal_matrix
from edft_jax.problem.occupations.filling import susceptibility
from edft_jax.problem.problem import Problem
from edft_jax.support.rounding import half_precision


def divided_differences(problem: Problem, e: Array, f: Array, width: Array) -> Array:
    """Return Dᵢⱼ = −(fᵢ − fⱼ)/(eᵢ − eⱼ), which lies in [0, 1/width]."""
    chi = susceptibility(problem, f, width)
    de = e[..., :, None] - e[..., None, :]
    df = f[..., :, None] - f[..., None, :]
    close = abs(de) < half_precision(f) * width
    derivative = (chi[..., :, None] + chi[..., None, :]) / 2
    return jnp.where(close, derivative, abs(df / jnp.where(close, 1, de)))


def fermi_shift(problem: Problem, D: Array, change: Array) -> Array:
    """Return c, the shift of μ that keeps the count when η changes, shaped to broadcast on f."""
    return weighted_mean(problem, diagonal(change.real), diagonal(D))


def at_fixed_count(problem: Problem, D: Array, change: Array) -> Array:
    """Return dη − c·1, the change of η relative to the Fermi level."""
    shift = fermi_shift(problem, D, change)
    return change - diagonal_matrix(jnp.broadcast_to(shift, change.shape[:-1]))
