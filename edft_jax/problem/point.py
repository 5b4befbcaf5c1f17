"""One evaluation of the free energy: the one `value_and_grad`, and all that follows from it."""

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.occupations import wanted_count
from edft_jax.geometry.stiefel import dagger, diagonal, overlap, scaled_columns, squared_lengths
from edft_jax.problem.occupations.entropy import slope
from edft_jax.problem.occupations.filling import implied_fermi_level, occupation_residuals
from edft_jax.problem.occupations.state import Occupations
from edft_jax.problem.problem import Problem, with_reservoir
from edft_jax.sharding.axes import ByBand, Matrices, Orbitals
from edft_jax.support import shapes
from edft_jax.support.pytree import pytree, replace
from edft_jax.support.rounding import FEW_ULPS, SINGLE_EPS, energy_rounding

# ∂E/∂X = 2 weight · HX diag(f). Adding this to f lets HX be recovered for empty orbitals too, and
# changes the energy by less than its rounding.
OCCUPATION_FLOOR = 1e-18
# The same for orbitals rounded to single precision, within whose range the gradient must stay.
ROUGH_FLOOR = 1e-10
# The gradient says too little about an orbital that holds less than this.
NEARLY_EMPTY = 1e-6
# Where a system gives no width, it is this share of the spread of the levels.
WIDTH_SHARE = 0.05
# Levels that are all equal are taken to spread by this share of their size.
LEAST_SPREAD = 1e-3


@pytree
class Point:
    """The free energy and its derivatives at (X, f), with HX = Xh + R and X†R = 0."""

    orbitals: Orbitals
    filling: Occupations
    free_energy: Array
    energy: Array
    entropy: Array
    levels: ByBand  # ∂E/∂f over the block's weight.
    h: Matrices
    R: Orbitals
    width: Array  # The energy that converts a change of f into a change of level.
    fermi_level: Array  # Shaped to broadcast against f.
    residual: Array
    is_rough: Array | None = None  # Whether single precision was used; None if it never is.

    @property
    def occupations(self) -> Array:
        """Those that the solver varies."""
        return self.filling.f


def differentiate(problem: Problem, X: Array, f: Array) -> tuple[Array, Array, Array]:
    """Return the energy, HX and the levels."""
    f = f + (OCCUPATION_FLOOR if X.dtype == problem.dtype else ROUGH_FLOOR)
    energy, (by_X, by_f) = jax.value_and_grad(problem.energy, (0, 1))(X, f)
    weights = problem.weights[..., None]
    # For a real function of complex X, JAX returns the conjugate of the gradient.
    HX = scaled_columns(by_X.conj(), 0.5 / (weights * f))
    return energy.astype(f.dtype), HX, by_f / weights


def evaluate(problem: Problem, X: Array, filling: Occupations) -> Point:
    """Evaluate at a feasible (X, f). If anything is not finite, the free energy is infinite.

    X may have been rounded to single precision, if the energy takes that.
    """
    f = filling.f
    shapes.assert_shape(X, problem.shape)
    shapes.assert_shape(f, (*problem.weights.shape, X.shape[-1]))
    energy, HX, levels = differentiate(problem, X, filling.true)
    # Or XLA would copy the end of the backward pass into each kernel that reads HX.
    HX = jax.lax.optimization_barrier(HX)
    h = overlap(X, HX)
    R, h = HX - X @ h, h.astype(problem.dtype)
    if problem.traits.density_matrix_only:  # The same numbers, without their passes over X.
        levels = diagonal(h).real
    finite = jnp.isfinite(energy + h.sum() + levels.sum())
    R, h, levels = (jnp.where(finite, part, 0) for part in (R, h, levels))
    squared_residuals = squared_lengths(R).astype(f.dtype)
    width = level_width(problem, f, levels, squared_residuals)
    mu = implied_fermi_level(problem, levels - width * (f - 0.5), f, width)
    entropy = filling.entropy(problem).astype(f.dtype)
    free_energy = with_reservoir(problem, energy - problem.temperature * entropy, filling.true)
    free_energy = jnp.where(finite, free_energy, jnp.inf)
    point = Point(X, filling, free_energy, energy, entropy, levels, h, R, width, mu, 0 * mu)
    residual = _residual(problem, point, squared_residuals)
    return replace(point, residual=jnp.where(finite, residual, jnp.inf))


