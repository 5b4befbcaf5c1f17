"""Any optax optimiser, on free parameters: X from a QR factorisation and f from sigmoids.

An optax line search calls the objective from inside `update`, but only the loop may evaluate.
So `update` is given a table of the points seen along its line. A point that is not in the table
gets a value so low that the search stops there; the loop evaluates it, and `update` runs again.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logit

from edft_jax.geometry.occupations import bisect, count, restore_count, wanted_count, weighted_mean
from edft_jax.geometry.stiefel import overlap, qr
from edft_jax.methods.gradient_method import GradientMethod
from edft_jax.problem.occupations.filling import fill
from edft_jax.problem.point import NEARLY_EMPTY, Point, occupation_gradient, orbital_gradient
from edft_jax.problem.problem import Problem
from edft_jax.sharding.axes import Orbitals
from edft_jax.support.pytree import pytree, replace, select
from edft_jax.support.rounding import FEW_ULPS, eps

# Points on one line, which is more than any of optax's line searches tries by default.
MAX_TRIALS = 64
# Logits per unit parameter. They must travel some tens, where an orbital turns by a radian.
LOGIT_SCALE = 5
# An occupation is stuck if it should change by this many times its sigmoid's slope,
STUCK = 1e3
# and if that makes up this share of the residual.
RESIDUAL_SHARE = 0.25
# It is then moved by this share of the way.
JUMP = 0.1

Parameters = dict[str, Array]


@pytree
class _State:
    optimizer: Any
    parameters: Parameters
    gradient: Parameters
    # Added to the parameters: moves that optax did not make, and must not learn from.
    offset: Orbitals
    logit_offset: Array
    asked: Parameters
    table: Array  # Distance from `parameters`, value and slope of each trial, newest first.
    trials: Array
    begun: Array  # The free energy and the gradient at `parameters` are known.


@dataclass(frozen=True)
class Optax(GradientMethod):
    """Minimise with an optax optimiser, such as `optax.adam(1e-2)` or `optax.lbfgs()`.

    A step is one update, uphill or not. The optimiser sees a dictionary of real arrays,
    "orbitals" and "occupations", and receives `value`, `grad` and `value_fn` if it takes them.
    A line search must be the last transformation of a chain.
    """

    optimizer: Any

    def __post_init__(self) -> None:
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(
                f"optimizer={self.optimizer!r} is not an optax optimiser; "
                "pass one such as optax.adam(1e-2) or optax.lbfgs()"
            )

    def begin(self, problem: Problem, X: Array, f: Array) -> _State:
        # A sigmoid never leaves a bound.
        logits = logit(jnp.clip(f, NEARLY_EMPTY, 1 - NEARLY_EMPTY))
        start = {"orbitals": _as_real(X), "occupations": logits / LOGIT_SCALE}
        table = jnp.full((MAX_TRIALS, 3), jnp.inf, f.dtype)
        return _State(
            self.optimizer.init(start), start, start, jnp.zeros_like(X), jnp.zeros_like(f),
            start, table, jnp.int32(0), jnp.array(False),
        )  # fmt: skip

    def ask(
        self, problem: Problem, state: _State, current: Point
    ) -> tuple[_State, Array, Array, Array]:
        def begin_line() -> _State:
            X, W = current.orbitals, _matrix(state, state.parameters)
            logits = _logits(problem, state, state.parameters)
            jumps = _jumps_off_bounds(problem, current, logits)
            return replace(
                state,
                offset=state.offset + X @ overlap(_orbitals(W), W) - W,
                logit_offset=state.logit_offset + jumps,
                asked=select(jumps.any(), state.parameters, self._update(state, current, None)[0]),
                begun=~jumps.any(),
            )

        state = lax.cond(state.begun & (state.trials == 0), begin_line, lambda: state)
        f = restore_count(problem, jax.nn.sigmoid(_logits(problem, state, state.asked)))
        return state, _orbitals(_matrix(state, state.asked)), f, jnp.array(False)

    def tell(
        self, problem: Problem, state: _State, current: Point, trial: Point
    ) -> tuple[_State, Array, Array]:
        gradient = _gradient(problem, state, trial)
        distance, direction = _line(state, state.asked)
        entry = jnp.stack([distance, trial.free_energy, _flat(gradient) @ direction])
        table = jnp.concatenate([entry[None], state.table[:-1]])
        state = replace(state, table=table, trials=state.trials + 1)
        asked, optimizer = self._update(state, current, gradient)

        settled = ~state.begun | _matches(state, _line(state, asked)[0])[0]
        accepted = settled & jnp.isfinite(trial.free_energy)
        moved = replace(
            state,
            optimizer=select(state.begun, optimizer, state.optimizer),
            parameters=state.asked,
            gradient=gradient,
            table=jnp.full_like(table, jnp.inf),
            trials=jnp.int32(0),
            begun=jnp.array(True),
        )
        failed = ~accepted & (settled | (state.trials >= MAX_TRIALS) | ~jnp.isfinite(distance))
        return select(accepted, moved, replace(state, asked=asked)), accepted, failed

    def _update(
        self, state: _State, current: Point, newest_gradient: Parameters | None
    ) -> tuple[Parameters, Any]:
        """Run the optimiser as far as the table lets it; return where it stops, and its state."""
        import optax  # Slow to import, and whoever has an optimiser has paid for it.

        gradient = _flat(newest_gradient or state.gradient)

        def look_up(parameters: Parameters) -> Array:
            fixed = lax.stop_gradient(parameters)
            distance, direction = _line(state, fixed)
            found = _matches(state, distance)
            _, value, slope = state.table[found.argmax()]
            # Of an older point, a line search needs only the slope.
            local = jnp.where(found.any(), gradient + (slope - gradient @ direction) * direction, 0)
            tangent_plane = value + local @ (_flat(parameters) - _flat(fixed))
            return jnp.where(found.any(), tangent_plane, -(jnp.finfo(value.dtype).max ** 0.5))

        updates, optimizer = optax.with_extra_args_support(self.optimizer).update(
            state.gradient,
            state.optimizer,
            state.parameters,
            value=current.free_energy,
            grad=state.gradient,
            value_fn=look_up,
        )
        # The loop's state must keep its types, which not every optimiser's does.
        optimizer = jax.tree.map(
            lambda new, old: jnp.asarray(new, jnp.result_type(old)), optimizer, state.optimizer
        )
        return optax.apply_updates(state.parameters, updates), optimizer


def _flat(parameters: Parameters) -> Array:
    return ravel_pytree(parameters)[0]


def _line(state: _State, parameters: Parameters) -> tuple[Array, Array]:
    """Return the distance and the direction from the current parameters."""
    step = _flat(parameters) - _flat(state.parameters)
    distance = jnp.linalg.norm(step)
    return distance, step / jnp.where(distance > 0, distance, 1)


def _matches(state: _State, distance: Array) -> Array:
    size = jnp.linalg.norm(_flat(state.parameters)) + distance
    return abs(state.table[:, 0] - distance) <= FEW_ULPS * eps(size) * size


def _as_real(W: Array) -> Array:
    return jnp.concatenate([W.real, W.imag], -2) if jnp.iscomplexobj(W) else W


def _matrix(state: _State, parameters: Parameters) -> Array:
    W = parameters["orbitals"]
    return state.offset + (
        lax.complex(*jnp.split(W, 2, -2)) if jnp.iscomplexobj(state.offset) else W
    )


def _orbitals(W: Array) -> Array:
    Q, R = qr(W)
    return Q * jnp.where(jnp.linalg.diagonal(R).real < 0, -1, 1)[..., None, :]


def _logits(problem: Problem, state: _State, parameters: Parameters) -> Array:
    """Return the logits, shifted so that their sigmoids sum to the electron count."""
    logits = LOGIT_SCALE * parameters["occupations"] + state.logit_offset
    wanted = wanted_count(problem)
    bound = jnp.full_like(wanted, abs(logits).max() - jnp.log(jnp.finfo(logits.dtype).eps))
    shift = bisect(lambda s: count(problem, jax.nn.sigmoid(logits + s)) - wanted, -bound, bound)
    return logits + shift


def _jumps_off_bounds(problem: Problem, point: Point, logits: Array) -> Array:
    """Return the change of logits that frees orbitals stuck on the flat of their sigmoid."""
    f, width = point.occupations, point.width
    change = fill(problem, point.levels - width * (f - 0.5), width, f, point.fermi_level)[0] - f
    stuck = abs(change) > STUCK * f * (1 - f)
    stuck &= width * abs(change) > RESIDUAL_SHARE * point.residual
    return jnp.where(stuck, logit(f + JUMP * change) - logits, 0)


def _gradient(problem: Problem, state: _State, point: Point) -> Parameters:
    """Pull both gradients back to the parameters that were asked for."""
    _, pull_back = jax.vjp(lambda asked: _orbitals(_matrix(state, asked)), state.asked)
    (gradient,) = pull_back(orbital_gradient(problem, point).conj())
    weights, response = problem.weights[..., None], point.occupations * (1 - point.occupations)
    by_f = occupation_gradient(problem, point) / weights
    by_logits = weights * response * (by_f - weighted_mean(problem, by_f, response))
    return {**gradient, "occupations": LOGIT_SCALE * by_logits}
