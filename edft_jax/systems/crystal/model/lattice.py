"""A cell's lattice and its reciprocal. The rows of a cell are its vectors."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.extras import require

# Squared lengths that agree to this many decimals are one shell, as symmetry partners must be.
SHELL_DECIMALS = 10
# Decides a tie the same way on every machine: far above rounding, and far below any real offset.
TIE_BREAK = 1e-9
# A ratio of small integers is whole if it is this near to it.
EXACT = 1e-8
# A skewed cell is exchanged for one whose grid has less than this share of the points.
WORTH_UNSKEWING = 0.8
NEIGHBOUR_CELLS = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=3)))

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))
_COFACTORS = np.einsum("ikm,jln->ijklmn", _LEVI_CIVITA, _LEVI_CIVITA) / 2


def is_whole(values: np.ndarray, tolerance: Any, axis: Any = None) -> Any:
    return (abs(values - np.rint(values)) < tolerance).all(axis)


def reduction(cell: np.ndarray) -> np.ndarray:
    """Return the integer matrix M for which M @ cell spans the lattice with shortest vectors."""
    return require("ase.geometry").minkowski_reduce(cell)[1].astype(float)


def unskewing(cell: np.ndarray) -> np.ndarray:
    """Return the reduction if skew would waste a fifth of a grid, and else the identity."""
    matrix = reduction(cell)
    reduced, given = np.linalg.norm([matrix @ cell, cell], axis=-1).prod(-1)
    return matrix if reduced < WORTH_UNSKEWING * given else np.eye(3)


def reach(cell: np.ndarray, radius: float) -> np.ndarray:
    """Return how many reciprocal lattice vectors a sphere extends along each."""
    return radius * np.linalg.norm(cell, axis=1) / (2 * np.pi)


def lattice_points(limits: np.ndarray) -> np.ndarray:
    """Return the integer triples within ± limits, in lexicographic order."""
    limits = limits.astype(int)
    return np.indices(2 * limits + 1).reshape(3, -1).T - limits


def reciprocal(cell: Any) -> Any:
    """Return the reciprocal lattice vectors, as rows; on the host, for a cell that is there."""
    if isinstance(cell, np.ndarray):
        return 2 * np.pi * np.linalg.inv(cell).T
    normals = _normals(cell)
    return 6 * jnp.pi * normals / jnp.vdot(cell, normals)


def volume(cell: Array) -> Array:
    """Return Ω, whatever the cell's handedness."""
    return abs(jnp.vdot(cell, _normals(cell))) / 3


def _normals(cell: Array) -> Array:
    """Return a₂ × a₃, a₃ × a₁ and a₁ × a₂. As matrix products, they compile quickly."""
    return (_COFACTORS.reshape(81, 9) @ cell.ravel()).reshape(3, 3, 9) @ cell.ravel()
