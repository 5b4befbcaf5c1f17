"""What the search lowers. For most problems it is the free energy, with empty levels added.

Cold and Methfessel-Paxton smearing have a saddle where their proxy has a minimum. So the gradient
is taken as if the proxy's occupations alone moved, under the true Hamiltonian. It vanishes at the
same points, and its integral along a step stands in for the change of the free energy.
"""

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.occupations import weighted_mean
from edft_jax.geometry.stiefel import dagger, diagonal, inner, overlap
from edft_jax.methods.lbfgs.coordinates import EMPTY_WEIGHT, Iterate, Step, screened_hamiltonian
from edft_jax.problem.occupations.entropy import interior, proxy, slope
from edft_jax.problem.point import Point
from edft_jax.problem.problem import Problem


def merit_change(
    problem: Problem, step: Step, old: tuple[Point, Iterate], new: tuple[Point, Iterate]
) -> Array:
    """Return the change along the step, to match the gradient in `iterate_at`."""
    current, trial = old[0], new[0]
    levels = jnp.sum(problem.weights[..., None] * (trial.levels - current.levels))
    change = trial.free_energy - current.free_energy + EMPTY_WEIGHT[levels.dtype.name] * levels
    if not trial.filling.is_proxy:
        return change
    # The excess δ is the true occupation matrix less the proxy's. Moving it has cost
    # ∫ tr (H − μ) d(X δ X†), which the trapezoid rule gives exactly if E is quadratic in it.
    (delta0, h0, R0, S0), (delta1, h1, R1, S1) = (_end(problem, step, *end) for end in (old, new))
    work = (inner(h0 + h1, delta1 - delta0) + inner(R0 + R1, delta0 + delta1)) / 2
    return change - work + problem.temperature * (S1 - S0)


def _end(problem: Problem, step: Step, point: Point, at: Iterate) -> tuple[Array, ...]:
    """Return the weighted δ, h − μ and s†R, all unrotated, and the entropy's excess."""
    f, U = point.occupations, at.U
    excess = problem.weights[..., None] * (point.filling.true - f)
    # With this μ, the rigid shift in `refilled` does no work, so the gradient is the merit's slope.
    h = screened_hamiltonian(problem, point, at)
    implied = diagonal(h.real) - problem.temperature * slope(problem.entropy, f)
    mu = weighted_mean(problem, implied, f * (1 - f))
    h -= mu[..., None] * jnp.eye(f.shape[-1], dtype=f.dtype)
    return (
        U * excess[..., None, :] @ dagger(U),
        U @ h @ dagger(U),
        overlap(step.s.X, point.R.astype(step.s.X.dtype)) @ dagger(U),
        point.entropy - jnp.sum(problem.weights[..., None] * proxy(interior(f))),
    )
