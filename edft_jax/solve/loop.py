"""The one `lax.while_loop`. Each iteration evaluates the free energy once, for any method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.geometry.stiefel import orthonormalise
from edft_jax.methods.method import Method
from edft_jax.problem.occupations.state import Occupations, feasible_start
from edft_jax.problem.point import Point, blank_point, energy_scale
from edft_jax.problem.problem import Problem, is_feasible
from edft_jax.programs.program import program
from edft_jax.sharding.axes import Orbitals
from edft_jax.sharding.boundary import as_declared
from edft_jax.solve import precision
from edft_jax.solve.restart import with_checksum_compared
from edft_jax.status import Status
from edft_jax.support import shapes
from edft_jax.support.pytree import pytree, replace, select
from edft_jax.support.rounding import FACTORISATION_ULPS, PRODUCT_ULPS, eps

DEFAULT_TOLERANCE = 1e-7
# Evaluations that lower neither the free energy nor the residual, before giving up.
PATIENCE = 500
# The residual counts as lower if it has fallen by this share.
RESIDUAL_PROGRESS = 1e-3
# All levels may go to zero, so their size is taken as at least this share of the start's.
LEAST_SCALE = 1e-3
# Counters are 32 bits wide.
MOST_STEPS = 2**30
# A loop that carries this many numbers is worth compiling with XLA's optimisations.
LARGE_LOOP = 2**19


@pytree
class Run:
    """Everything that the loop carries from one evaluation to the next."""

    point: Point  # The last accepted, as the method keeps it.
    orbitals: Orbitals  # With the occupations, the next to evaluate.
    filling: Occupations
    is_rough: Array | None  # Whether that may be in single precision; see `precision.py`.
    state: Any  # The method's own.
    status: Array
    steps: Array
    evaluations: Array
    restarts: Array
    first_scale: Array  # The size of the energies at the start.
    lowest: Array  # The lowest free energy and residual so far.
    last_progress: Array  # The evaluation that lowered one of them.
    # A ring of (free energy, residual, evaluations, restarts) for each step.
    log: Array


@program(static=("method", "log_size", "may_be_rough"))
def begin(problem: Problem, method: Method, log_size: int, may_be_rough: bool) -> Run:
    """Make the problem's start feasible, and prepare to evaluate it."""
    X, f = orthonormalise(problem.start.orbitals), problem.start.occupations
    filling = feasible_start(problem, method.first_occupations(problem) if f is None else f)
    problem, f = with_checksum_compared(problem), filling.f
    zero = jnp.int32(0)
    point = method.kept(method.rounded(problem, blank_point(problem, X, filling)))
    is_rough = None
    if may_be_rough:  # A resumed start is known by its exact free energy.
        nudge = problem.start.nudge
        is_rough = jnp.array(True) if nudge is None else jnp.isnan(nudge.resumed_energy)
        point = replace(point, is_rough=jnp.array(False))
    run = Run(
        point=point,
        orbitals=X,
        filling=filling,
        is_rough=is_rough,
        state=method.init(problem, X, f),
        status=jnp.int32(
            jnp.where(is_feasible(problem), Status.RUNNING.value, Status.INFEASIBLE.value)
        ),
        steps=zero - 1,  # Accepting the start makes it 0.
        evaluations=zero,
        restarts=zero,
        first_scale=jnp.zeros((), f.dtype),
        lowest=jnp.full(2, jnp.inf, f.dtype),
        last_progress=zero,
        log=jnp.tile(jnp.array([jnp.inf, jnp.inf, 0, 0], float), (log_size, 1)),
    )
    # Weakly typed leaves would make the second chunk compile again.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), run)


