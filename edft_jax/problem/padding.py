"""Pad a problem inside the solver, so that problems of nearly one size share their programs.

A system that offers padding has rows that couple to nothing and lie far above every level. A spare
orbital is a unit vector on such a row: an exact eigenvector, which stays empty. A spare
block is a copy of the last one, with next to none of its weight.
"""

from typing import Any

import numpy as np
from jax import Array

from edft_jax.problem.start import Start
from edft_jax.support.arrays import numpy_for, resize, with_last_repeated, with_room
from edft_jax.support.pytree import replace
from edft_jax.support.shapes import Shape

# A spare block's share of the weight. Its gradient must stay within the range of single precision.
SPARE_WEIGHT = 1e-10


def with_spare_weights(weights: Any, count: int) -> Any:
    """Lengthen the last axis to this count, and keep its sum."""
    if (spare := count - weights.shape[-1]) == 0:
        return weights
    shares = np.concatenate(
        [np.ones(weights.shape[-1] - 1), [1 - spare * SPARE_WEIGHT], [SPARE_WEIGHT] * spare]
    )
    return with_last_repeated(weights, -1, count) * shares


def with_spare_orbitals(X: Any, n: Any) -> Array:
    """Make every column from the nth on a unit vector on one of the last rows."""
    xp = numpy_for(X, n)
    m, columns = X.shape[-2:]
    spare = xp.arange(m)[:, None] == m - columns + xp.arange(columns)
    return xp.where(xp.arange(columns) < n, X, spare)


def pad_start(start: Start, shape: Shape) -> Start:
    """Return the same start for a larger shape."""
    X = with_room(start.orbitals, shape[-3:])
    f, levels = (
        with_last_repeated(own, -2, shape[-3]) for own in (start.occupations, start.levels)
    )
    if (n := start.orbitals.shape[-1]) < shape[-1]:
        X, f, levels = with_spare_orbitals(X, n), resize(f, shape[-1:]), None
    return replace(start, orbitals=X, occupations=f, levels=levels)


def crop(state: Any, shape: Shape) -> Any:
    """Take the padding off a `Start` or a `Result`."""
    bands = (*shape[:-2], shape[-1])
    changes = {"orbitals": shape, "occupations": bands, "levels": bands}
    found = {name: getattr(state, name) for name in changes}
    return replace(
        state,
        **{
            name: resize(array, changes[name]) for name, array in found.items() if array is not None
        },
    )
