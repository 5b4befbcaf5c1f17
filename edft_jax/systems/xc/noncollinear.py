"""A functional of two spins, for a magnetization that may point any way.

At each point the two spin densities are (n ± |m|)/2, and the gradient of m is projected on m
(Kübler et al., J. Phys. F 18, 469). Where m passes through zero that projection has a cusp, which a
minimiser cannot descend. So where m is tiny, the projector m mᵀ/m² goes over into the unit matrix.
For a collinear m, whichever way it points, the result is exactly the collinear functional.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

# The polarisation |m|/n below which m has no direction to project on.
FAINT = 0.01
# Square roots are rounded off at this share of the density's own size, and at this size.
ROUNDING, LEAST = 1e-6, 1e-30


def local_spins(density: Array) -> Array:
    """Return (n↑, n↓) along m, from (n, m_x, m_y, m_z)."""
    n, size = density[0], _size(density)
    return jnp.stack([n + size, n - size]) / 2


def local_sigmas(density: Array, gradient: Array) -> tuple[Array, Array]:
    """Return two values of libxc's sigma, and the weight of each, for gradients `(4, 3, ...)`.

    They differ in the sign of ∇n·∇|m|. Their weighted mean is smooth although that sign is not.
    """
    (n, *m), (dn, *dm) = density, gradient
    faint = (FAINT * n) ** 2 + LEAST**2
    scale = 1 / (sum(own**2 for own in m) + faint)
    along: Any = sum(own * slope for own, slope in zip(m, dm, strict=True))
    nn, nm = sum(dn * dn), sum(dn * along)
    mm = scale * (sum(along**2) + faint * sum(sum(slope**2) for slope in dm))
    # Twice what `cross` gets, so that an empty spin's sigma stays above its rounding error.
    mm += 2 * ROUNDING**2 * nn
    squared = scale * (nm**2 + faint * sum(sum(dn * slope) ** 2 for slope in dm))
    cross = jnp.sqrt(squared + (ROUNDING * nn) ** 2 + LEAST**3)
    sigmas = [[nn + 2 * own + mm, nn - mm, nn - 2 * own + mm] for own in (cross, -cross)]
    lean = nm / (_size(density) * cross)
    return jnp.array(sigmas) / 4, jnp.stack([1 + lean, 1 - lean]) / 2


def _size(density: Array) -> Array:
    n, *m = density
    return jnp.sqrt(sum(own**2 for own in m) + (ROUNDING * n) ** 2 + LEAST**2)
