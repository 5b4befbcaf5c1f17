"""Section 2.5: the step that all of the paper's methods share.

It takes two directions (Y, y), evaluates one trial point, fits the step lengths to it, and moves.

Pairs hold the orbitals' value, then the occupations': the step lengths are (τ, σ).
docs/paper.md lists the rules that the paper leaves open.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any

import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.occupations import weighted_mean
from edft_jax.geometry.stiefel import reorthonormalise
from edft_jax.methods.empty_bands import nearly_empty
from edft_jax.methods.gradient_method import GradientMethod, has_tails
from edft_jax.methods.paper.geodesic import Geodesic, geodesic, transport
from edft_jax.methods.paper.occupation_direction import (
    feasible_direction,
    largest_step,
    move_occupations,
)
from edft_jax.methods.paper.step_lengths import line_minimum, surface_minimum, trial_steps
from edft_jax.methods.paper.tangent import Tangent, tangent_at
from edft_jax.problem.occupations.entropy import slope_and_curvature
from edft_jax.problem.point import (
    Point,
    free_energy_rounding,
    occupation_gradient,
)
from edft_jax.problem.problem import Problem
from edft_jax.sharding.axes import BY_ROW, ByBand, Orbitals
from edft_jax.support import checks
from edft_jax.support.pytree import pytree, replace, select

# A step is at most this many times the last: the paper's limit on a line, and ours on the surface.
LINE_GROWTH, SURFACE_GROWTH = 2, 10
# A rejected move is shortened to between these shares of itself, up to this many times.
SHORTEST, LONGEST, MAX_TRIALS = 0.1, 0.5, 40


@pytree
class Search:
    """Two directions from the current point, and the steps to try along them."""

    memory: Annotated[Any, BY_ROW]  # What the method keeps between steps to choose Y.
    tangent: Tangent
    path: Geodesic
    Y: Orbitals
    y: ByBand
    slopes: Array
    steps: Array
    longest: Array
    previous: Array  # The last steps, before the bounds on f cut them short.
    trials: Array  # Points evaluated along these directions.
    was_empty: Array
    position: Array  # The place in a round of `Sequential`.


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

    def schedule(self, position: Array, can_move: Array) -> tuple[Array, Array]:
        """Return which of X and f move, of those that can, and the position in the round."""
        return can_move, position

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
            lambda: self._new_directions(problem, state, current),
            lambda: (state, jnp.array(False)),
        )
        tau, sigma = search.steps
        # X ← T(τ) X: eq. (12), which is also eq. (26).
        X = reorthonormalise(transport(search.path, tau, current.orbitals))
        return search, X, move_occupations(problem, current.occupations, search.y, sigma), restarted

    def tell(
        self, problem: Problem, state: Search, current: Point, trial: Point
    ) -> tuple[Search, Array, Array]:
        search, finite = state, jnp.isfinite(trial.free_energy)
        # The trial's slope is along Y as transported there.
        Y = transport(search.path, search.steps[0], search.Y)
        F = tangent_at(problem, trial, search.tangent.kept).F
        slopes = jnp.stack([search.tangent.inner(Y, F), _slope_in_f(problem, trial, search.y)])

        rise, noise = (
            trial.free_energy - current.free_energy,
            free_energy_rounding(problem, current),
        )
        # Where rounding hides the change of A, the trapezoid rule on the slopes still knows it.
        lower = jnp.where(abs(rise) > noise, rise, search.steps @ (search.slopes + slopes)) <= 0
        accepted = (search.trials > 0) & finite & lower

        def move_on() -> Search:
            memory = self.remember(search, current, trial)
            memory = select(search.steps[0] > 0, memory, search.memory)
            return replace(search, memory=memory, trials=jnp.int32(0), position=search.position + 1)

        def try_again() -> Search:
            return self._refit(search, current.free_energy, trial.free_energy, slopes)

        return lax.cond(accepted, move_on, try_again), accepted, search.trials >= MAX_TRIALS

    def _new_directions(
        self, problem: Problem, search: Search, point: Point
    ) -> tuple[Search, Array]:
        """Choose both directions and the trial steps."""
        # As in section 2.4, an orbital that is empty on two successive steps is dropped.
        empty = nearly_empty(point, self.drop_below)
        tangent = tangent_at(problem, point, ~(empty & search.was_empty)[..., None, :])
        gradient = occupation_gradient(problem, point) / problem.weights[..., None]
        y = feasible_direction(problem, point.occupations, gradient, _mobility(problem, point))

        can_move = jnp.stack([tangent.F.any(), _slope_in_f(problem, point, y) < 0])
        moving, position = self.schedule(search.position, can_move)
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
        steps = trial_steps(previous, least, longest)
        path, trials = geodesic(tangent.X, Y), jnp.int32(0)
        search = Search(
            memory, tangent, path, Y, y, slopes, steps, longest, previous, trials, empty, position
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
        # The under-relaxation β_X and β_f.
        best *= jnp.array([self.orbital_relaxation, self.occupation_relaxation], best.dtype)
        growth = jnp.where(moving.all(), SURFACE_GROWTH, LINE_GROWTH)
        finite = jnp.isfinite(trial_value)
        steps = jnp.where(
            (search.trials == 0) & finite,
            jnp.minimum(best, growth * search.previous),
            jnp.clip(jnp.where(finite, best, 0), SHORTEST * search.steps, LONGEST * search.steps),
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


def _slope_in_f(problem: Problem, point: Point, y: Array) -> Array:
    """Return (y, ∇_f A). The mean gradient is taken off, since Σ y = 0 only to rounding."""
    gradient = occupation_gradient(problem, point) / problem.weights[..., None]
    gradient -= weighted_mean(problem, gradient, abs(y))
    return jnp.sum(problem.weights[..., None] * y * gradient)


def _mobility(problem: Problem, point: Point) -> Array:
    """Return 1, as in the paper, unless an orbital in a tail would then limit every step in f."""
    _, curvature = slope_and_curvature(problem.entropy, point.occupations)
    return jnp.where(has_tails(problem), 1 / (1 - problem.temperature * curvature / point.width), 1)
