"""Section 2.3 with no history: steepest descent in the orbitals and the occupations at once."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from edft_jax.methods.paper.descent import Descent, Search
from edft_jax.methods.paper.tangent import Tangent
from edft_jax.problem.point import Point


@dataclass(frozen=True, kw_only=True)
class SteepestDescent(Descent):
    """Y = −F: `QuasiNewton` with no history. The other arguments are `ConjugateGradient`'s."""

    orbital_relaxation: float = 0.4
    occupation_relaxation: float = 0.5

    def blank_memory(self, X: Array) -> None:
        return None

    def direction(self, memory: None, tangent: Tangent) -> tuple[Array, None, Array]:
        return -tangent.F, None, jnp.array(False)

    def remember(self, search: Search, before: Point, after: Point) -> None:
        return None
