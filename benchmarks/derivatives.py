"""The time of a reverse-mode gradient through the minimum, against that of the solve alone."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ase.build import bulk
from ase.units import Bohr

import edft_jax as edft
from benchmarks.tools import print_table, race, require, timed

Case = tuple[str, Callable[[Any], edft.Problem], np.ndarray]


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    base = edft.grid_model([(3, (0.35, 0.3)), (2, (0.65, 0.7))], 5, 10, 127, temperature=1.0)
    yield "grid 127², temperature", lambda T: base.replace(temperature=T), np.array(1.0)

    def in_field(field: jax.Array) -> edft.Problem:
        return base.replace(energy=lambda X, f: base.energy(X, f) + field @ (X**2 @ f))

    yield "grid 127², a potential", in_field, 0.1 * rng.normal(size=127**2)

    atoms = bulk("Al", cubic=True)
    atoms.rattle(0.05, seed=0)
    settings = {"kpts": (2, 2, 2), "xc": "lda", "temperature": 0.01}
    yield (
        "Al₄, positions",
        lambda R: edft.crystal(atoms, 10.0, positions=R, **settings),
        atoms.positions / Bohr,
    )


def measure(name: str, build: Callable[[Any], edft.Problem], x: np.ndarray) -> list[Any]:
    def outputs(x: Any) -> tuple[jax.Array, jax.Array]:
        problem = build(x)
        result = edft.minimize(problem)
        density = problem.density(result.orbitals, result.occupations)
        return result.free_energy, jnp.sum(density**2)

    solve = jax.jit(outputs)
    gradients = [jax.jit(jax.grad(lambda x, i=i: outputs(x)[i])) for i in range(2)]
    calls = [partial(function, x) for function in (solve, *gradients)]
    first, values = zip(*map(timed, calls), strict=True)
    for i, gradient in enumerate(values[1:]):
        size = jnp.linalg.norm(gradient.ravel())
        step = 1e-2 * gradient / size
        slope = (solve(x + step)[i] - solve(x - step)[i]) / 2e-2
        require(abs(slope / size - 1) < 1e-2, f"{name}: {size} against a difference of {slope}")
    alone, of_free_energy, of_density = race(*calls)
    return [name, x.size, alone, of_free_energy / alone, of_density / alone, first[2] - of_density]


if __name__ == "__main__":
    header = ["case", "parameters", "solve (s)", "∇ free energy", "∇ of the density", "compile (s)"]
    print_table(itertools.chain([header], itertools.starmap(measure, cases())))
