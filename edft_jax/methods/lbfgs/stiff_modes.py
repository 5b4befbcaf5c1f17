"""Keep every step self-consistent in a system's stiff modes, such as a long cell's density waves.

The step in η is taken before screening. η then also gains the potential of the charge that the step
moves into those modes, found with the exact occupations. That is a small convex problem, and needs
no evaluation. In these variables the stiffness is gone, also far from the minimum.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.stiefel import (
    dagger,
    diagonal,
    diagonal_matrix,
    eigh,
    hermitian_part,
    inner,
    squared_lengths,
)
from edft_jax.problem.curvature import screening
from edft_jax.problem.curvature.preconditioner import StiffModes
from edft_jax.problem.curvature.screening import Dielectric, Response
from edft_jax.problem.occupations.spectral import divided_differences
from edft_jax.problem.occupations.state import Occupations, SmearedOccupations
from edft_jax.problem.point import Point
from edft_jax.problem.problem import Problem
from edft_jax.support.pytree import pytree, select
from edft_jax.support.rounding import FACTORISATION_ULPS, eps, half_precision, single_precision

# Across a gap of this many widths the occupations screen next to nothing, so the work is skipped.
# In a long cell even that little matters.
SCREENING_GAP, LONG_CELL_GAP = 0.5, 5
# The charges may miss consistency by an energy of this share of the step's slope.
ACCURACY = 0.01
MOST_ITERATIONS = 50
# Once an orbital turns by more than this, the charge that it moves is not linear in the step.
LINEAR_TURN = 3e-3
# Outside a long cell, the matrices are made anew only once the orbitals have moved by this much.
STALE_TURN = 0.03
# A step in η of this many widths is nearly all screened, and in a way that the next one is not.
FAR_WIDTHS = 5
# A Newton step is shortened if it overshoots by this share of its slope.
OVERSHOOT = 0.5
# A smearing's true occupations fall in places. They are followed while 1 + Π stays above this.
LEAST_DIELECTRIC = 0.5


@pytree
class Screening:
    """The stiff modes at an iterate."""

    dielectric: Dielectric
    is_active: Array
    turn: Array  # By how much the full orbitals have moved since the modes' matrices were made.
    follows_smearing: Array  # Whether the charges are a smearing's true ones, or its proxy's.


def no_screening(problem: Problem, X: Array, f: Array) -> Screening | None:
    """Stand in for that of a start that has not been evaluated."""
    if (modes := problem.preconditioner.stiff_modes()) is None:
        return None
    D, square = diagonal_matrix(0 * f), jnp.zeros((len(modes),) * 2, f.dtype)
    M = jnp.zeros((len(modes), *D.shape), single_precision(X.dtype))
    dielectric = Dielectric(M, D, Response(D, 0 * f), square, square)
    return Screening(dielectric, jnp.array(False), jnp.zeros((), f.dtype), jnp.array(False))


def screening_at(
    problem: Problem,
    modes: StiffModes,
    point: Point,
    D: Array,
    last: Screening,
    dX: Array,
    V: Array,
) -> Screening:
    """Return that at a point whose orbitals are the last ones, moved by dX and rotated by V."""
    gap = LONG_CELL_GAP if modes.follow_orbitals else SCREENING_GAP
    is_active = D.max() * point.width * (1 + gap) > 1
    is_active |= (point.occupations * (1 - point.occupations)).max() > half_precision(D)
    turn, is_near = last.turn, jnp.array(False)
    if modes.follow_orbitals:
        M = _only_if(is_active, modes.matrices, point.orbitals)
    else:
        turn += jnp.sqrt(jnp.max(point.occupations * squared_lengths(dX)))
        is_near, V = (
            is_active & last.is_active & (turn < STALE_TURN),
            V.astype(last.dielectric.M.dtype),
        )
        anew = partial(_only_if, is_active, modes.matrices, point.orbitals)
        M = lax.cond(is_near, lambda: dagger(V) @ last.dielectric.M @ V, anew)
    turn = jnp.where(is_near, turn, 0)
    plain = screening.dielectric(problem, M, D)
    if not isinstance(point.filling, SmearedOccupations):
        return Screening(plain, is_active, turn, jnp.array(False))
    true = screening.dielectric(problem, M, D, _response(point.filling, D))
    is_stable = jnp.linalg.eigvalsh(hermitian_part(true.matrix))[0] > LEAST_DIELECTRIC
    return Screening(select(is_stable, true, plain), is_active, turn, is_stable)


def screened_residual(modes: StiffModes, at: Screening, point: Point, u: Array) -> Array:
    """Return R without the part of the potential that the occupations are about to screen."""

    def outside(X: Array) -> Array:
        X = X.astype(at.dielectric.M.dtype)
        return modes.apply(u, X) - X @ screening.potential(u, at.dielectric.M, X)

    if not modes.follow_orbitals:
        return point.R
    return point.R - _only_if(at.is_active, outside, point.orbitals)


def screened_gradient(problem: Problem, at: Screening, r: Array) -> Array:
    """Return the gradient by the unscreened η, for a residual r in η's eigenbasis."""

    def gain(r: Array) -> Array:
        change, u = at.dielectric.screen(problem, r)
        return (
            inner(change, problem.weights[..., None, None] * at.dielectric.D * change) + u @ u
        ) / 2

    return -hermitian_part(jax.grad(gain)(r).conj())