@program(static=("method",), donate="run", large=LARGE_LOOP)
def advance(
    problem: Problem, method: Method, run: Run, tolerance: Any, max_steps: Any, pause_at: Any
) -> Run:
    """Go on until the run ends or has made `pause_at` evaluations. Tolerance 0 is the default."""

    def unfinished(run: Run) -> Array:
        return (run.status == Status.RUNNING.value) & (run.evaluations < pause_at)

    def iteration(run: Run) -> Run:
        if run.is_rough is not None:
            # A start is about a hartree from stationary.
            residual, target = jnp.minimum(run.point.residual, 1), _target(problem, run, tolerance)
            is_far = precision.is_far(problem, residual, target) & (run.steps + 1 < max_steps)
            run = replace(run, is_rough=run.is_rough & is_far)
        trial = precision.evaluate_in_either(
            problem, method, run.orbitals, run.filling, run.is_rough
        )
        move = method.step(problem, run.state, run.point, trial)
        shapes.assert_trees_all_equal_shapes_and_dtypes(
            (move.orbitals, move.filling), (run.orbitals, run.filling)
        )
        finite = jnp.isfinite(trial.free_energy)
        accepted = move.accepted & finite
        run = replace(
            run,
            point=select(accepted, method.kept(trial), run.point),
            orbitals=move.orbitals,
            filling=move.filling,
            state=move.state,
            steps=run.steps + accepted,
            evaluations=run.evaluations + 1,
            restarts=run.restarts + move.restarted,
            first_scale=jnp.where(run.steps < 0, energy_scale(trial), run.first_scale),
        )
        run = _record(run, accepted)
        stuck = move.failed | (run.evaluations - run.last_progress > PATIENCE)
        stationary = run.point.residual <= _target(problem, run, tolerance)
        if run.is_rough is not None and run.point.is_rough is not None:
            stationary &= ~run.point.is_rough
            # Rounding may be what holds the method up.
            is_stalled = run.evaluations - run.last_progress > precision.PATIENCE
            is_held_up = move.restarted | ~finite | is_stalled
            run = replace(run, is_rough=run.is_rough & ~is_held_up)
        outcomes = {
            Status.CONVERGED: stationary & ~(move.forbids_convergence & (max_steps > 0)),
            Status.NOT_FINITE: ~finite & (stuck | (run.steps < 0)),
            Status.SEARCH_FAILED: stuck,
            Status.MAX_STEPS: run.steps >= max_steps,
        }
        status = run.status
        for outcome, happened in reversed(outcomes.items()):
            status = jnp.where(happened, outcome.value, status)
        return as_declared(replace(run, status=status))

    return lax.while_loop(unfinished, iteration, run)


def last_point(problem: Problem, method: Method, tolerance: Array, evaluations: int) -> Point:
    """Minimise inside another method's step, with no report."""
    run = begin(problem, method, 1, False)
    return advance(problem, method, run, tolerance, evaluations, evaluations).point


def _record(run: Run, accepted: Array) -> Run:
    figures = jnp.stack([run.point.free_energy, run.point.residual])
    row = jnp.concatenate([figures, jnp.stack([run.evaluations, run.restarts])], dtype=float)
    # A rejected trial writes to the next row, which the next step overwrites.
    index = (run.steps + ~accepted) % len(run.log)
    shares = jnp.array([PRODUCT_ULPS * eps(figures), RESIDUAL_PROGRESS], figures.dtype)
    if run.is_rough is not None:
        shares = jnp.where(run.is_rough, jnp.array(precision.PROGRESS, figures.dtype), shares)
    improved = figures + shares * abs(figures) < run.lowest
    return replace(
        run,
        log=lax.dynamic_update_index_in_dim(run.log, row, index, 0),
        lowest=jnp.where(improved, figures, run.lowest),
        last_progress=jnp.where(improved.any(), run.evaluations, run.last_progress),
    )


def _target(problem: Problem, run: Run, tolerance: Array) -> Array:
    """The default follows the energy's units where they are tiny, and its rounding where huge."""
    scale = jnp.maximum(energy_scale(run.point), LEAST_SCALE * run.first_scale)
    rounding = (FACTORISATION_ULPS if scale.itemsize == 8 else PRODUCT_ULPS) * eps(scale) * scale
    default = jnp.maximum(problem.tolerance or DEFAULT_TOLERANCE * jnp.minimum(scale, 1), rounding)
    return jnp.where(tolerance > 0, tolerance, default)
