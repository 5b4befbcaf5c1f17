"""Section 2.2: nonlinear conjugate gradients."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from edft_jax.methods.paper.descent import Descent, Search
from edft_jax.methods.paper.geodesic import transport
from edft_jax.methods.paper.tangent import Tangent
from edft_jax.problem.point import Point


@dataclass(frozen=True, kw_only=True)
class ConjugateGradient(Descent):
    """Y = −F + γ T Y_old, with γ = (F − T F_old, F) / (F_old, F_old); steepest descent in f.

    A direction that is not downhill restarts the method from −F.

    Args:
        orbital_relaxation: β_X in (0, 1], the fraction of the fitted step τ that is taken.
        occupation_relaxation: β_f, the same for σ.
        min_orbital_step: τ_min. The trial step is a tenth of this or of the last step.
        min_occupation_step: σ_min, the same for σ.
        drop_below: An orbital that holds less on two successive steps is dropped until its
            level asks for charge. 0 drops none.
    """

    def blank_memory(self, X: Array) -> Array:
        return jnp.zeros((2, *X.shape), X.dtype)

    def direction(self, memory: Array, tangent: Tangent) -> tuple[Array, Array, Array]:
        F, (old_F, old_Y) = tangent.F, memory
        old_square = tangent.inner(old_F, old_F)
        # Polak and Ribière's γ, eq. (15). At the start γ = 0, which gives eq. (11).
        gamma = jnp.where(old_square > 0, tangent.inner(F - old_F, F) / old_square, 0)
        # The direction, eq. (14). Projected, because an orbital may have been dropped since.
        Y = gamma * tangent.project(old_Y) - F
        descends = tangent.descends(Y)
        return jnp.where(descends, Y, -F), memory, ~descends

    def remember(self, search: Search, before: Point, after: Point) -> Array:
        return transport(search.path, search.steps[0], jnp.stack([search.tangent.F, search.Y]))
