"""Tell a minimum from a saddle by the lowest eigenvalue of the Hessian."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from edft_jax.geometry.eigensolver import lowest_eigenvectors
from edft_jax.geometry.occupations import weighted_mean
from edft_jax.geometry.stiefel import hermitian_part, overlap, project
from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.occupations.smearing import Smearing
from edft_jax.problem.point import NEARLY_EMPTY
from edft_jax.problem.problem import Problem, matched_to
from edft_jax.problem.user_functions import with_closures_hoisted
from edft_jax.programs.program import program
from edft_jax.response.hessian import (
    Pair,
    depends_on_density_matrix_alone,
    differences,
    hessian_at,
)
from edft_jax.result import Result
from edft_jax.status import ConvergenceWarning
from edft_jax.support.pytree import is_traced, replace
from edft_jax.support.rounding import eps

Map = Callable[[Pair], Pair]

MAX_ITERATIONS = 1000
# The eigenvector's residual, relative to the levels' spread. The eigenvalue's error is its square.
ACCURACY = 1e-6
# In float32 it is this many eps instead.
SINGLE_ULPS = 1e4
# The residual that the iteration carries drifts from the true one, by less than this factor.
DRIFT = 10
# Infeasible directions get this eigenvalue, relative to the levels' spread.
BARRIER = 1e3
# If less than this is left of random noise once it is made feasible, nothing can move.
LEAST_FREEDOM = 1e-4
# The spread is taken as at least this share of the curvature in a random direction.
PROBE_SHARE = 0.01
# The search takes hundreds of iterations, so from this size on it is compiled with optimisations.
LARGE_SEARCH = 2**13


def stability(problem: Problem, result: Result) -> Array:
    """Return the lowest curvature of the free energy at a result: negative at a saddle.

    It is d²A/dθ² for a unit turn θ of a full orbital into an empty one, with moves of fractional
    charge scaled to match; without interactions, twice the gap. Moves that leave X diag(f) X†
    as it is are left out. A broken continuous symmetry gives about zero, and a state that cannot
    move at all gives infinity.

    >>> import edft_jax as edft, jax.numpy as jnp
    >>> levels = jnp.array([0.0, 1.0, 3.0])
    >>> problem = edft.Problem(lambda X, f: levels @ X**2 @ f, jnp.ones((3, 1)), electrons=1)
    >>> round(float(edft.stability(problem, edft.minimize(problem))), 6)
    2.0
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise TypeError("pass a Problem, then the Result of minimising it")
    if isinstance(problem.entropy, Smearing):
        raise ValueError(
            f"every solution with {problem.entropy.name} smearing is a saddle; ask for the "
            'stability of problem.replace(entropy="gaussian") at its own result'
        )
    if isinstance(problem.energy, SystemEnergy):
        problem.energy.require_whole_hessian()
    problem = with_closures_hoisted(matched_to(problem, "result", result))
    curvature, converged = _stability(problem, replace(result, history=None))
    if not is_traced(curvature):
        if not result.converged:
            message = "the result is not converged, so its curvature says little; converge it first"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        elif not converged:
            message = "the lowest curvature did not converge, so this is only an upper bound"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return curvature


@program(large=LARGE_SEARCH)
def _stability(problem: Problem, result: Result) -> tuple[Array, Array]:
    if problem.traits.density_matrix_only:
        return _in_density_matrix(problem, result)
    invariant = depends_on_density_matrix_alone(problem, result)
    return jax.lax.cond(invariant, _in_density_matrix, _in_orbitals, problem, result)


def _in_density_matrix(problem: Problem, result: Result) -> tuple[Array, Array]:
    f = result.occupations
    room = jnp.sqrt(f * (1 - f))
    # With |fᵢ − fⱼ| a turn within the span is measured like one out of it.
    charge = jnp.maximum(abs(differences(f)), room[..., :, None] * room[..., None, :])

    def mobility(stiffness: Array, _: Array) -> Array:
        return jnp.where((charge > NEARLY_EMPTY) & jnp.isfinite(stiffness), charge, 0)

    hessian = hessian_at(problem, result, NEARLY_EMPTY, mobility)
    like = (result.orbitals, charge.astype(result.orbitals.dtype))
    scale = jnp.ptp(result.levels) + hessian.width
    lowest, converged = _lowest(hessian, hessian.project, hessian.precondition, like, scale)
    return 2 * lowest, converged


def _in_orbitals(problem: Problem, result: Result) -> tuple[Array, Array]:
    """For an energy that tells orbitals apart: the Riemannian Hessian in X and f themselves."""
    X, f = result.orbitals, result.occupations
    (G, _), linear = jax.linearize(jax.grad(problem.free_energy, (0, 1)), X, f)
    multipliers = hermitian_part(overlap(X, G.conj()))
    held = (f > NEARLY_EMPTY)[..., None, :]
    free = (f * (1 - f) > NEARLY_EMPTY) * problem.weights[..., None]

    def feasible(u: Pair) -> Pair:
        Y = project(X, u[0])
        A = overlap(X, Y)
        turning = (held | held.mT) & ~jnp.eye(f.shape[-1], dtype=bool)
        mean = weighted_mean(problem, u[1] / problem.weights[..., None], free)
        return (Y - X @ A) * held + X @ (A * turning), (free > 0) * u[1] - free * mean

    def apply(u: Pair) -> Pair:
        Y, y = feasible(u)
        dG, dg = linear(Y, y)
        return feasible((dG.conj() - Y @ multipliers, dg))

    return _lowest(
        apply, feasible, feasible, (X, f), abs(multipliers).max() + abs(result.levels).max()
    )


def _lowest(
    apply: Map, feasible: Map, precondition: Map, like: Pair, scale: Array
) -> tuple[Array, Array]:
    """Find the lowest eigenvalue within the range of `feasible`, and whether it converged."""
    flat, unravel = ravel_pytree(_as_real(like))

    def on_column(function: Map, column: Array) -> Array:
        first, second = (p[0] + 1j * p[1] if p[1:] else p[0] for p in unravel(column[:, 0]))
        return ravel_pytree(_as_real(function((first, second))))[0][:, None]

    def operator(v: Array) -> Array:
        # Rounding leaks into infeasible directions, whose eigenvalue 0 could pass for the lowest.
        return on_column(apply, v) / scale + BARRIER * (v - on_column(feasible, v))

    noise = jax.random.normal(jax.random.key(0), (len(flat), 1), flat.dtype)
    start = on_column(feasible, noise)
    movable = jnp.linalg.norm(start) > LEAST_FREEDOM
    start = jnp.where(movable, on_column(precondition, start), noise)
    # The levels alone may all be zero.
    scale = jnp.maximum(
        scale, jnp.linalg.norm(on_column(apply, noise)) / jnp.linalg.norm(noise) * PROBE_SHARE
    )
    scale = jnp.where(scale > 0, scale, 1)
    tolerance = max(ACCURACY, SINGLE_ULPS * float(eps(flat)))
    levels, v, _ = lowest_eigenvectors(
        operator,
        lambda R, *_: scale * on_column(lambda u: precondition(feasible(u)), R),
        start,
        MAX_ITERATIONS,
        tolerance,
    )
    converged = jnp.linalg.norm(operator(v) - levels * v) < DRIFT * tolerance
    return jnp.where(movable, scale * levels[0], jnp.inf), converged


def _as_real(u: Pair) -> list[tuple[Array, ...]]:
    """The Hessian is linear over the reals only, so complex parts are split in two."""
    return [(part.real, part.imag) if jnp.iscomplexobj(part) else (part,) for part in u]
