"""Exchange and correlation. Each function gives the energy per volume at one point.

`density` is (n↑, n↓) and `sigma` is (∇n↑·∇n↑, ∇n↑·∇n↓, ∇n↓·∇n↓), as in libxc. A spin density
below a few rounding errors counts as zero, which keeps derivatives of every order finite.
The functions here also take trailing grid axes, and one channel that stands for two equal spins.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import Partial

from edft_jax.programs.closures import Hoisted, hoist
from edft_jax.support.pytree import pytree, static
from edft_jax.systems.xc import correlation, exchange
from edft_jax.systems.xc.correlation import pbe_correlation, pw92_correlation, pz_correlation
from edft_jax.systems.xc.exchange import enhanced_exchange, slater_exchange

Pointwise = Callable[[Array, Array], Array]


def lda(density: Array, sigma: Array) -> Array:
    """Slater exchange and PW92 correlation."""
    return slater_exchange(density, sigma) + pw92_correlation(density, sigma)


def pz(density: Array, sigma: Array) -> Array:
    """Slater exchange and Perdew-Zunger correlation."""
    return slater_exchange(density, sigma) + pz_correlation(density, sigma)


def gga(factor: exchange.Factor, correlation: Pointwise, density: Array, sigma: Array) -> Array:
    return enhanced_exchange(factor, density, sigma) + correlation(density, sigma)


LOCAL: dict[str, Pointwise] = {"lda": lda, "pz": pz}
# The parts of each, as Quantum ESPRESSO pairs them.
GGAS: dict[str, tuple[exchange.Factor, Pointwise]] = {
    "pbe": (exchange.pbe, pbe_correlation),
    "pbesol": (exchange.pbesol, correlation.pbesol_correlation),
    "revpbe": (exchange.revpbe, pbe_correlation),
    "rpbe": (exchange.rpbe, pbe_correlation),
    "pw91": (exchange.pw91, correlation.pw91_correlation),
    "blyp": (exchange.b88, correlation.lyp_correlation),
    "bp86": (exchange.b88, correlation.p86_correlation),
    "wc": (exchange.wc, pbe_correlation),
    "sogga": (exchange.sogga, pbe_correlation),
    "pw86pbe": (exchange.pw86, pbe_correlation),
    "b86bpbe": (exchange.b86b, pbe_correlation),
    "q2d": (exchange.q2d, correlation.q2d_correlation),
    "ev93": (exchange.ev93, pw92_correlation),
}
FUNCTIONALS: dict[str, Pointwise] = {name: Partial(whole) for name, whole in LOCAL.items()} | {
    name: Partial(gga, *map(Partial, parts)) for name, parts in GGAS.items()
}
pbe = FUNCTIONALS["pbe"]
# In the names of van der Waals functionals. Their semilocal parts alone leave layers unbound.
NONLOCAL = re.compile("opt(b|pbe)|vdw|vv10")


@pytree
class Functional:
    """A pointwise function, applied to a whole grid."""

    pointwise: Pointwise
    uses_gradient: bool = static()
    name: str | None = static(default=None)  # None for a user's own.

    def __call__(self, density: Array, gradient: Array | None = None) -> Array:
        """Return the energy per volume, `(points...)`.

        `density` is `(spins, points...)` and `gradient` is `(spins, 3, points...)`. A single
        spin channel holds the total density.
        """
        spins, *points = density.shape
        density = density.reshape(spins, -1) * (spins / 2)
        pairs = ((0, 0), (0, 1), (1, 1))[: 2 * spins - 1]
        sigma = jnp.zeros((len(pairs), density.shape[1]), density.dtype)
        if self.uses_gradient:
            assert gradient is not None
            gradient = gradient.reshape(spins, 3, -1) * (spins / 2)
            sigma = jnp.stack([sum(gradient[a] * gradient[b]) for a, b in pairs])
        if not isinstance(self.pointwise, Hoisted):
            return self.pointwise(density, sigma).reshape(points)
        density, sigma = density.repeat(2 // spins, 0), sigma.repeat(3 // len(pairs), 0)
        return jax.vmap(self.pointwise, 1)(density, sigma).reshape(points)


def find_functional(xc: str | Pointwise) -> Functional:
    """Look a name up, or wrap a function so that the arrays it captures are differentiable."""
    if not callable(xc):
        name = str(xc).lower()
        if NONLOCAL.search(name):
            raise ValueError(f"xc={xc!r} needs nonlocal correlation, which is not offered")
        if name not in FUNCTIONALS:
            raise ValueError(
                f"xc={xc!r} is not offered; choose from {', '.join(FUNCTIONALS)}, "
                "or pass a JAX function xc(density, sigma)"
            )
        return Functional(FUNCTIONALS[name], uses_gradient=name in GGAS, name=name)
    real = jax.dtypes.canonicalize_dtype(float)
    point = jax.ShapeDtypeStruct((2,), real), jax.ShapeDtypeStruct((3,), real)
    traced = jax.make_jaxpr(lambda density, sigma: xc(density, sigma))(*point)
    outputs: list[Any] = traced.out_avals
    if [(out.shape, out.dtype.kind) for out in outputs] != [((), "f")]:
        raise ValueError(
            f"xc returns {outputs}; it must return one real number, the energy per volume at "
            "a point, from density (up, down) and sigma (up·up, up·down, down·down)"
        )
    # An inner `jit` takes sigma whether or not it reads it, so look for what is left of it.
    _, (_, uses_gradient) = dce_jaxpr(traced.jaxpr, [True])
    return Functional(hoist(xc, *point), uses_gradient)