def blank_point(problem: Problem, X: Array, filling: Occupations) -> Point:
    """Stand in for a start that has not been evaluated."""
    f = filling.f
    zero, infinite = jnp.zeros((), f.dtype), jnp.full((), jnp.inf, f.dtype)
    h = jnp.zeros((*f.shape, f.shape[-1]), X.dtype)
    mu = jnp.zeros_like(wanted_count(problem))
    return Point(X, filling, infinite, infinite, zero, 0 * f, h, 0 * X, zero, mu, infinite)


def energy_scale(point: Point) -> Array:
    """Return the size of the levels, which sets the residual's rounding."""
    return abs(point.levels).max() + point.width


def orbital_gradient(problem: Problem, point: Point) -> Array:
    """Return ∇_X A, not yet projected on the tangent space."""
    scale = 2 * problem.weights[..., None] * (point.occupations + OCCUPATION_FLOOR)
    return (point.R + point.orbitals @ point.h) * scale[..., None, :]


def occupation_gradient(problem: Problem, point: Point) -> Array:
    """Return ∇_f A."""
    entropic = problem.temperature * slope(problem.entropy, point.occupations)
    return problem.weights[..., None] * (point.levels - entropic)


def level_width(problem: Problem, f: Array, levels: Array, squared_residuals: Array) -> Array:
    """Take the system's width, or else a share of the spread of the levels."""
    known = problem.preconditioner.width()
    if known is not None:
        return jnp.asarray(known, f.dtype)
    spread = (
        jnp.ptp(levels)
        + jnp.sqrt(jnp.max(squared_residuals * f))
        + LEAST_SPREAD * abs(levels).max()
    )
    return jnp.where(spread > 0, WIDTH_SHARE * spread, 1)


def level_spread(width: Array) -> Array:
    """Return the spread that `level_width` saw, for a problem with no width of its own."""
    return width / WIDTH_SHARE


def free_energy_rounding(problem: Problem, point: Point) -> Array:
    """Return the change of the free energy that rounding could fake or hide."""
    bands = jnp.sum(problem.weights[..., None] * point.occupations * abs(point.levels))
    entropic = abs(problem.temperature * point.entropy)
    size = abs(point.energy) + entropic + bands + point.width
    if point.is_rough is None:
        return energy_rounding(size)
    return jnp.where(point.is_rough, FEW_ULPS * SINGLE_EPS * size, energy_rounding(size))


def _residual(problem: Problem, point: Point, squared_residuals: Array) -> Array:
    """Measure the distance from stationarity, as an energy, assuming nothing of the energy."""
    f = point.occupations
    held = f + OCCUPATION_FLOOR
    hf = point.h * held[..., None, :]
    tangent = 4 * squared_residuals * held**2 + jnp.sum(abs(hf - dagger(hf)) ** 2, -2)
    mu = point.fermi_level if problem.reservoir is None else problem.reservoir.fermi_level
    filling = occupation_residuals(problem, point.levels, f, mu, point.width) ** 2
    squares = tangent + filling + _empty_band_residuals(problem, point, squared_residuals) ** 2
    return jnp.sqrt(jnp.sum(problem.weights * squares.sum(-1)) / problem.weights.sum())


def _empty_band_residuals(problem: Problem, point: Point, squared_residuals: Array) -> Array:
    """Return each empty band's eigenvector residual, less what its height above μ allows.

    Such a band has no gradient, yet until it is converged it may hide a level below μ.
    """
    f = point.occupations
    empty = f < NEARLY_EMPTY
    others = empty[..., :, None] & ~jnp.eye(f.shape[-1], dtype=bool)
    error = jnp.sqrt(squared_residuals + jnp.sum(others * abs(point.h) ** 2, -2))
    height = jnp.maximum(point.levels - point.fermi_level, 0)
    return empty * jnp.maximum(error - problem.preconditioner.empty_accuracy() * height, 0)