class Move(NamedTuple):
    """A step before screening, in η's eigenbasis. The orbitals become (X + dX) Z."""

    e: Array
    change: Array  # Of η.
    dX: Array
    Z: Array


class _Newton(NamedTuple):
    """The search for the modes' potentials c, with the η that was tried last."""

    c: Array
    direction: Array
    slope: Array  # Of the dual function along the direction, at c.
    length: Array
    iterations: Array
    is_done: Array
    e: Array
    V: Array
    filling: Occupations


def relax(
    problem: Problem,
    modes: StiffModes,
    at: Screening,
    point: Point,
    move: Move,
    slope: Array,
    filling: Occupations,
) -> tuple[Array, Array, Occupations]:
    """Return e, η's eigenvectors and f after a move.

    This solves c = δρ(η + Σ cₐ Mₐ), which maximises a concave dual function, by Newton's method.
    """
    (e, change, dX, Z), M = move, at.dielectric.M

    def charged(f: Array) -> Occupations:
        if not isinstance(own := point.filling.at(f), SmearedOccupations):
            return own
        return own.smeared_only_if(at.follows_smearing)

    old_f = charged(point.occupations).true
    by_orbitals = jnp.zeros(len(modes), e.dtype)
    if modes.follow_orbitals:
        M, by_orbitals = _after_orbital_step(problem, modes, at, point.orbitals, old_f, dX, Z)
    # The occupations jump where a smearing changes its rule, and that is no charge to screen.
    is_wanted = at.is_active & filling.has_rule_of(point.filling)
    enough = ACCURACY * abs(slope) + (FACTORISATION_ULPS * eps(e) * abs(M).max()) ** 2

    def newton_direction(mismatch: Array, e: Array, V: Array, f: Array) -> Array:
        D, V = divided_differences(problem, e, f, point.width), V.astype(M.dtype)
        response = _rising_response(charged(f), D) if filling.is_proxy else None
        return screening.dielectric(problem, dagger(V) @ M @ V, D, response).inverse @ mismatch

    def iterate(last: _Newton) -> _Newton:
        c = last.c + last.length * last.direction
        levels, V = eigh(diagonal_matrix(e) + change + screening.potential(c, M, change))
        new, levels = filling.refilled(problem, levels, point.width, point.fermi_level)
        F = V * charged(new.f).true[..., None, :] @ dagger(V)
        mismatch = by_orbitals + screening.charges(problem, M, F - diagonal_matrix(old_f)) - c
        is_done = ~(is_wanted & (mismatch @ mismatch > enough))
        is_done |= last.iterations >= MOST_ITERATIONS
        start, end = last.slope, mismatch @ last.direction
        is_kept = is_done | (end > -OVERSHOOT * start)
        direction = _only_if(is_kept & ~is_done, newton_direction, mismatch, levels, V, new.f)
        onward = c, direction, mismatch @ direction, jnp.ones_like(slope)
        shorter = last.length * jnp.clip(start / (start - end), 0.1, 0.5)
        back = last.c, last.direction, last.slope, shorter
        return _Newton(*select(is_kept, onward, back), last.iterations + 1, is_done, levels, V, new)

    # Near the minimum the first-order answer is already good enough.
    first = at.dielectric.inverse @ by_orbitals - at.dielectric.screen(problem, change)[1]
    state = _Newton(
        c=0 * first,
        direction=first,
        slope=jnp.full_like(slope, jnp.inf),
        length=jnp.ones_like(slope),
        iterations=jnp.int32(0),
        is_done=jnp.array(False),
        e=e,
        V=jnp.zeros_like(change),
        filling=filling,
    )
    state = lax.while_loop(lambda state: ~state.is_done, iterate, state)
    return state.e, state.V, state.filling


