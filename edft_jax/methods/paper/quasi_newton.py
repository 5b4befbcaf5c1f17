"""Section 2.3: a quasi-Newton method, by Broyden's second update, generalised."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from edft_jax.geometry.stiefel import diagonal_matrix, overlap
from edft_jax.methods.paper.descent import Descent, Search, require_range
from edft_jax.methods.paper.geodesic import transport
from edft_jax.methods.paper.tangent import Tangent
from edft_jax.problem.point import Point
from edft_jax.problem.problem import Problem
from edft_jax.sharding.axes import Orbitals
from edft_jax.sharding.kernels import each_block
from edft_jax.support import checks
from edft_jax.support.pytree import pytree, replace
from edft_jax.support.rounding import eps, half_precision

# μ has units. If it is further than this factor from the measured |ΔX| / |ΔF|, that is used.
SCALE_RANGE = 100


@pytree
class _History:
    """Differences side by side, `(blocks..., m, history · n)`, newest first, zero if unused."""

    dX: Orbitals  # ΔX, eq. (19).
    dF: Orbitals  # ΔΦ, eq. (18).
    last_move: Orbitals  # The change of X diag(f), not yet projected; zero before the first step.
    last_F: Orbitals


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(Descent):
    """Y = −GF, with G = μ + (ΔX − μ ΔΦ)(ΔΦ†ΔΦ)⁻¹ ΔΦ†; steepest descent in f.

    ΔX and ΔΦ hold the transported changes of X diag(f) and of F. A direction that is not downhill
    clears them, which `Result.history.restarts` counts.

    Args:
        history: The number of steps remembered.
        scale: μ, the inverse curvature assumed where the history says nothing.

    The other arguments are `ConjugateGradient`'s.
    """

    history: int = 6
    scale: float = 5e-5
    orbital_relaxation: float = 0.4
    occupation_relaxation: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole_number("history", self.history)
        require_range(self, "scale")

    def kept_copies(self, problem: Problem) -> float:
        m, n = problem.shape[-2:]
        pairs_and_products = self.history * (2 + self.history * n / m)
        return super().kept_copies(problem) + pairs_and_products

    def blank_memory(self, X: Array) -> _History:
        unused = jnp.zeros((*X.shape[:-1], self.history * X.shape[-1]), X.dtype)
        return _History(unused, unused, jnp.zeros_like(X), jnp.zeros_like(X))

    def direction(self, memory: _History, tangent: Tangent) -> tuple[Array, _History, Array]:
        F, n = tangent.F, tangent.F.shape[-1]
        # The newest differences: ΔF, eq. (20), and the projected ΔX, eq. (22).
        change = (F - memory.last_F) * tangent.kept * memory.last_move.any()
        dX = jnp.concatenate([tangent.project(memory.last_move), memory.dX[..., :-n]], -1)
        dF = jnp.concatenate([change, memory.dF[..., :-n]], -1)

        measured = jnp.sqrt(tangent.inner(dX, dX) / tangent.inner(dF, dF))
        has_other_units = (measured > 0) & (
            abs(jnp.log(measured / self.scale)) > jnp.log(SCALE_RANGE)
        )
        mu = jnp.where(has_other_units & dF.any(), measured, self.scale)
        # Y = −GF, eq. (25), with the G of eq. (24), which meets the secant condition, eq. (17), and
        # the no-change condition, eq. (23). Over μ, so that Y is on the scale of −F.
        Y = -tangent.project(F + (dX / mu - dF) @ _least_squares(dF, F))
        descends = tangent.descends(Y)
        memory = replace(memory, dX=dX * descends, dF=dF * descends)
        return jnp.where(descends, Y, -F), memory, ~descends

    def remember(self, search: Search, before: Point, after: Point) -> _History:
        def carried(Z: Array) -> Array:
            return transport(search.path, search.steps[0], Z)

        def weighted(point: Point) -> Array:
            return point.orbitals * point.occupations[..., None, :]

        old, move = search.memory, weighted(after) - weighted(before)
        return _History(carried(old.dX), carried(old.dF), move, carried(search.tangent.F))


def _least_squares(dF: Array, F: Array) -> Array:
    """Return (ΔΦ†ΔΦ)⁻¹ ΔΦ†F, with a ridge for columns that are zero or dependent."""
    gram = overlap(dF, dF)
    squares = jnp.linalg.diagonal(gram).real
    ridge = half_precision(squares) * squares + eps(squares) * squares.max(-1, keepdims=True)
    ridge += squares == 0
    gram += diagonal_matrix(ridge)
    return each_block(lambda A, B: cho_solve(cho_factor(A), B), gram, overlap(dF, F))
