"""Leave the bottom of a hole in the density out of a functional's second derivatives.

An atom with no core correction has one at its nucleus, where symmetry often puts a grid point. The
reduced gradient there goes from zero to huge as the atom moves by a thousandth of a bohr. That
spike holds no energy, yet its curvature can change a force constant by a quarter.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.systems.crystal.basis.density_waves import to_grid
from edft_jax.systems.crystal.model.spin import charges
from edft_jax.systems.xc.correlation import FERMI_WAVE_NUMBER

# In bohr: a move this small is below any atom's zero-point motion.
NEAR = 0.02

# The density with its core, its gradient and any τ.
Fields = tuple[Array, Array, Any]


@jax.custom_jvp
def linear_in_holes(fields: Fields, spectra: Array, G: Array) -> Fields:
    """Return the fields. What is made of them keeps its value and its first derivative."""
    return fields


@linear_in_holes.defjvp
def _first_derivative(primals: Any, tangents: Any) -> tuple[Fields, Fields]:
    return _held(*primals), tangents[0]


@jax.custom_jvp
def _held(fields: Fields, spectra: Array, G: Array) -> Fields:
    return fields


@_held.defjvp
def _second_derivative(primals: Any, tangents: Any) -> tuple[Fields, Fields]:
    fields, spectra, G = jax.lax.stop_gradient(primals)
    n, gradient, spectrum = (charges(own).sum(0) for own in (*fields[:2], spectra))
    # The gradient at that distance from a minimum.
    reach = NEAR / 3 * to_grid(-jnp.sum(G**2, 0) * spectrum[None], n.shape)[0]
    is_hole = jnp.linalg.norm(gradient, axis=0) < reach
    is_hole &= 2 * FERMI_WAVE_NUMBER * abs(n) ** (4 / 3) < reach
    return _held(*primals), jax.tree.map(lambda own: own * ~is_hole, tangents[0])
