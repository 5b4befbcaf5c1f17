"""The step that all of the paper's methods share: two directions, one trial point, one move.

Pairs hold the orbitals' value, then the occupations': the step lengths are (τ, σ). Gradients are
per unit weight, and the weights are in the inner product. docs/paper-methods.md has the equations.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from edft_jax import checks
from edft_jax.entropy import slope_and_curvature
from edft_jax.geometry.direction import advance, feasible_direction, largest_step
from edft_jax.geometry.geodesic import Geodesic, geodesic, polish, transport
from edft_jax.geometry.occupations import weighted_mean
from edft_jax.geometry.stiefel import inner, project
from edft_jax.optimize.gradient_method import GradientMethod, has_tails, rounding_noise
from edft_jax.optimize.spectators import weightless
from edft_jax.optimize.surface import line_minimum, surface_minimum
from edft_jax.point import Point, occupation_gradient, orbital_gradient
from edft_jax.problem import Problem
from edft_jax.pytree import pytree, replace, select

LINE_GROWTH = 2  # A step is at most this many times the last: the paper's limit on a line.
SURFACE_GROWTH = 10
MAX_TRIALS = 40
# A direction at a smaller cosine with −F than this counts as uphill.
LEAST_COSINE = 1e-3


@pytree
class Tangent:
    """The tangent space of the orbitals that are not dropped, and the gradient F in it."""

    kept: Array
    X: Array
    F: Array
    weights: Array

    def project(self, W: Array) -> Array:
        return project(self.X, W * self.kept)

    def inner(self, A: Array, B: Array) -> Array:
        return inner(self.weights * A, B)

    def descends(self, Y: Array) -> Array:
        lengths = jnp.sqrt(self.inner(Y, Y)) * jnp.sqrt(self.inner(self.F, self.F))
        return -self.inner(Y, self.F) >= LEAST_COSINE * lengths


@pytree
class Search:
    """Two directions from the current point, and the steps to try along them."""

    memory: Any  # What the method keeps between steps to choose Y.
    tangent: Tangent
    path: Geodesic
    Y: Array
    y: Array
    slopes: Array
    steps: Array
    longest: Array
    previous: Array  # The last steps, before the bounds on f cut them short.
    trials: Array  # Points evaluated along these directions.
    was_empty: Array
    turn: Array


@dataclass(frozen=True, kw_only=True)
class Descent(GradientMethod):
    """A subclass chooses the direction Y of the orbitals."""

    orbital_relaxation: float = 1.0
    occupation_relaxation: float = 1.0
    min_orbital_step: float = 1e-3
    min_occupation_step: float = 1e-4
    drop_below: float = 1e-12

    def __post_init__(self) -> None:
        require_range(self, "orbital_relaxation", "occupation_relaxation", most=1)
        require_range(self, "min_orbital_step", "min_occupation_step", zero=True)
        require_range(self, "drop_below", most=1e-6, zero=True)

    @abstractmethod
    def blank_memory(self, X: Array) -> Any:
        """Return the memory of a method that has taken no step."""

    @abstractmethod
    def direction(self, memory: Any, tangent: Tangent) -> tuple[Array, Any, Array]:
        """Return a descent direction Y, the memory, and whether that took a restart."""

    @abstractmethod
    def remember(self, search: Search, before: Point, after: Point) -> Any:
        """Return the memory, transported to the end of an accepted step."""

    def schedule(self, turn: Array, able: Array) -> tuple[Array, Array]:
        """Return which of X and f move, out of those that are able to, and the turn."""
        return able, turn

    def begin(self, problem: Problem, X: Array, f: Array) -> Search:
        nothing, pair, zero = jnp.zeros_like(X), jnp.zeros(2, f.dtype), jnp.int32(0)
        none = jnp.zeros(f.shape, bool)
        tangent = Tangent(none[..., None, :], X, nothing, problem.weights[..., None, None])
        return Search(
            self.blank_memory(X), tangent, geodesic(X, nothing), nothing, jnp.zeros_like(f),
            pair, pair, pair, pair + jnp.inf, zero, none, zero,
        )  # fmt: skip

    def ask(
        self, problem: Problem, state: Search, current: Point
    ) -> tuple[Search, Array, Array, Array]:
        search, restarted = lax.cond(
            state.trials == 0,
            lambda: self._aim(problem, state, current),
            lambda: (state, jnp.array(False)),
        )
        tau, sigma = search.steps
        X = polish(transport(search.path, tau, current.orbitals))
        return search, X, advance(problem, current.occupations, search.y, sigma), restarted

    def tell(
        self, problem: Problem, state: Search, current: Point, trial: Point
    ) -> tuple[Search, Array, Array]:
        search, finite = state, jnp.isfinite(trial.free_energy)
        # The trial's slope is along Y as transported there.
        Y = transport(search.path, search.steps[0], search.Y)
        F = _tangent(problem, trial, search.tangent.kept).F
        slopes = jnp.stack([search.tangent.inner(Y, F), _slope_in_f(problem, trial, search.y)])

        rise, noise = trial.free_energy - current.free_energy, rounding_noise(problem, current)
        # Where rounding hides the change of A, the trapezoid rule on the slopes still knows it.
        lower = jnp.where(abs(rise) > noise, rise, search.steps @ (search.slopes + slopes)) <= 0
        accepted = (search.trials > 0) & finite & lower

        def move_on() -> Search:
            memory = self.remember(search, current, trial)
            memory = select(search.steps[0] > 0, memory, search.memory)
            return replace(search, memory=memory, trials=jnp.int32(0), turn=search.turn + 1)

        def try_again() -> Search:
            return self._refit(search, current.free_energy, trial.free_energy, slopes)

        return lax.cond(accepted, move_on, try_again), accepted, search.trials >= MAX_TRIALS

    def _aim(self, problem: Problem, search: Search, point: Point) -> tuple[Search, Array]:
        """Choose both directions and the trial steps."""
        empty = weightless(point, self.drop_below)
        tangent = _tangent(problem, point, ~(empty & search.was_empty)[..., None, :])
        gradient = occupation_gradient(problem, point) / problem.weights[..., None]
        y = feasible_direction(problem, point.occupations, gradient, _mobility(problem, point))

        able = jnp.stack([tangent.F.any(), _slope_in_f(problem, point, y) < 0])
        moving, turn = self.schedule(search.turn, able)
        Y, memory, restarted = lax.cond(
            moving[0],
            lambda: self.direction(search.memory, tangent),
            lambda: (jnp.zeros_like(tangent.F), search.memory, jnp.array(False)),
        )
        y *= moving[1]
        slopes = jnp.stack([tangent.inner(Y, tangent.F), _slope_in_f(problem, point, y)])

        # No step turns an orbital by more than a radian, whatever the energy's units.
        reach = 1 / jnp.stack([jnp.linalg.norm(Y, axis=-2).max(), abs(y).max()])
        longest = jnp.where(moving, reach.at[1].set(largest_step(point.occupations, y)), 0)
        previous = jnp.minimum(search.previous, reach)
        least = jnp.array([self.min_orbital_step, self.min_occupation_step], reach.dtype)
        steps = jnp.minimum(jnp.clip(least / 10, previous / 10, previous), longest)
        path, trials = geodesic(tangent.X, Y), jnp.int32(0)
        search = Search(
            memory, tangent, path, Y, y, slopes, steps, longest, previous, trials, empty, turn
        )
        return search, restarted

    def _refit(self, search: Search, value: Array, trial_value: Array, slopes: Array) -> Search:
        """Fit the steps to the trial point; after a rejected move, at least halve them."""
        moving = search.steps > 0
        best = jnp.where(
            moving.all(),
            surface_minimum(search.slopes, search.steps, slopes),
            line_minimum(value, search.slopes, search.steps, trial_value, slopes),
        )
        best *= jnp.array([self.orbital_relaxation, self.occupation_relaxation], best.dtype)
        growth = jnp.where(moving.all(), SURFACE_GROWTH, LINE_GROWTH)
        finite = jnp.isfinite(trial_value)
        steps = jnp.where(
            (search.trials == 0) & finite,
            jnp.minimum(best, growth * search.previous),
            jnp.clip(jnp.where(finite, best, 0), search.steps / 10, search.steps / 2),
        )
        # A trial that a bound cut short says little of the step that the next direction needs.
        informed = moving & (search.steps < search.longest)
        return replace(
            search,
            steps=jnp.where(moving, jnp.minimum(steps, search.longest), 0),
            previous=jnp.where(informed, steps, search.previous),
            trials=search.trials + 1,
        )


def require_range(method: Any, *names: str, most: float = jnp.inf, zero: bool = False) -> None:
    """Check that each named field is one positive number, or zero if that is allowed."""
    for name in names:
        value = checks.real_array(name, getattr(method, name))
        if value.ndim or not (0 < value <= most or (zero and value == 0)):
            raise ValueError(f"{name}={value}: pass one number in {'[' if zero else '('}0, {most}]")


def _tangent(problem: Problem, point: Point, kept: Array) -> Tangent:
    weights, X = problem.weights[..., None, None], point.orbitals * kept
    F = project(X, orbital_gradient(problem, point) * kept / weights)
    return Tangent(kept, X, F, weights)


def _slope_in_f(problem: Problem, point: Point, y: Array) -> Array:
    """Return (y, ∇_f A), less the constant that y cancels only to rounding."""
    gradient = occupation_gradient(problem, point) / problem.weights[..., None]
    gradient -= weighted_mean(problem, gradient, abs(y))
    return jnp.sum(problem.weights[..., None] * y * gradient)


def _mobility(problem: Problem, point: Point) -> Array:
    """Return 1, as in the paper, unless an orbital in a tail would then limit every step in f."""
    _, curvature = slope_and_curvature(problem.entropy, point.occupations)
    return jnp.where(has_tails(problem), 1 / (1 - problem.temperature * curvature / point.width), 1)
