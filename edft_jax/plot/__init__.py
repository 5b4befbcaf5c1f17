"""Pictures of a result. Each function draws on the axes given, or on new ones, and returns them."""

from edft_jax.plot.results import convergence, density, levels, orbitals
from edft_jax.plot.spectrum import bands, dos
from edft_jax.plot.surface import band_weights, potential, projected_dos

__all__ = [
    "band_weights",
    "bands",
    "convergence",
    "density",
    "dos",
    "levels",
    "orbitals",
    "potential",
    "projected_dos",
]