def _after_orbital_step(
    problem: Problem, modes: StiffModes, at: Screening, X: Array, f: Array, dX: Array, Z: Array
) -> tuple[Array, Array]:
    """Return the modes' matrices at (X + dX) Z, and the charge that it moves at a fixed f."""
    M = at.dielectric.M

    def exactly() -> tuple[Array, Array]:
        moved = modes.matrices((X + dX).astype(M.dtype) @ Z.astype(M.dtype))
        return moved, screening.charges(problem, moved - M, diagonal_matrix(f))

    def to_first_order() -> tuple[Array, Array]:
        held = (2 * problem.weights[..., None] * f)[..., None, :]
        return M, _only_if(at.is_active, modes.charges, X, (held * dX).astype(dX.dtype))

    is_long = jnp.max(f * squared_lengths(dX)) > LINEAR_TURN**2
    return lax.cond(at.is_active & is_long, exactly, to_first_order)


def is_far(problem: Problem, change: Array, width: Array) -> Array | bool:
    """Tell whether a step in η is too long to teach anything of the curvature near the minimum."""
    modes = problem.preconditioner.stiff_modes()
    return modes is not None and modes.follow_orbitals and abs(change).max() > FAR_WIDTHS * width


def _response(filling: SmearedOccupations, D: Array) -> Response:
    """Return that of a smearing's true occupations, whose count a shift with no width restores."""
    shares = jnp.where(filling.gapless, filling.slope * filling.f * (1 - filling.f), diagonal(D))
    return Response(D * _chords(filling), shares)


def _rising_response(filling: Occupations, D: Array) -> Response:
    """Leave out the places where the true occupations fall as f rises."""
    rising = D * _chords(filling).clip(0)
    return Response(rising, diagonal(rising))


def _chords(filling: Occupations) -> Array:
    """Return the divided differences of the true occupations by f."""
    f, true, slope = filling.f, filling.true, filling.slope
    df = f[..., :, None] - f[..., None, :]
    is_close = abs(df) < half_precision(f)
    chord = (true[..., :, None] - true[..., None, :]) / jnp.where(is_close, 1, df)
    return jnp.where(is_close, (slope[..., :, None] + slope[..., None, :]) / 2, chord)


def _only_if(condition: Array, function: Callable[..., Array], *arguments: Array) -> Array:
    """Return the function's value, or else zeros without its work."""
    function = jax.jit(function)  # So that it is traced once.
    like = function.eval_shape(*arguments)
    return lax.cond(condition, function, lambda *_: jnp.zeros(like.shape, like.dtype), *arguments)
