"""Cold and Methfessel-Paxton smearing, whose occupations leave [0, 1].

Their entropy is no function of the occupation, and their solution is no minimum. But both are
functions of x = (level − μ) / T, and so of a proxy, f = 1 / (1 + exp(STEEPNESS · x)), which the
solver varies. See `SmearedOccupations`.
"""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, logit

from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import pytree

# The proxy then falls about as steeply as the true occupations, and so responds like them.
STEEPNESS = 3.4
# Occupations fall below 1e-6 this many widths above the Fermi level.
TAILS = {"fermi-dirac": 14.0, "gaussian": 3.5, "cold": 3.5, "methfessel-paxton": 3.8}
# pw.x's other names for them.
SYNONYMS = {
    **dict.fromkeys(("f-d", "fd"), "fermi-dirac"),
    "gauss": "gaussian",
    **dict.fromkeys(("marzari-vanderbilt", "m-v", "mv"), "cold"),
    **dict.fromkeys(("m-p", "mp"), "methfessel-paxton"),
}


class Smearing:
    """An occupation and an entropy as functions of x, with ds/dx = x df/dx."""

    name: ClassVar[str]
    # The free energy leaves its limit as this power of the width.
    order: ClassVar[int]
    turning_points: ClassVar[tuple[float, ...]]
    goes_negative: ClassVar[bool] = False
    # In widths: a gap opens at the first, just past where Methfessel and Paxton's count gets three
    # roots. It closes at the second, so that a solve cannot go back and forth for ever.
    open_gap: ClassVar[float] = 2.5
    closed_gap: ClassVar[float] = 2.25

    def occupation(self, x: Any) -> Array:
        raise NotImplementedError

    def entropy(self, x: Array) -> Array:
        raise NotImplementedError

    def __call__(self, f: Array) -> Array:
        raise ValueError(
            f"the entropy of {self.name} smearing is not a function of the occupations; "
            "read result.free_energy and result.entropy"
        )


@pytree
class Cold(Smearing):
    """Marzari, Vanderbilt, De Vita and Payne, Phys. Rev. Lett. 82, 3296."""

    name: ClassVar = "cold"
    order: ClassVar = 3
    turning_points: ClassVar = (-math.sqrt(2),)

    def occupation(self, x: Any) -> Array:
        u = x + math.sqrt(0.5)
        return _erfc(u) / 2 + numpy_for(u).exp(-(u**2)) / math.sqrt(2 * math.pi)

    def entropy(self, x: Array) -> Array:
        u = x + math.sqrt(0.5)
        return u * jnp.exp(-(u**2)) / math.sqrt(2 * math.pi)


@pytree
class MethfesselPaxton(Smearing):
    """The first order of Phys. Rev. B 40, 3616."""

    name: ClassVar = "methfessel-paxton"
    order: ClassVar = 4
    turning_points: ClassVar = (-math.sqrt(1.5), math.sqrt(1.5))
    goes_negative: ClassVar = True

    def occupation(self, x: Any) -> Array:
        return _erfc(x) / 2 - x * numpy_for(x).exp(-(x**2)) / (2 * math.sqrt(math.pi))

    def entropy(self, x: Array) -> Array:
        return (1 - 2 * x**2) * jnp.exp(-(x**2)) / (4 * math.sqrt(math.pi))


SMEARINGS = {kind.name: kind() for kind in (Cold, MethfesselPaxton)}


def zero_width_energy(entropy: Any, energy: Any, free_energy: Any) -> Any:
    """Extrapolate to no smearing. If A = E₀ + c Tᵖ, then E = A − T dA/dT = E₀ + (1 − p) c Tᵖ."""
    order = entropy.order if isinstance(entropy, Smearing) else 2
    return free_energy + (energy - free_energy) / order


def scaled_levels(f: Array) -> Array:
    """Return the x at which the proxy has these occupations."""
    margin = jnp.finfo(f.dtype).eps
    return -logit(jnp.clip(f, margin, 1 - margin)) / STEEPNESS


def _erfc(x: Any) -> Any:
    import scipy.special  # Slow to import.

    return scipy.special.erfc(x) if isinstance(x, np.ndarray) else erfc(x)
