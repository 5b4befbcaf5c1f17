"""Entropies s(f) of one orbital: concave functions on [0, 1], applied entry by entry."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from edft_jax.problem.occupations.smearing import SMEARINGS, STEEPNESS, Smearing

Entropy = Callable[[Array], Array]

PAPER_DELTA = 1e-3


def interior(f: Array) -> Array:
    """Move f off 0 and 1 by one rounding error, so that the slope of any entropy is finite."""
    margin = jnp.finfo(f.dtype).eps
    # A gradient passes through unchanged.
    return lax.stop_gradient(jnp.clip(f, margin, 1 - margin)) + (f - lax.stop_gradient(f))


def fermi_dirac(f: Array) -> Array:
    """s = −f ln f − (1 − f) ln(1 − f)."""
    return -f * jnp.log(f) - (1 - f) * jnp.log1p(-f)


def regularised(f: Array) -> Array:
    """The paper's eq. (34): s = −f ln(f + δ(1 − f)) − (1 − f) ln(1 − f + δf), with δ = 0.001."""
    hole = 1 - f
    return -f * jnp.log(f + PAPER_DELTA * hole) - hole * jnp.log(hole + PAPER_DELTA * f)


def gaussian(f: Array) -> Array:
    """s = exp(−x²) / 2√π, where f = erfc(x) / 2."""
    return jnp.exp(-(lax.erf_inv(1 - 2 * f) ** 2)) / (2 * jnp.pi**0.5)


ENTROPIES: dict[str, Entropy] = {
    "fermi-dirac": fermi_dirac,
    "gaussian": gaussian,
    "regularised": regularised,
    **SMEARINGS,
}


def find_entropy(entropy: str | Entropy) -> Entropy:
    """Look a name up; a function stands for itself."""
    if callable(entropy):
        return entropy
    name = str(entropy).lower().replace("_", "-").replace("regularized", "regularised")
    if name not in ENTROPIES:
        raise ValueError(
            f"entropy={entropy!r} is unknown; choose from {', '.join(ENTROPIES)}, "
            "or pass a concave function s(f)"
        )
    return ENTROPIES[name]


def proxy(f: Array) -> Array:
    """The entropy that fills levels as the proxy of `smearing.py` does."""
    return fermi_dirac(f) / STEEPNESS


def concave(entropy: Entropy) -> Entropy:
    """Return the entropy by which the solver fills its levels; see `smearing.py`."""
    return proxy if isinstance(entropy, Smearing) else entropy


def slope(entropy: Entropy, f: Array) -> Array:
    """Return s′(f), entry by entry."""
    return jax.grad(lambda f: concave(entropy)(interior(f)).sum())(f)


def slope_and_curvature(entropy: Entropy, f: Array) -> tuple[Array, Array]:
    """Return s′(f) and s″(f), entry by entry."""
    return jax.jvp(lambda f: slope(entropy, f), (f,), (jnp.ones_like(f),))
