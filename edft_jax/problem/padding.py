"""Pad a problem inside the solver, so that problems of nearly one size share their programs.

A system that offers padding has rows that couple to nothing and lie far above every level. A spare
orbital is a unit vector on such a row: an exact eigenvector, which stays empty.
"""

from typing import Any

from jax import Array

from edft_jax.problem.start import Start
from edft_jax.support.arrays import numpy_for, resize
from edft_jax.support.pytree import replace
from edft_jax.support.shapes import Shape


def with_spare_orbitals(X: Any, n: Any) -> Array:
    """Make every column from the nth on a unit vector on one of the last rows."""
    xp = numpy_for(X, n)
    m, columns = X.shape[-2:]
    spare = xp.arange(m)[:, None] == m - columns + xp.arange(columns)
    return xp.where(xp.arange(columns) < n, X, spare)


def pad_start(start: Start, shape: Shape) -> Start:
    """Return the same start for a larger shape."""
    X, n = resize(start.orbitals, shape), start.orbitals.shape[-1]
    if n == shape[-1]:
        return replace(start, orbitals=X)
    f = resize(start.occupations, shape[-1:])
    return replace(start, orbitals=with_spare_orbitals(X, n), occupations=f, levels=None)


def crop(state: Any, shape: Shape) -> Any:
    """Take the padding off a `Start` or a `Result`."""
    changes = {"orbitals": shape, "occupations": shape[-1:], "levels": shape[-1:]}
    found = {name: getattr(state, name) for name in changes}
    return replace(
        state,
        **{
            name: resize(array, changes[name]) for name, array in found.items() if array is not None
        },
    )
