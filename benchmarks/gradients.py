"""Autodiff against hand-written gradients of the grid model, in jitted JAX and in NumPy."""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import edft_jax as edft
from benchmarks.numpy_model import NumpyModel
from benchmarks.tools import print_table, race, require, timed, warm_up
from edft_jax.problem.energy import SystemEnergy
from edft_jax.support.pytree import pytree, static
from edft_jax.systems.grid import box
from edft_jax.systems.grid.paper import SYSTEMS

MODEL = SYSTEMS["Z3-Z2"] | {"temperature": 1.0}


def analytic(potential: Array, kernel: Array, X: Array, f: Array) -> Any:
    """Return E, 2 HX diag(f) and diag(X†HX), with one stencil and one pruned convolution."""
    points, size = len(potential), len(kernel)
    density = (X**2 @ f).reshape(potential.shape)
    spectrum = kernel * jnp.fft.fft(jnp.fft.rfft(density, size), size, 0)
    hartree = jnp.fft.irfft(jnp.fft.ifft(spectrum, axis=0)[:points], size)[:, :points]
    HX = box.kinetic(X, potential.shape) + (potential + hartree).reshape(-1, 1) * X
    levels = jnp.sum(X * HX, 0)
    return levels @ f - jnp.vdot(hartree, density) / 2, (2 * f * HX, levels)


@pytree
class HandWritten(SystemEnergy):
    """An energy whose gradient comes from `rule(*arrays, X, f)` rather than from autodiff."""

    arrays: tuple[Array, ...]
    rule: Any = static()

    def __call__(self, X: Array, f: Array) -> Array:
        energy, (by_X, by_f) = self.rule(*self.arrays, *jax.lax.stop_gradient((X, f)))
        return _attach(energy, by_X, by_f, X, f)

    def density(self, X: Array, f: Array) -> Array:
        return X**2 @ f


@jax.custom_vjp
def _attach(energy: Array, by_X: Array, by_f: Array, X: Array, f: Array) -> Array:
    return energy


_attach.defvjp(
    lambda energy, by_X, by_f, X, f: (energy, (by_X, by_f)),
    lambda saved, scale: (None, None, None, scale * saved[0], scale * saved[1]),
)


def on_host(model: NumpyModel, X: Array, f: Array) -> Any:
    shape = X.shape

    def call(pieces: list[Array], f: Array) -> Any:
        return model.value_and_gradient(np.concatenate(pieces).reshape(shape), np.asarray(f))

    # On one core, a callback with a large argument can hang.
    pieces = jnp.array_split(X.ravel(), X.size // 8192 + 1)
    return jax.pure_callback(call, (f.sum(), (X, f)), pieces, f)


@jax.jit
def automatic(energy: Any, X: Array, f: Array) -> Any:
    return jax.value_and_grad(energy, (0, 1))(X, f)


def prepare(points: int) -> tuple[edft.Problem, NumpyModel, tuple[Array, Array]]:
    problem = jax.device_put(edft.grid_model(**MODEL | {"points": points}))
    model = NumpyModel(MODEL["nuclei"], points)
    return problem, model, (problem.energy.potential, jnp.asarray(model.kernel))


def one_evaluation(sizes: list[int]) -> Iterator[list[Any]]:
    yield [
        *("m", "autodiff (ms)", "JAX by hand (ms)", "ratio", "NumPy by hand (ms)", "ratio"),
        *("difference", "compile, autodiff (s)", "by hand (s)"),
    ]
    for points in sizes:
        problem, model, arrays = prepare(points)
        X, f = np.random.default_rng(0).normal(size=(points**2, 10)) / points, np.arange(10) / 9
        on_device = jax.device_put((X, f))
        calls = (
            partial(automatic, problem.energy, *on_device),
            partial(jax.jit(analytic), *arrays, *on_device),
            partial(model.value_and_gradient, X, f),
        )
        first, values = zip(*map(timed, calls), strict=True)
        difference = max(
            float(abs(a - b).max() / abs(b).max())
            for other in values[1:]
            for a, b in zip(jax.tree.leaves(values[0]), jax.tree.leaves(other), strict=True)
        )
        require(difference < 1e-12, f"gradients differ by {difference:.1e} at m = {points**2}")
        auto, hand, numpy = race(*calls, least=7)
        yield [
            *(points**2, 1e3 * auto, 1e3 * hand, auto / hand, 1e3 * numpy, auto / numpy),
            *(f"{difference:.0e}", first[0] - auto, first[1] - hand),
        ]


def whole_solve(sizes: list[int]) -> Iterator[list[Any]]:
    yield [
        *("m", "evaluations", "autodiff (ms)", "JAX by hand (ms)", "ratio"),
        *("NumPy by hand (ms)", "ratio", "compile, autodiff (s)"),
    ]
    for points in sizes:
        problem, model, arrays = prepare(points)
        energies = (
            problem.energy,
            HandWritten(arrays, analytic),
            HandWritten((), partial(on_host, model)),
        )
        calls = [
            partial(edft.minimize, problem.replace(energy=e), progress=False) for e in energies
        ]
        first, results = zip(*map(timed, calls), strict=True)
        spread = np.ptp([result.free_energy for result in results])
        require(spread < 1e-8 and all(r.converged for r in results), f"solves at m = {points**2}")
        for call in calls:
            warm_up(call)
        auto, hand, numpy = race(*calls)
        yield [
            *(points**2, int(results[0].evaluations), 1e3 * auto, 1e3 * hand, auto / hand),
            *(1e3 * numpy, auto / numpy, first[0] - auto),
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="*", default=[25, 63, 127, 255, 511, 1023])
    parser.add_argument("--solve", type=int, nargs="*", default=[25, 255], metavar="POINTS")
    arguments = parser.parse_args()
    print_table(one_evaluation(arguments.points))
    print_table(whole_solve(arguments.solve))
