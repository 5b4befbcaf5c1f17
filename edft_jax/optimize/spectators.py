"""Relax the empty orbitals, which have no gradient, so that a level below μ cannot hide.

They hold no charge, so H stays put while they move: an evaluation with other vectors in their
columns returns H times those vectors. That is all that LOBPCG needs (Knyazev, SIAM J. Sci.
Comput. 23, 517).
"""

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.geodesic import polish
from edft_jax.geometry.stiefel import complement, diagonal_matrix, hermitian_part, overlap
from edft_jax.point import EMPTY_ACCURACY, FLOOR, NEARLY_EMPTY, Point
from edft_jax.problem import Problem
from edft_jax.pytree import pytree

MAX_PROBES = 30


@pytree
class Relaxation:
    """Each array of vectors is stacked on H times it, and is zero outside the spectators."""

    orbitals: Array
    momentum: Array
    probe: Array  # The vectors whose product with H has been asked for.
    probes: Array


def weightless(point: Point, below: float) -> Array:
    """Mark the orbitals that hold less than `below`, unless the energy feels them even so."""
    pull = (point.occupations + FLOOR) * jnp.sqrt(_squares(point.R) + _squares(point.h))
    return (point.occupations < below) & (pull <= below**0.5 * pull.max())


def holding_back(problem: Problem, point: Point) -> Array:
    """Tell whether the spectators account for most of the residual."""
    empty = weightless(point, NEARLY_EMPTY)
    couplings = point.h * (empty[..., None] & ~jnp.eye(empty.shape[-1], dtype=bool))
    errors = jnp.sqrt(_squares(point.R) + _squares(couplings))
    doubt = empty * jnp.maximum(errors - _allowed_error(point, point.levels), 0)
    mean_square = jnp.sum(problem.weights[..., None] * doubt**2) / problem.weights.sum()
    return mean_square > point.residual**2 / 2


def idle(X: Array) -> Relaxation:
    """Return a relaxation that is not under way."""
    nothing = jnp.zeros((2, *X.shape), X.dtype)
    return Relaxation(nothing, nothing, nothing[0], jnp.int32(0))


def relax(
    problem: Problem, state: Relaxation, point: Point, probed: Point
) -> tuple[Relaxation, Array, Array]:
    """Take one iteration from `point`. Return the state, the X to evaluate, and whether it is last.

    `probed` is the evaluation of the X last returned. The first iteration has no probe.
    """
    empty = weightless(point, NEARLY_EMPTY)
    columns = empty[..., None, :]
    others = point.orbitals * ~columns
    started = state.probes > 0
    old = jnp.where(started, state.orbitals, _with_products(point) * columns)
    used = started & jnp.isfinite(probed.free_energy) & (_squares(state.probe) > 0)
    search = _with_products(probed) * used[..., None, :]
    new, momentum, levels = _lowest_states(point, old, search, state.momentum * started, empty)

    R = complement(others, new[1]) - new[0] * levels[..., None, :]
    # Well inside what is allowed, so that the next steps of the others do not undo it.
    allowed = jnp.maximum(_allowed_error(point, levels), point.residual / 100) / 3
    done = (empty * _squares(R) <= allowed**2).all() | (state.probes >= MAX_PROBES)
    X = polish(others + complement(others, new[0]))
    probe = _unit(problem.preconditioner.orbitals(R, X, levels) * columns)
    probe = complement(X, probe)
    # What is left of a vector inside the span of X is rounding, and points anywhere.
    probe = _unit(probe) * (_squares(probe) > 1e3 * jnp.finfo(X.dtype).eps)[..., None, :]
    X = jnp.where(~done & (_squares(probe) > 0)[..., None, :], probe, X)
    return Relaxation(new, momentum, probe, jnp.where(done, 0, state.probes + 1)), X, done


def _lowest_states(
    point: Point, old: Array, search: Array, momentum: Array, empty: Array
) -> tuple[Array, Array, Array]:
    """Rayleigh-Ritz in the span of all three; the fuller spectator gets the lower level."""
    n = empty.shape[-1]
    basis = jnp.concatenate([old, search, momentum], -1)
    sizes, axes = jnp.linalg.eigh(overlap(basis[0], basis[0]))
    independent = sizes > jnp.finfo(sizes.dtype).eps ** 0.4
    axes *= jnp.where(independent, sizes**-0.5, 0)[..., None, :]
    h = hermitian_part(overlap(axes, overlap(basis[0], basis[1]) @ axes))
    ceiling = 2 * jnp.linalg.norm(h, axis=(-2, -1))[..., None] + point.width
    levels, vectors = jnp.linalg.eigh(h + diagonal_matrix(ceiling * ~independent))

    rank = jnp.argsort(jnp.lexsort((point.levels, -point.occupations, ~empty)))
    mixing = jnp.take_along_axis(axes @ vectors, rank[..., None, :], -1) * empty[..., None, :]
    levels = jnp.where(empty, jnp.take_along_axis(levels, rank, -1), point.levels)
    moved = basis[..., n:] @ mixing[..., n:, :]
    return basis @ mixing, moved * _inverse_lengths(moved[0]), levels


def _allowed_error(point: Point, levels: Array) -> Array:
    return EMPTY_ACCURACY * jnp.maximum(levels - point.fermi_level, 0)


def _with_products(point: Point) -> Array:
    return jnp.stack([point.orbitals, point.orbitals @ point.h + point.R])


def _squares(Z: Array) -> Array:
    return jnp.sum((Z.conj() * Z).real, -2)


def _inverse_lengths(Z: Array) -> Array:
    squares = _squares(Z)
    return jnp.where(squares > 0, squares**-0.5, 0)[..., None, :]


def _unit(Z: Array) -> Array:
    return Z * _inverse_lengths(Z)
