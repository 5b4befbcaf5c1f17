"""Empty-band refinement, and its mirror image for full bands: levels that a gradient cannot see.

The density does not depend on empty orbitals, so H stays fixed while they move. An evaluation with
other vectors in their columns then returns H times those vectors, which is all that LOBPCG needs
(Knyazev, SIAM J. Sci. Comput. 23, 517).
"""

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.occupations import shared_axes
from edft_jax.geometry.stiefel import (
    complement,
    dagger,
    diagonal_matrix,
    eigh,
    overlap,
    reorthonormalise,
    squared_lengths,
)
from edft_jax.problem.occupations.entropy import slope
from edft_jax.problem.point import NEARLY_EMPTY, OCCUPATION_FLOOR, Point
from edft_jax.problem.problem import Problem, preconditioned
from edft_jax.sharding.axes import ByBand, Orbitals
from edft_jax.support.pytree import pytree
from edft_jax.support.rounding import FACTORISATION_ULPS, eps

# LOBPCG iterations in one refinement.
MAX_PROBES = 30
# Residuals to reach, as shares of the solve's present one: in the gradient of a band that holds
# some charge, and at the least in any band.
GRADIENT_SHARE, LEAST_SHARE = 0.1, 0.01
# Bands are refined this many times further, so that the next steps of the others do not undo it.
MARGIN = 3
# A combination of search vectors with a squared length below eps to this power is dependent.
DEPENDENT = 0.4


@pytree
class Refinement:
    """Each array of vectors is stacked on H times it, and is zero outside the empty bands."""

    orbitals: Orbitals
    momentum: Orbitals
    asked: ByBand  # The columns whose product with H has been asked for.
    probes: Array


def nearly_empty(point: Point, below: Array | float) -> Array:
    """Mark the orbitals that hold less than `below`, unless their gradient is large even so."""
    gradient = (point.occupations + OCCUPATION_FLOOR) * jnp.sqrt(
        squared_lengths(point.R) + squared_lengths(point.h)
    )
    return (point.occupations < below) & (gradient <= below**0.5 * gradient.max())


def dominate_residual(problem: Problem, point: Point, empty: Array) -> Array:
    """Tell whether the `empty` orbitals account for most of the residual."""
    f = point.occupations
    couplings = point.h * (empty[..., None] & ~jnp.eye(f.shape[-1], dtype=bool))
    errors = jnp.sqrt(squared_lengths(point.R) + squared_lengths(couplings))
    excess = jnp.where(f < NEARLY_EMPTY, errors - _allowed_error(problem, point, point.levels), 0)
    shares = empty * jnp.maximum(excess, 2 * f * errors) ** 2
    return (
        jnp.sum(problem.weights[..., None] * shares) > problem.weights.sum() * point.residual**2 / 2
    )


def no_refinement(X: Array) -> Refinement:
    """Return a refinement that is not under way."""
    nothing = jnp.zeros((2, *X.shape), X.dtype)
    return Refinement(nothing, nothing, squared_lengths(nothing[0]) > 0, jnp.int32(0))


def refine(
    problem: Problem, state: Refinement, point: Point, probed: Point, empty: Array
) -> tuple[Refinement, Array, Array]:
    """Take one iteration from `point`. Return the state, the X to evaluate, and whether it is last.

    `probed` is the evaluation of the X last returned. The first iteration has no probe.
    """
    f, columns, started = point.occupations, empty[..., None, :], state.probes > 0
    others = point.orbitals * ~columns
    old = jnp.where(started, state.orbitals, _with_products(point) * columns)
    answered = started & jnp.isfinite(probed.free_energy) & state.asked
    search = _with_products(probed) * answered[..., None, :]
    new, momentum, levels = _lowest_states(point, old, search, state.momentum * started, empty)

    R = complement(others, new[1]) - new[0] * levels[..., None, :]
    allowed = jnp.where(
        f < NEARLY_EMPTY,
        _allowed_error(problem, point, levels),
        GRADIENT_SHARE * point.residual / f,
    )
    allowed = jnp.maximum(allowed, LEAST_SHARE * point.residual) / MARGIN
    done = (empty * squared_lengths(R) <= allowed**2).all() | (state.probes >= MAX_PROBES)

    X = reorthonormalise(others + complement(others, new[0]))
    probe = preconditioned(problem, R, X, levels) * columns
    probe = complement(X, probe * _inverse_lengths(probe))
    # What is left of a vector inside the span of X is rounding, and points anywhere.
    asked = ~done & (squared_lengths(probe) > FACTORISATION_ULPS * eps(X))
    X = jnp.where(asked[..., None, :], probe * _inverse_lengths(probe), X)
    return Refinement(new, momentum, asked, jnp.where(done, 0, state.probes + 1)), X, done


