"""The Hessian of the free energy in the density matrix P = X F X†, by Hessian-vector products.

A change of P is a pair (Z, dF): the orbitals' move out of their span, and a Hermitian change of
the occupation matrix within it. These coordinates have no gauge, and stay regular where levels
are degenerate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.occupations import count
from edft_jax.geometry.stiefel import (
    complement,
    diagonal,
    hermitian_part,
    overlap,
    with_diagonal,
)
from edft_jax.problem.curvature.screening import dielectric
from edft_jax.problem.occupations.entropy import slope_and_curvature
from edft_jax.problem.occupations.spectral import at_fixed_count
from edft_jax.problem.occupations.state import Occupations, as_solved
from edft_jax.problem.point import differentiate, level_spread, level_width
from edft_jax.problem.problem import Problem, preconditioned, tabulated
from edft_jax.result import Result
from edft_jax.support.rounding import eps

Pair = tuple[Array, Array]

# Two occupations this close, relative to f(1 − f), take the entropy's curvature for its secant.
CLOSE_OCCUPATIONS = 1e-4
# Above this f(1 − f), an occupation fixes its level more exactly than the solve does.
FRACTIONAL = 1e-3
# Below eps to this power, f(1 − f) is too coarsely rounded to give the entropy's secant.
LEAST_ROOM = 0.6
# Energies at probe points far from the minimum count as equal to eps to this power.
INVARIANCE = 0.6
# One probe scales the orbitals by this; any factor not near 1 would do.
STRETCH = 1.25


@dataclass(frozen=True)
class Hessian:
    """The second derivative at one point, in variables u scaled to suit the task.

    Z = u₀ / √(2 weight |f|) in the columns that move, and dF = √(mobility / weight) ∘ u₁.
    """

    problem: Problem
    X: Array
    R: Array  # HX − X diag(levels), which only the nearly empty orbitals still have.
    f: Array
    filling: Occupations  # What the solver varied to get f.
    levels: Array
    width: Array
    stiffness: Array  # The curvature along dFᵢⱼ while H is held fixed; infinite if f forbids it.
    mobility: Array  # The squared scale of each entry of dF.
    moving: Array  # Which orbitals hold enough charge to count.
    modes: Array | None  # The matrices of the stiff ones.
    apply_response: Callable[[Array, Array], Array]  # (Z, dF) ↦ HZ + dH X
    damping: Array | float = 0.0  # Curvature added to each orbital's move out of the span.

    def project(self, u: Pair) -> Pair:
        """Keep the part of u that is a change of P at a fixed electron count, if it is fixed."""
        scale = self._matrix_scale
        free = hermitian_part(u[1]) * inverse_or_zero(scale)
        if self.problem.reservoir is None:
            free = at_fixed_count(self.problem, self.mobility, free)
        return complement(self.X, u[0]) * self.moving[..., None, :], scale * free

    def unscale(self, u: Pair) -> Pair:
        """Return (Z, dF) for a projected u."""
        weights = self.problem.weights[..., None, None]
        return u[0] * inverse_or_zero(self._column_scale), u[1] * self._matrix_scale / weights

    def gradient(self, outside: Array, inside: Array) -> Pair:
        """Scale and project a change of the residuals HX − Xh and h."""
        scale = jnp.sign(self.f)[..., None, :] * self._column_scale
        return self.project((outside * scale, inside * self._matrix_scale))

    def __call__(self, u: Pair) -> Pair:
        """Apply the Hessian, which is symmetric in Re Σ a* b."""
        Z, dF = self.unscale(self.project(u))
        W = self.apply_response(Z, dF)
        own = jnp.where(self.mobility > 0, self.stiffness, 0) * dF
        outside = W - Z * (self.levels - self.damping)[..., None, :]
        # A less occupied orbital is not quite an eigenvector, so its residual adds a term.
        emptier, across = differences(abs(self.f)) > 0, overlap(self.R, Z)
        extra = self.R @ (emptier * dF * inverse_or_zero(self.f * self.moving)[..., None, :])
        # X†W holds R†Z in both triangles, where only the less occupied one's is wanted.
        inside = overlap(self.X, W) - across + own + 2 * emptier * (across + overlap(self.X, extra))
        return self.gradient(outside + extra, inside)

    def precondition(self, u: Pair) -> Pair:
        """Approximate the inverse of the Hessian on a projected u."""
        K = self.problem.preconditioner
        outside = preconditioned(self.problem, u[0], self.X, self.levels)
        if not K.is_calibrated:
            gain = jnp.linalg.norm(K.orbitals(self.X, self.X, self.levels), axis=-2).mean()
            outside /= level_spread(self.width) * gain
        D = damped_response(self.stiffness, self.width)
        ratio = jnp.sqrt(D * inverse_or_zero(self.mobility))
        whole = u[1] * inverse_or_zero(self._matrix_scale)
        r = at_fixed_count(self.problem, D, whole)
        shift = whole - r
        if self.modes is not None:
            r = dielectric(self.problem, self.modes, D).screen(self.problem, r)[0]
        if (reservoir := self.problem.reservoir) is not None:
            r += shift / (1 + count(self.problem, diagonal(D)).sum() / reservoir.capacitance)
        return self.project((outside, ratio**2 * self._matrix_scale * r))

    @property
    def _column_scale(self) -> Array:
        return jnp.sqrt(2 * self.problem.weights[..., None] * abs(self.f) * self.moving)[
            ..., None, :
        ]

    @property
    def _matrix_scale(self) -> Array:
        return jnp.sqrt(self.problem.weights[..., None, None] * self.mobility)


def hessian_at(
    problem: Problem,
    result: Result,
    least_charge: float,
    mobility: Callable[[Array, Array], Array],
) -> Hessian:
    """Linearise about a result. `mobility(stiffness, width)` chooses the scaling of dF."""
    problem = tabulated(problem)
    X, f, levels = result.orbitals, result.occupations, result.levels
    filling = filling_of(problem, result)
    HX, linear = jax.linearize(lambda X, f: differentiate(problem, X, f)[1], X, f)

    def apply_response(Z: Array, dF: Array) -> Array:
        A = with_diagonal(mixing(dF, f), jnp.zeros_like(f))
        return linear(Z + X @ A, jnp.linalg.diagonal(dF).real) - HX @ A

    R = HX - X * levels[..., None, :]
    errors = jnp.linalg.norm(R, axis=-2) ** 2
    width = level_width(problem, f, levels, errors)
    stiffness = _stiffness(problem, filling, levels)
    scaling = mobility(stiffness, width)
    modes = problem.preconditioner.stiff_modes()
    matrices = None if modes is None else modes.matrices(lax.stop_gradient(X))
    curvatures = width, stiffness, scaling, abs(f) > least_charge, matrices, apply_response
    return Hessian(problem, X, R, f, filling, levels, *curvatures)


def mixing(dF: Array, f: Array) -> Array:
    """Return an A for which the move XA changes the occupation matrix by dF.

    It is no rotation, which would be infinite between orbitals that are equally occupied.
    """
    f = f[..., None, :]
    return dF * jnp.sign(f) * inverse_or_zero(abs(f) + abs(f.mT))


def filling_of(problem: Problem, result: Result) -> Occupations:
    arrays = problem.temperature, result.occupations, result.levels, result.fermi_level
    return as_solved(problem.entropy, *arrays)


def splitting_of(filling: Occupations, gap: float) -> Array:
    """Return what `split_occupations` adds to the true occupations."""
    return filling.at(split_occupations(filling.f, gap)).true - filling.true


def damped_response(stiffness: Array, width: Array) -> Array:
    """Return the default method's divided differences D."""
    return 1 / (abs(stiffness) + width)


