"""From the loop's last point to a `Result`: canonical orbitals, in the order of their levels."""

import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.stiefel import dagger, diagonal_matrix, eigh, hermitian_part, with_diagonal
from edft_jax.problem.occupations.filling import fermi_level
from edft_jax.problem.point import Point, energy_scale, free_energy_rounding
from edft_jax.problem.problem import Problem
from edft_jax.programs.program import program
from edft_jax.result import History, Result
from edft_jax.solve.loop import Run
from edft_jax.solve.restart import parameter_checksum
from edft_jax.support.pytree import select
from edft_jax.support.rounding import FACTORISATION_ULPS, PRODUCT_ULPS, eps

# Levels count as tied within this many residuals, and within no more than this many widths.
TIE_RESIDUALS, TIE_WIDTHS = 1e3, 1e-2


@program()
def report(problem: Problem, run: Run) -> Result:
    """Describe a run, finished or not. Its history is right while the log has not wrapped."""
    point = run.point
    X, f, levels = _canonical(point)
    evaluations = run.evaluations
    if not problem.traits.density_matrix_only:  # Then rotating the orbitals may change it.
        rounding = free_energy_rounding(problem, point)
        unchanged = abs(problem.energy(X, point.filling.at(f).true) - point.energy) <= rounding
        as_found = (point.orbitals, point.occupations, point.levels)
        X, f, levels = select(unchanged, (X, f, levels), as_found)
        evaluations += 1
    steps = jnp.maximum(run.steps, 0)
    log = run.log[jnp.minimum(jnp.arange(len(run.log) - 1), steps)]
    return Result(
        free_energy=point.free_energy,
        energy=point.energy,
        entropy=point.entropy,
        orbitals=X,
        occupations=point.filling.at(f).true,
        levels=levels,
        fermi_level=fermi_level(problem, f, levels, point.fermi_level),
        residual=point.residual,
        status=run.status,
        steps=steps,
        evaluations=evaluations,
        history=history_from(log),
        checksum=parameter_checksum(problem),
    )


def history_from(log: Array) -> History:
    """Name the columns of the loop's log."""
    return History(log[:, 0], log[:, 1], log[:, 2].astype("int32"), log[:, 3].astype("int32"))


def _canonical(point: Point) -> tuple[Array, Array, Array]:
    """Diagonalise h among equally occupied orbitals, which leaves X diag(f) X† as it is."""
    f, scale = point.occupations, energy_scale(point)
    falling = -jnp.sort(-f)
    opens_group = -jnp.diff(falling, prepend=falling[..., :1]) > PRODUCT_ULPS * eps(f)
    group = jnp.sum(opens_group[..., None, :] & (falling[..., None, :] >= f[..., :, None]), -1)
    h = jnp.where(group[..., :, None] == group[..., None, :], hermitian_part(point.h), 0)
    h = with_diagonal(h, point.levels)
    # Groups that lie more than twice the norm of h apart cannot mix, and keep their order.
    apart = 3 * abs(h).sum(-1).max() + (scale == 0)
    _, U = eigh(h + diagonal_matrix(apart * group.astype(f.dtype)))
    levels = jnp.linalg.diagonal(dagger(U) @ h @ U).real
    # Of levels that the solve cannot tell apart, the fuller comes first.
    tie = jnp.minimum(TIE_RESIDUALS * point.residual, TIE_WIDTHS * point.width)
    tie += FACTORISATION_ULPS * eps(f) * scale
    order = jnp.argsort(levels - tie * falling)
    U = jnp.take_along_axis(U, order[..., None, :], -1)
    return point.orbitals @ U, jnp.take_along_axis(falling, order, -1), jnp.sort(levels)
