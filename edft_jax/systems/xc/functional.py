"""Exchange and correlation. Each function gives the energy per volume at one point.

`density` is (n↑, n↓) and `sigma` is (∇n↑·∇n↑, ∇n↑·∇n↓, ∇n↓·∇n↓), as in libxc. A meta-GGA also
takes `tau`, (τ↑, τ↓). A spin density below a few rounding errors counts as zero, which keeps
derivatives of every order finite.
The functions here also take trailing grid axes, and one channel that stands for two equal spins.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import Partial

from edft_jax.programs.closures import Hoisted, hoist
from edft_jax.support.pytree import pytree, static
from edft_jax.systems.xc import correlation, exchange, hybrids, meta
from edft_jax.systems.xc.correlation import pbe_correlation, pw92_correlation, pz_correlation
from edft_jax.systems.xc.exchange import enhanced_exchange, slater_exchange

Pointwise = Callable[..., Array]
# Of density, sigma and tau.
ROWS = 2, 3, 2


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
META_GGAS: dict[str, Pointwise] = {"r2scan": meta.r2scan, "scan": meta.scan, "tpss": meta.tpss}
# The semilocal parts of each, and its entry in `kernels.py`.
NONLOCAL: dict[str, tuple[exchange.Factor, Pointwise, str]] = {
    "vdw-df": (exchange.revpbe, pw92_correlation, "vdw1"),
    "vdw-df2": (exchange.rpw86, pw92_correlation, "vdw2"),
    "optb88-vdw": (exchange.optb88, pw92_correlation, "vdw1"),
    "optb86b-vdw": (exchange.optb86b, pw92_correlation, "vdw1"),
    "rev-vdw-df2": (exchange.b86r, pw92_correlation, "vdw2"),
    "vdw-df-cx": (exchange.cx13, pw92_correlation, "vdw1"),
    "rvv10": (exchange.rpw86, pbe_correlation, "vv10"),
}
# The semilocal part of each, its fraction of exact exchange, and any screening per bohr.
HYBRIDS: dict[str, tuple[Pointwise, float, float | None]] = {
    "pbe0": (hybrids.pbe0, 0.25, None),
    "hse06": (hybrids.hse, 0.25, 0.106),
    "b3lyp": (hybrids.b3lyp, 0.2, None),
    "hf": (hybrids.hartree_fock, 1.0, None),
}
# pw.x's names, where they differ.
SYNONYMS = {
    "vdw-df-obk8": "optb88-vdw",
    "vdw-df-ob86": "optb86b-vdw",
    "vdw-df2-b86r": "rev-vdw-df2",
    "hse": "hse06",
}
FUNCTIONALS: dict[str, Pointwise] = {
    **{name: Partial(whole) for name, whole in (LOCAL | META_GGAS).items()},
    **{name: Partial(gga, *map(Partial, parts[:2])) for name, parts in (GGAS | NONLOCAL).items()},
}
pbe = FUNCTIONALS["pbe"]


@pytree
class Functional:
    """A pointwise function, applied to a whole grid."""

    pointwise: Pointwise
    uses_gradient: bool = static()
    name: str | None = static(default=None)  # None for a user's own.
    uses_tau: bool = static(default=False)
    kernel: str | None = static(default=None)  # Of the non-local part, which a call leaves out.
    exact: tuple[Any, Any] | None = (
        None  # A hybrid's fraction and screening. A call leaves it out too.
    )

    def __call__(
        self, density: Array, gradient: Array | None = None, tau: Array | None = None
    ) -> Array:
        """Return the energy per volume, `(points...)`.

        `density` and `tau` are `(spins, points...)`, and `gradient` is `(spins, 3, points...)`. A
        single spin channel holds the total.
        """
        spins, *points = density.shape
        arguments = [*libxc_arguments(density, gradient if self.uses_gradient else None)]
        if self.uses_tau:
            assert tau is not None
            arguments.append(tau.reshape(spins, -1) * (spins / 2))
        return self.at(*arguments).reshape(points)

    def semilocal(self) -> "Functional":
        """Return the GGA that stands in for a hybrid, or else this one."""
        return (
            self
            if self.exact is None
            else find_functional("blyp" if self.name == "b3lyp" else "pbe")
        )

    def at(self, *arguments: Array) -> Array:
        """Do the same for libxc's arguments, each `(rows, points)`."""
        if not isinstance(self.pointwise, Hoisted):
            return self.pointwise(*arguments)
        whole = (
            own.repeat(rows // len(own), 0) for own, rows in zip(arguments, ROWS, strict=False)
        )
        return jax.vmap(self.pointwise, 1)(*whole)


def libxc_arguments(density: Array, gradient: Array | None) -> tuple[Array, Array]:
    """Return `density` and `sigma`, with the points in one row."""
    spins = len(density)
    density, pairs = (
        density.reshape(spins, -1) * (spins / 2),
        ((0, 0), (0, 1), (1, 1))[: 2 * spins - 1],
    )
    if gradient is None:
        return density, jnp.zeros((len(pairs), density.shape[1]), density.dtype)
    gradient = gradient.reshape(spins, 3, -1) * (spins / 2)
    return density, jnp.stack([sum(gradient[a] * gradient[b]) for a, b in pairs])


def find_functional(xc: str | Pointwise) -> Functional:
    """Look a name up, or wrap a function so that the arrays it captures are differentiable."""
    if not callable(xc):
        name = str(xc).lower().replace("_", "-")
        if (name := SYNONYMS.get(name, name)) in HYBRIDS:
            return hybrid(name)
        if name not in FUNCTIONALS:
            raise ValueError(
                f"xc={xc!r} is not offered; choose from {', '.join(FUNCTIONALS | HYBRIDS)}, "
                "or pass a JAX function xc(density, sigma)"
            )
        kernel = NONLOCAL[name][2] if name in NONLOCAL else None
        return Functional(FUNCTIONALS[name], name not in LOCAL, name, name in META_GGAS, kernel)
    real, uses_tau = jax.dtypes.canonicalize_dtype(float), _needs_three_arguments(xc)
    point = [jax.ShapeDtypeStruct((rows,), real) for rows in ROWS[: 2 + uses_tau]]
    traced = jax.make_jaxpr(lambda *point: xc(*point))(*point)
    outputs: list[Any] = traced.out_avals
    if [(out.shape, out.dtype.kind) for out in outputs] != [((), "f")]:
        raise ValueError(
            f"xc returns {outputs}; it must return one real number, the energy per volume at "
            "a point, from density (up, down) and sigma (up·up, up·down, down·down)"
        )
    # An inner `jit` takes sigma whether or not it reads it, so look for what is left of it.
    uses_gradient = dce_jaxpr(traced.jaxpr, [True])[1][1]
    return Functional(hoist(xc, *point), uses_gradient, uses_tau=uses_tau)


def hybrid(name: str, fraction: Any = None, screening: Any = None) -> Functional:
    """Return one of `HYBRIDS`, with its own numbers unless others are given."""
    semilocal, *defaults = HYBRIDS[name]
    given = (
        default if own is None else own
        for own, default in zip((fraction, screening), defaults, strict=True)
    )
    exact: Any = tuple(np.float64(own) if isinstance(own, float) else own for own in given)
    return Functional(Partial(semilocal, *exact), True, name, exact=exact)


def _needs_three_arguments(xc: Pointwise) -> bool:
    third = list(inspect.signature(xc).parameters.values())[2:3]
    return any(own.default is own.empty and own.kind <= own.POSITIONAL_OR_KEYWORD for own in third)
