"""Exchange and correlation: E = ∫ e(n↑, n↓, ∇n↑, ∇n↓), summed on the grid."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.terms.term import GRID_AXES, Density, Geometry, Setup, Term
from edft_jax.systems.xc.functional import Functional


@pytree
class ExchangeCorrelation(Term):
    name: ClassVar = "xc"
    keeps_symmetry: ClassVar = True

    functional: Functional

    @classmethod
    def build(cls, setup: Setup) -> "ExchangeCorrelation":
        return cls(setup.functional)

    def tabulate(self, geometry: Geometry) -> Array | None:
        return geometry.G if self.functional.uses_gradient else None

    def energy(self, table: Array | None, density: Density, expectation: None) -> Array:
        gradient = None
        if table is not None:
            gradient = jnp.fft.ifftn(1j * table * density.spectra[:, None], axes=GRID_AXES).real
        return density.voxel_volume * jnp.sum(self.functional(density.values, gradient))
