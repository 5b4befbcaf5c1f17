"""Pictures of a result. Each function draws on the axes given, or on new ones, and returns them."""

from edft_jax.plot.results import convergence, density, levels, orbitals
from edft_jax.plot.spectrum import bands, dos

__all__ = ["bands", "convergence", "density", "dos", "levels", "orbitals"]
