"""A crystal's two stiff directions: high plane waves, and charge that sloshes a long way."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import squared
from edft_jax.problem.curvature.preconditioner import Preconditioner
from edft_jax.sharding.axes import ByWave
from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.curvature.long_waves import LongWaves

# In hartree. The number of steps hardly changes if either of the next two is halved or doubled.
WIDTH = 0.02
# The knee is the kinetic energy below which the preconditioner is flat.
LEAST_KNEE = 0.2
# An orbital's knee rises by this share of its own kinetic energy.
KNEE_SHARE = 0.25
# With no empty band, the states outside the span begin just a gap above the full ones.
FULL_SOFTENING = 0.4
# The highest band has no gap above it, so it converges slowly and to no purpose.
EMPTY_ACCURACY = 0.1


@pytree
class PlaneWavePreconditioner(Preconditioner):
    allows_single_precision: ClassVar = True
    least_scale: ClassVar = 0.5

    kinetic: ByWave
    waves: LongWaves | None = None
    bands: Any = np.inf  # Orbitals after these are spare ones, which must not move.
    softening: Any = 1.0  # A factor on the knee of the highest band.

    def width(self) -> float:
        return WIDTH

    def empty_accuracy(self) -> float:
        return EMPTY_ACCURACY

    def active_rows(self, X: Array) -> Array:
        return X.any(-1, where=self.active_bands(X.shape[-1]), keepdims=True)

    def active_bands(self, n: int) -> Array:
        return jnp.arange(n) < self.bands

    def orbitals(self, R: Array, X: Array, levels: Array) -> Array:
        """Tend to 1 / kinetic energy, and level off as Teter, Payne and Allan's form does.

        Outside the span of X, H − level is at least the level's depth below the highest band.
        """
        kinetic = self.kinetic[..., None]
        own = jnp.sum(kinetic * squared(X), -2)
        active = self.active_bands(X.shape[-1])
        top = levels.max(-1, keepdims=True, where=active, initial=-jnp.inf)
        knee = self.softening * (LEAST_KNEE + KNEE_SHARE * own) + (top - levels)
        knee = jnp.where(active, knee, jnp.inf)
        kinetic, knee = (part.astype(R.real.dtype) for part in (kinetic, knee))
        return R * jax.lax.rsqrt(kinetic**2 + knee[..., None, :] ** 2)

    def stiff_modes(self) -> LongWaves | None:
        return self.waves or None
