"""Exchange and correlation on PySCF's grid: Σ_g weight_g · e(n_g, ∇n_g)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.support.extras import require
from edft_jax.support.pytree import pytree
from edft_jax.systems.molecule.memory import aligned_zeros
from edft_jax.systems.xc.functional import Functional

# Points in a batch: few enough that its basis functions stay in the cache between two uses.
BATCH = 512


@pytree
class Quadrature:
    """The basis functions on the grid, `(batches, 1 or 4, nao, points)`: values, then gradients."""

    functions: Array
    weights: Array
    functional: Functional

    def __call__(self, D: Array) -> Array:
        @jax.checkpoint  # Or the backward pass would copy out every batch.
        def fields(functions: Array) -> Array:
            return jnp.sum((D @ functions[0])[:, None] * functions, 2)

        # n = φ·Dφ and ∇n = 2 ∇φ·Dφ.
        sums = jnp.moveaxis(lax.map(fields, self.functions), 0, 2)
        gradient = 2 * sums[:, 1:] if self.functional.uses_gradient else None
        return jnp.sum(self.weights * self.functional(sums[:, 0], gradient))


def quadrature_size(mol: Any, grids: Any, functional: Functional) -> int:
    """Return how many numbers `quadrature` holds."""
    return len(grids.weights) * int(mol.nao) * (4 if functional.uses_gradient else 1)


def quadrature(mol: Any, grids: Any, functional: Functional) -> Quadrature:
    """Evaluate the basis functions on a built grid."""
    padding = -len(grids.weights) % BATCH
    weights = np.pad(grids.weights, (0, padding)).reshape(-1, BATCH)
    points = np.pad(grids.coords, ((0, padding), (0, 0)), "edge").reshape(-1, BATCH, 3)
    order = int(functional.uses_gradient)
    functions = aligned_zeros(len(points), 1 + 3 * order, mol.nao, BATCH)
    for batch, out in zip(points, functions, strict=True):
        require("pyscf.dft").numint.eval_ao(mol, batch, deriv=order, out=out)
    return Quadrature(functions, weights, functional)  # type: ignore[arg-type]
