"""Derivatives of a minimum with respect to its problem's arrays. No step is differentiated.

The free energy's follows from stationarity alone. The rest come from one linear solve.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from edft_jax.geometry.occupations import count, shared_axes, wanted_count
from edft_jax.geometry.stiefel import diagonal_matrix, hermitian_part, overlap
from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.occupations.filling import depth_below_mu, fermi_level, implied_fermi_level
from edft_jax.problem.point import differentiate
from edft_jax.problem.problem import Problem, total_entropy, with_reservoir
from edft_jax.programs.program import program
from edft_jax.response import linear_solve
from edft_jax.response.hessian import (
    Hessian,
    depends_on_density_matrix_alone,
    differences,
    filling_of,
    inverse_or_zero,
    splitting_of,
)
from edft_jax.response.orbitals import LARGE_RESPONSE, response_hessian
from edft_jax.result import Result
from edft_jax.status import Status
from edft_jax.support.linear import linear
from edft_jax.support.platform import full_precision
from edft_jax.support.pytree import is_staging, is_traced, replace
from edft_jax.support.rounding import eps

# Returned occupations that are equal are split by eps to this power.
RESULT_SPLITTING = 0.45
# In widths: levels this close to the highest full one give up charge together.
DEGENERATE = 1e-5
# A rotation is found from two levels this many widths apart, if their occupations are this close.
RESOLVED, EQUAL_OCCUPATIONS = 1e-4, 1e-9

RESPONDING = "orbitals", "occupations", "levels", "entropy", "fermi_level"

# One entry for each leaf of a problem: its tangent, or None where it does not vary.
Tangents = list[Array | None]


def differentiable(solve: Callable[..., Result], problem: Problem, *options: Any) -> Result:
    """Return `solve(problem, *options)`, with derivatives attached."""
    result, history = _minimum(solve, problem, options)
    return replace(_with_free_energy(problem, result), history=history)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(solve: Callable[..., Result], problem: Problem, options: Any) -> tuple[Result, Any]:
    """The history is returned separately, or each new length would compile the rest again."""
    result = solve(problem, *options)
    status = result.status if is_traced(result.status) else jax.device_put(np.int32(result.status))
    return replace(result, status=status, history=None), result.history


@partial(_minimum.defjvp, symbolic_zeros=True)
def _minimum_jvp(solve: Callable[..., Result], primals: Any, tangents: Any) -> Any:
    problem, options = primals
    result, history = _minimum(solve, problem, options)
    still, no_history = zero_from_primal((result, history), symbolic_zeros=True)
    varying = _varying(tangents[0])
    if all(tangent is None for tangent in varying):
        return (result, history), (still, no_history)
    if isinstance(problem.energy, SystemEnergy):
        moving = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), tangents[0].energy)
        problem.energy.require_differentiable(moving)
    fixed = lax.stop_gradient((problem, result))
    splitting, valid = _prepare(*fixed)
    if not is_traced(valid) and jax.device_get(fixed[1].status) == Status.CONVERGED and not valid:
        warnings.warn(
            "the energy depends on more than X diag(f) X†, so only the free energy has a "
            "derivative; those of the other results are NaN",
            RuntimeWarning,
            stacklevel=1,
        )
    result = replace(result, occupations=result.occupations + splitting)
    warn = not is_staging()
    moved = linear(
        lambda minimum, varying: _respond(*minimum, varying, warn),
        lambda minimum, varying, y: _respond_in_reverse(*minimum, y, _chosen(varying), warn),
        (*fixed, splitting, valid),
        varying,
        like={name: getattr(result, name) for name in RESPONDING},
    )
    if is_traced(result.entropy):
        # The response is not itself differentiated, so its own derivative must not pass for zero.
        factor = _nan_if_differentiated(result.entropy)
        moved = {name: factor * tangent for name, tangent in moved.items()}
    return (result, history), (replace(still, **moved), no_history)


@program()
def _prepare(problem: Problem, result: Result) -> tuple[Array, Array]:
    """Return a splitting of equal occupations, and whether the response can be trusted.

    Tangents of (X, f) can carry a transfer of charge between two orbitals only if their
    occupations differ. A split of 1e-8 lets ordinary code get the density right at a degeneracy.
    """
    filling = filling_of(problem, result)
    splitting = splitting_of(filling, eps(filling.f) ** RESULT_SPLITTING)
    room = filling.f * (1 - filling.f)
    splitting -= room * count(problem, splitting) * inverse_or_zero(count(problem, room))
    return splitting, result.converged & depends_on_density_matrix_alone(problem, result)


@program(static=("chosen", "warn"), large=LARGE_RESPONSE)
def _respond_in_reverse(
    problem: Problem,
    result: Result,
    splitting: Array,
    valid: Array,
    cotangents: dict[str, Array | None],
    chosen: tuple[int, ...],
    warn: bool,
) -> list[Array]:
    """Transpose `_respond` in one program, for the chosen leaves of the problem."""
    leaves = jax.tree.leaves(problem)
    given = {name: value for name, value in cotangents.items() if value is not None}

    def respond(*tangents: Array) -> dict[str, Array]:
        varying = list(map(dict(zip(chosen, tangents, strict=True)).get, range(len(leaves))))
        moved = _respond(problem, result, splitting, valid, varying, warn)
        return {name: moved[name] for name in given}

    return list(jax.linear_transpose(respond, *(leaves[i] for i in chosen))(given))


@program(static=("warn",), large=LARGE_RESPONSE)
def _respond(
    problem: Problem, result: Result, splitting: Array, valid: Array, varying: Tangents, warn: bool
) -> dict[str, Array]:
    """Return the tangents of `RESPONDING`; NaN unless the response is valid."""
    hessian = response_hessian(problem, result)
    X, f, levels, w = hessian.X, hessian.f, hessian.levels, hessian.width
    filling, proxy = hessian.filling, hessian.filling.f

    def explicit(problem: Problem) -> tuple[Array, Array, Array]:
        missing, cost = wanted_count(problem) - count(problem, f), depth_below_mu(problem, proxy, w)
        if problem.reservoir is not None:
            missing, cost = 0 * missing, cost - problem.reservoir.fermi_level
        return differentiate(problem, X, f)[1], cost, missing

    _, (dHX, d_cost, d_count) = _jvp(explicit, problem, varying)
    df = _occupations_per_electron(hessian) * d_count
    given = diagonal_matrix(df).astype(X.dtype)
    W = dHX + hessian.apply_response(jnp.zeros_like(X), given)
    own = jnp.where(jnp.isfinite(hessian.stiffness), hessian.stiffness, 0) * given
    b = hessian.gradient(-W, -overlap(X, W) - own - diagonal_matrix(d_cost))
    Z, dF = hessian.unscale(linear_solve.solve(hessian, b, result.residual / w, warn))
    dF += given
    dh = hermitian_part(overlap(X, dHX + hessian.apply_response(Z, dF)))
    df, d_levels = jnp.linalg.diagonal(dF).real, jnp.linalg.diagonal(dh).real

    def derived(problem: Problem, f: Array, levels: Array) -> tuple[Array, Array]:
        mu = implied_fermi_level(problem, levels - w * (f - 0.5), f, w)
        return filling.at(f).entropy(problem), fermi_level(problem, f, levels, mu)

    d_proxy = df * inverse_or_zero(filling.slope)
    _, (d_entropy, d_mu) = _jvp(derived, problem, varying, (proxy, levels), (d_proxy, d_levels))
    moved = Z + X @ _rotation(hessian, f + splitting, dF, dh), df, d_levels, d_entropy, d_mu
    factor = jnp.where(valid, 1, jnp.nan)
    return {name: factor * tangent for name, tangent in zip(RESPONDING, moved, strict=True)}


def _occupations_per_electron(hessian: Hessian) -> Array:
    """Return df/dN at a fixed H. Across a gap it is the derivative for taking charge away."""
    problem, f, levels = hessian.problem, hessian.f, hessian.levels
    shares = jnp.linalg.diagonal(hessian.mobility)
    filled = jnp.where(f > 0.5, levels, levels.min() - hessian.width)
    top = filled >= filled.max(shared_axes(problem), keepdims=True) - DEGENERATE * hessian.width
    shares = jnp.where(count(problem, shares) > 0, shares, top)
    return shares / count(problem, shares)


def _rotation(hessian: Hessian, f: Array, dF: Array, dh: Array) -> Array:
    """Return the rotation that keeps F and h diagonal, from whichever resolves it better."""
    df, gaps = differences(f), differences(hessian.levels)
    by_levels = (abs(df) < EQUAL_OCCUPATIONS) & (abs(gaps) > RESOLVED * hessian.width)
    return dh * (by_levels * inverse_or_zero(gaps)) + dF * (~by_levels * inverse_or_zero(df))


@jax.custom_jvp
def _with_free_energy(problem: Problem, result: Result) -> Result:
    return result


@partial(_with_free_energy.defjvp, symbolic_zeros=True)
def _free_energy_jvp(primals: Any, tangents: Any) -> Any:
    """dA = ∂A + μ dN at the minimum. Differentiating this once more meets the response."""
    problem, result = primals
    varying, moved = _varying(tangents[0]), tangents[1]
    if all(tangent is None for tangent in varying):
        return _with_free_energy(problem, result), moved
    dA, S_dT = _envelope(problem, result, varying)
    dE = dA + S_dT + problem.temperature * moved.entropy
    if problem.reservoir is not None:
        work = partial(with_reservoir, free_energy=jnp.zeros_like(dA))
        dE -= _jvp(
            lambda own, f: work(own, f=f),
            problem,
            varying,
            (result.occupations,),
            (moved.occupations,),
        )[1]
    moved = replace(moved, free_energy=dA, energy=dE)
    return _with_free_energy(problem, result), moved


@jax.jit
@full_precision
def _envelope(problem: Problem, result: Result, varying: Tangents) -> tuple[Array, Array]:
    X, f = result.orbitals, result.occupations
    filling = filling_of(*lax.stop_gradient((problem, result)))

    def entropy(problem: Problem) -> Array:
        if not filling.is_proxy:
            return total_entropy(problem, f)
        # This S is no function of f, so its response comes with the result's own.
        explicit = filling.entropy(problem)
        return result.entropy + (explicit - lax.stop_gradient(explicit))

    def lagrangian(problem: Problem) -> tuple[Array, Array]:
        missing = (wanted_count(problem) - count(problem, f)).reshape(problem.electrons.shape)
        value = problem.energy(X, f) - problem.temperature * entropy(problem)
        if problem.reservoir is None:
            value += jnp.sum(result.fermi_level * missing)
        return with_reservoir(problem, value, f).astype(
            f.dtype
        ), problem.temperature * result.entropy

    _, (dA, S_dT) = _jvp(lagrangian, problem, varying)
    return jnp.where(result.converged, 1, jnp.nan) * dA, S_dT


@jax.custom_jvp
def _nan_if_differentiated(x: Array) -> Array:
    return jnp.ones_like(x)


_nan_if_differentiated.defjvp(lambda x, dx: (_nan_if_differentiated(*x), np.nan * dx[0]))


def _varying(tangent: Problem) -> Tangents:
    """List the tangents that matter: the start and the preconditioner move no minimum."""
    ignored = ("start", "preconditioner")
    blanks = {name: jax.tree.map(lambda _: False, getattr(tangent, name)) for name in ignored}
    return [
        None
        if leaf is False or isinstance(leaf, SymbolicZero) or jax.typeof(leaf).dtype == jax.float0
        else leaf
        for leaf in jax.tree.leaves(replace(tangent, **blanks))
    ]


def _chosen(varying: Tangents) -> tuple[int, ...]:
    return tuple(i for i, tangent in enumerate(varying) if tangent is not None)


def _jvp(
    function: Callable[..., Any],
    problem: Problem,
    varying: Tangents,
    more: Any = (),
    d_more: Any = (),
) -> Any:
    """Differentiate `function(problem, *more)` along the problem's varying leaves alone."""
    leaves, structure = jax.tree.flatten(problem)
    chosen = {i: varying[i] for i in _chosen(varying)}

    def of_chosen(values: dict[int, Array], more: Any) -> Any:
        return function(
            jax.tree.unflatten(structure, [values.get(i, x) for i, x in enumerate(leaves)]), *more
        )

    return jax.jvp(of_chosen, ({i: leaves[i] for i in chosen}, more), (chosen, d_more))
