"""Section 3: the alternating schemes, which move X at fixed f and then f at fixed X."""

from dataclasses import dataclass, fields
from typing import Any

import jax.numpy as jnp
from jax import Array

from edft_jax.methods.paper.descent import Descent, Search
from edft_jax.methods.paper.tangent import Tangent
from edft_jax.problem.point import Point
from edft_jax.support import checks


@dataclass(frozen=True, init=False)
class Sequential(Descent):
    """Rounds of `method` on the orbitals, then steepest descent on the occupations.

    Every step has its own one-dimensional line search, and each counts towards `max_steps`: a
    round is eight steps by default. The method's history carries over from round to round.
    A half of a round that has nowhere to go is skipped.

    Args:
        method: `ConjugateGradient()`, `QuasiNewton()` or `SteepestDescent()`, with its settings.
        orbital_steps: Steps on the orbitals in a round.
        occupation_steps: Steps on the occupations in a round.
        occupation_relaxation: β_f, which replaces the method's.
    """

    method: Descent
    orbital_steps: int
    occupation_steps: int

    def __init__(
        self,
        method: Descent,
        *,
        orbital_steps: int = 6,
        occupation_steps: int = 2,
        occupation_relaxation: float = 0.5,
    ) -> None:
        if not isinstance(method, Descent) or isinstance(method, Sequential):
            raise TypeError(
                f"method={method!r} cannot alternate; "
                "pass ConjugateGradient(), QuasiNewton() or SteepestDescent()"
            )
        vars(self).update(
            {field.name: getattr(method, field.name) for field in fields(Descent)},
            method=method,
            orbital_steps=checks.whole_number("orbital_steps", orbital_steps),
            occupation_steps=checks.whole_number("occupation_steps", occupation_steps),
            occupation_relaxation=occupation_relaxation,
        )
        self.__post_init__()

    def schedule(self, position: Array, can_move: Array) -> tuple[Array, Array]:
        position = jnp.where(can_move[0], position, jnp.maximum(position, self.orbital_steps))
        end = self.orbital_steps + self.occupation_steps * can_move[1]
        position = jnp.where(position < end, position, self.orbital_steps * ~can_move[0]).astype(
            position.dtype
        )
        orbitals = position < self.orbital_steps
        return can_move & jnp.stack([orbitals, ~orbitals]), position

    def blank_memory(self, X: Array) -> Any:
        return self.method.blank_memory(X)

    def direction(self, memory: Any, tangent: Tangent) -> tuple[Array, Any, Array]:
        return self.method.direction(memory, tangent)

    def remember(self, search: Search, before: Point, after: Point) -> Any:
        return self.method.remember(search, before, after)
