"""Where a solve begins: given orbitals, or a system's recipe for finding them."""

from dataclasses import field
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.sharding.axes import BY_BLOCK, BY_ROW, Orbitals
from edft_jax.support.pytree import is_traced, pytree, static

# A user's start is turned by about this angle.
NUDGE = 1e-4
# Noise of this share of a reused state's first step is damped along with it, at next to no cost.
REUSED_SHARE = 0.1


@pytree
class Nudge:
    """How the default method disturbs its first step; see `methods/nudge.py`."""

    angle: Any  # The least random rotation of the orbitals.
    relative_angle: Any  # The same, as a fraction of the first step's own rotation.
    # A start that has this free energy and checksum resumes its own problem, and is left alone.
    resumed_energy: Any
    checksum: Any  # 0 if unknown, as for a file that has none.


def make_nudge(
    angle: float = 0.0, relative_angle: float = 0.0, resumed_energy: Any = np.nan, checksum: Any = 0
) -> Nudge:
    """Give every nudge the same types, so that one compiled program takes them all."""
    xp = jnp if is_traced((resumed_energy, checksum)) else np
    resumed = xp.asarray(resumed_energy, float), xp.asarray(checksum, np.uint32)
    return Nudge(np.array(angle, float), np.array(relative_angle, float), *resumed)


@pytree
class State:
    """Orbitals and occupations, as an argument of a program."""

    orbitals: Annotated[Any, BY_ROW]
    occupations: Annotated[Any, BY_BLOCK] = None


@pytree
class Start:
    """Independent columns, and what else is known of them. A system's own needs no nudge."""

    orbitals: Orbitals
    occupations: Array | None = None
    # A system's estimate of the levels, for methods that can fill them.
    levels: Array | None = None
    # None also leaves the noise out of the program, which then serves no other start.
    nudge: Nudge | None = field(default_factory=make_nudge)


@pytree
class Recipe:
    """Stands in for orbitals that are yet to be found. A system derives a `@pytree` class."""

    shape: tuple[int, ...] = static()
    dtype: Any = static()

    def compute_start(self, problem: Any) -> Start:
        """Find the problem's start."""
        raise NotImplementedError

    def padded(self, shape: tuple[int, ...]) -> "Recipe":
        """Return the recipe for the same start in a larger shape, if the system pads."""
        raise NotImplementedError
