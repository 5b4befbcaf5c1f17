"""`grid_model`: the paper's model in 1, 2 or 3 dimensions, for any nuclei."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from edft_jax.problem.footprint import peak_bytes
from edft_jax.problem.occupations.entropy import Entropy
from edft_jax.problem.problem import Problem, with_start_unless_sharded
from edft_jax.support import checks, memory
from edft_jax.support.pytree import replace
from edft_jax.systems.grid.energy import GridEnergy, discretisation, external_potential
from edft_jax.systems.grid.start import BareOrbitals


def grid_model(
    nuclei: Sequence[tuple[Any, Any]],
    electrons: ArrayLike,
    orbitals: int,
    points: int,
    temperature: ArrayLike = 0.0,
    *,
    entropy: str | Entropy = "regularised",
) -> Problem:
    """Make the paper's model problem for any nuclei.

    Args:
        nuclei: Pairs (charge, position), each position with 1, 2 or 3 coordinates.
        electrons: How many; an orbital holds one.
        orbitals: How many to carry.
        points: Inner grid points along each axis, spaced 1 / (points + 1).
        temperature: k_B T.
        entropy: As for `Problem`; by default the paper's.

    The start is the paper's: the lowest orbitals without the electrons' repulsion.
    """
    charges, positions = _checked_nuclei(nuclei)
    shape = (checks.whole_number("points", points),) * positions.shape[1]
    n = checks.whole_number("orbitals", orbitals)
    if n > (m := math.prod(shape)):
        raise ValueError(
            f"orbitals={n} is more than the grid's {m} points; use fewer orbitals or more points"
        )
    itemsize = jax.dtypes.canonicalize_dtype(float).itemsize
    doubled_grid = 2 ** len(shape) * m * itemsize
    remedy = f"There are {n:,} orbitals on {points:,} points a side; lower either"
    memory.require(peak_bytes((m, n), itemsize, doubled_grid), remedy)
    interaction, repulsion, K = discretisation(shape, n)
    start = BareOrbitals((math.prod(shape), n), interaction.dtype)
    # Every argument is checked, with a stand-in for the energy, before anything compiles.
    problem = Problem(jnp.vdot, start, electrons, temperature, entropy=entropy, preconditioner=K)
    potential, floor = external_potential(charges, positions, shape, problem.electrons * repulsion)
    energy, K = GridEnergy(potential, interaction), replace(K, floor=floor)
    return with_start_unless_sharded(replace(problem, energy=energy, preconditioner=K))


def _checked_nuclei(nuclei: Any) -> tuple[Any, Any]:
    remedy = "pass one or more pairs (charge, position), such as [(2, (0.5, 0.5))]"
    try:
        charges, positions = zip(*nuclei, strict=True)
    except (TypeError, ValueError):
        raise ValueError(f"nuclei={nuclei!r}: {remedy}") from None
    positions = tuple(p if isinstance(p, Sequence) or np.ndim(p) else (p,) for p in positions)
    lengths = {len(position) for position in positions}
    if len(lengths) > 1 or not lengths <= {1, 2, 3}:
        raise ValueError("nuclei: give every position the same 1, 2 or 3 coordinates")
    checked = checks.real_array("nuclei", charges), checks.real_array("nuclei", positions)
    if checked[0].ndim != 1 or checked[1].ndim != 2:
        raise ValueError(f"nuclei={nuclei!r}: {remedy}")
    return checked
