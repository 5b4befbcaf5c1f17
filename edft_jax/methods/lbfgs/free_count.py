"""With a reservoir, the electron count N is one more variable beside X and η.

Each step fills η's levels to the new N as it would to a fixed count, so an electrode's charge is as
well behaved as any other. The gradient by N is the slab's own Fermi level, less the reservoir's.
"""

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.occupations import count, weighted_mean
from edft_jax.geometry.stiefel import diagonal
from edft_jax.methods.lbfgs.stiff_modes import Screening
from edft_jax.problem.curvature.screening import potential
from edft_jax.problem.occupations.filling import filled_to, implied_fermi_level
from edft_jax.problem.point import Point
from edft_jax.problem.problem import Problem
from edft_jax.support.pytree import pytree, replace
from edft_jax.support.rounding import half_precision


@pytree
class Uptake:
    """How an iterate takes up one more electron."""

    shares: Array
    excess: Array  # The Fermi level among η's eigenvalues, less the reservoir's.

    def gradient(
        self, problem: Problem, screening: Screening | None, r: Array, excess: Array
    ) -> Array:
        """Return it for a residual in η's eigenbasis, and the `excess` that goes with that."""
        if screening is not None:
            r = r - potential(screening.dielectric.screen(problem, r)[1], screening.dielectric.M, r)
        return excess + weighted_mean(problem, diagonal(r.real), self.shares).reshape(())


def uptake_at(problem: Problem, point: Point, e: Array, D: Array) -> Uptake:
    assert problem.reservoir is not None
    f = point.occupations
    mu = implied_fermi_level(problem, e, f, point.width).reshape(())
    shares = f * (1 - f) if point.filling.is_proxy else diagonal(D)
    return Uptake(shares, mu - problem.reservoir.fermi_level)


def preconditioned(
    problem: Problem, point: Point, e: Array, at: Uptake, D: Array, g: Array
) -> Array:
    """The electrode's capacitance is in series with the levels', which is nil across a gap."""
    assert problem.reservoir is not None
    f, C = point.occupations, problem.reservoir.capacitance
    level = problem.reservoir.fermi_level + at.excess - g
    moved = count(problem, f - filled_to(problem, level - e, point.width, f)).reshape(())
    is_resolved = abs(g) > half_precision(g) * point.width
    states = jnp.where(is_resolved, moved / jnp.where(is_resolved, g, 1), 0)
    states = jnp.maximum(states, count(problem, diagonal(D)).reshape(()))
    return g * C * states / (C + states)


def after_step(problem: Problem, step: Array | None) -> Problem:
    """Return the problem whose count has moved, within what its orbitals can hold."""
    if step is None:
        return problem
    ones = jnp.ones(problem.shape[-1]) * problem.preconditioner.active_bands(problem.shape[-1])
    return replace(
        problem, electrons=jnp.clip(problem.electrons + step, 0, count(problem, ones).sum())
    )
