"""The kinetic energy density τ = ½ Σ w f |∇ψ|², which a meta-GGA reads."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.sharding.axes import WaveColumns
from edft_jax.sharding.kernels import replicate
from edft_jax.support.pytree import pytree, static
from edft_jax.support.rounding import in_precision_of
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.basis.transforms.density import band_density
from edft_jax.systems.crystal.observables.observable import Geometry, Observable
from edft_jax.systems.crystal.symmetry.group import Symmetry


@pytree
class Table:
    wave_vectors: WaveColumns
    volume: Array
    basis: Basis
    symmetry: Symmetry | None
    signed: bool = static()


@pytree
class KineticDensity(Observable):
    """Its value is `(spins, grid...)`, like the density's."""

    name: ClassVar = "kinetic density"

    def tabulate(self, geometry: Geometry) -> Table:
        own = geometry.basis, geometry.symmetry, geometry.signed
        return Table(geometry.basis.by_row(geometry.wave_vectors), geometry.volume, *own)

    def expectation(self, table: Table, X: Array, occupations: Array) -> Array:
        X, f = X.reshape(-1, *X.shape[-3:]), occupations.reshape(-1, *occupations.shape[-2:])

        @jax.checkpoint
        def along(q: Array) -> Array:
            return band_density(X * q[..., None], f, table.basis, table.signed)

        components = jnp.moveaxis(in_precision_of(X, table.wave_vectors), -1, 0)
        tau = replicate(lax.map(along, components).sum(0)) / (2 * table.volume)
        if table.basis.real:  # The slope of cos + sin is its value at −r.
            return jnp.roll(jnp.flip(tau, (1, 2, 3)), 1, (1, 2, 3))
        return tau

    def symmetrised(self, table: Table, value: Array) -> Array:
        return value if table.symmetry is None else table.symmetry.fields(value)

    def for_start(self) -> None:
        return None