def _stiffness(problem: Problem, filling: Occupations, levels: Array) -> Array:
    """Return −(εᵢ − εⱼ)/(fᵢ − fⱼ), through the entropy where that would be noise over noise."""
    f, held, held_by_f = filling.f, filling.true, filling.slope
    T, df, room = problem.temperature, differences(held), f * (1 - f)
    first, second = slope_and_curvature(problem.entropy, f)
    least_room = jnp.minimum(room[..., :, None], room[..., None, :])
    close = abs(differences(f)) <= CLOSE_OCCUPATIONS * least_room
    curvature = (second[..., :, None] + second[..., None, :]) / (
        held_by_f[..., :, None] + held_by_f[..., None, :]
    )
    by_entropy = -T * jnp.where(close, curvature, differences(first) * inverse_or_zero(df))
    # Two orbitals that are full, or empty, but for rounding have nothing to exchange.
    are_level = abs(differences(levels)) <= T
    are_alike = (df == 0) | are_level & (abs(df) < FRACTIONAL)
    by_levels = jnp.where(are_alike, jnp.inf, -differences(levels) * inverse_or_zero(df))
    are_fractional = (least_room > FRACTIONAL) | (least_room > eps(f) ** LEAST_ROOM) & are_level
    return jnp.where(are_fractional, by_entropy, by_levels)


def depends_on_density_matrix_alone(problem: Problem, result: Result) -> Array:
    """Probe whether the energy is a function of X diag(f) X†, as these coordinates need."""
    if problem.traits.density_matrix_only:
        return jnp.array(True)
    X, f = result.orbitals, result.occupations
    mixing = jnp.linalg.qr(jax.random.normal(jax.random.key(0), X.shape[-1:] * 2, X.dtype))[0]
    even = jnp.full_like(f, 0.5)
    # Neither mixing equally occupied orbitals nor moving charge into their lengths may matter.
    alike = [(X, even), (X @ mixing, even), (STRETCH * X, even / STRETCH**2)]
    unlike = (X, jax.random.uniform(jax.random.key(1), f.shape, f.dtype))
    points = jax.tree.map(lambda *parts: jnp.stack(parts), *alike, unlike)
    energies = lax.map(lambda point: problem.energy(*point), points)
    size = abs(energies).max() + abs(result.levels).max()
    return jnp.ptp(energies[:-1]) <= eps(f) ** INVARIANCE * size


def split_occupations(f: Array, gap: float) -> Array:
    """Lower each fractional occupation until it lies gap · f(1 − f) below the next higher."""
    order = jnp.argsort(-f)
    falling = jnp.take_along_axis(f, order, -1)
    steps = gap * falling * (1 - falling)
    slack = falling - (lax.cumsum(steps, f.ndim - 1, reverse=True) - steps)
    lowering = slack - lax.cummin(slack, f.ndim - 1)
    return f - jnp.take_along_axis(lowering, jnp.argsort(order), -1)


def differences(values: Array) -> Array:
    """Return the matrix of vⱼ − vᵢ."""
    return values[..., None, :] - values[..., :, None]


def inverse_or_zero(values: Array) -> Array:
    """Return 1 / values, and 0 for 0."""
    return jnp.where(values == 0, 0, 1 / jnp.where(values == 0, 1, values))