def diagonalise_full(problem: Problem, point: Point) -> tuple[Array, Array]:
    """Return the rotation that diagonalises h among full orbitals, and whether it is needed.

    It leaves A as it is, but a level above μ may be mixed into orbitals that all lie below.
    """
    f, axes = point.occupations, shared_axes(problem)
    full = f > 1 - NEARLY_EMPTY
    levels, vectors = _eigenstates(
        point, point.h * full[..., None] * full[..., None, :], full, full
    )
    entropic = problem.temperature * slope(problem.entropy, f)
    diagonal, eigenvalues = point.levels - entropic, levels - entropic
    threshold = jnp.maximum(
        diagonal.max(axes, where=full, initial=-jnp.inf),
        diagonal.min(axes, where=~full, initial=jnp.inf),
    )
    needed = (
        eigenvalues.max(axes, where=full, initial=-jnp.inf) > threshold + point.residual
    ).any()
    return vectors + diagonal_matrix((~full).astype(f.dtype)), needed


def _lowest_states(
    point: Point, old: Array, search: Array, momentum: Array, empty: Array
) -> tuple[Array, Array, Array]:
    """Rayleigh-Ritz in the span of all three. Return the states, their moves and their levels."""
    n = empty.shape[-1]
    basis = jnp.concatenate([old, search, momentum], -1)
    sizes, axes = eigh(overlap(basis[0], basis[0]))
    independent = sizes > eps(sizes) ** DEPENDENT
    axes *= jnp.where(independent, sizes**-0.5, 0)[..., None, :]
    # A little charge in a probe disturbs H, so the couplings come from H times the old states.
    h = jnp.tril(overlap(basis[0], basis[1]))
    h += dagger(jnp.tril(h, -1))
    levels, vectors = _eigenstates(point, overlap(axes, h @ axes), independent, empty)
    mixing = axes @ vectors
    moved = basis[..., n:] @ mixing[..., n:, :]
    return basis @ mixing, moved * _inverse_lengths(moved[0]), levels


def _eigenstates(point: Point, h: Array, in_use: Array, chosen: Array) -> tuple[Array, Array]:
    """Give the chosen bands the lowest states of h, fullest first. Unused rows of h are zero."""
    ceiling = 2 * jnp.linalg.norm(h, axis=(-2, -1))[..., None] + point.width
    levels, vectors = eigh(h + diagonal_matrix(ceiling * ~in_use))
    rank = jnp.argsort(jnp.lexsort((point.levels, -point.occupations, ~chosen)))
    return (
        jnp.where(chosen, jnp.take_along_axis(levels, rank, -1), point.levels),
        jnp.take_along_axis(vectors, rank[..., None, :], -1) * chosen[..., None, :],
    )


def _allowed_error(problem: Problem, point: Point, levels: Array) -> Array:
    return problem.preconditioner.empty_accuracy() * jnp.maximum(levels - point.fermi_level, 0)


def _with_products(point: Point) -> Array:
    return jnp.stack([point.orbitals, point.orbitals @ point.h + point.R])


def _inverse_lengths(Z: Array) -> Array:
    squares = squared_lengths(Z)
    return jnp.where(squares > 0, squares**-0.5, 0)[..., None, :]
