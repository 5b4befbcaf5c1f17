"""Small problems that several test modules share."""

import contextlib
import json
import logging
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import edft_jax as edft
from edft_jax.problem.problem import prepared
from edft_jax.programs.compiler import compile_lowered, options
from edft_jax.solve.chunks import initialise
from edft_jax.solve.loop import advance
from edft_jax.solve.minimize import default_method

PAPER = json.loads((Path(__file__).parent / "reference" / "paper.json").read_text())


def random_array(rng, shape, complex_=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_ else 0)


def hubbard(seed=0, blocks=(), complex_=False, units=1.0, repulsion=2.0, **options):
    """Random hopping on 24 sites with on-site repulsion, from a random start."""
    rng = np.random.default_rng(seed)
    H = random_array(rng, (*blocks, 24, 24), complex_)
    H = (H + H.conj().mT) / 4
    weights = rng.uniform(0.5, 1.5, blocks)
    weights = weights / weights.mean()

    def energy(X, f):
        f = weights[..., None] * f
        density = ((X.conj() * X).real * f[..., None, :]).sum(-1).reshape(-1, 24).sum(0)
        hopping = jnp.sum((X.conj() * (H @ X)).real.sum(-2) * f)
        return jnp.asarray(units) * (hopping + repulsion / 2 * density @ density)

    options = {"electrons": 2.5 * weights.size, "temperature": 0.03 * units} | options
    start = random_array(rng, (*blocks, 24, 8), complex_)
    return edft.Problem(energy, start, weights=weights, **options)


def orbital_dependent():
    """Each orbital feels its own Hamiltonian, so X diag(f) X† does not fix the energy."""
    rng = np.random.default_rng(0)
    H = rng.normal(size=(3, 10, 10))
    H = H + H.mT

    def energy(X, f):
        return jnp.einsum("ai,iab,bi,i->", X, H, X, f)

    return edft.Problem(energy, rng.normal(size=(10, 3)), electrons=3)


@contextlib.contextmanager
def count_compilations():
    """Collect the name of each program that is compiled, or loaded from the cache."""
    compiled, log = [], logging.getLogger("edft_jax")

    def note(record):
        if record.msg.startswith("loaded"):
            compiled.append(f"jit({record.args[0].rpartition('.')[2]})")
        return True

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    level = log.level
    log.setLevel(logging.INFO)
    log.addFilter(note)
    try:
        yield compiled
    finally:
        log.removeFilter(note)
        log.setLevel(level)
        jax.monitoring.unregister_event_duration_listener(listener)


def assert_feasible(problem, result, ordered=True):
    X, f = np.asarray(result.orbitals), np.asarray(result.occupations)
    assert abs(X.conj().mT @ X - np.eye(f.shape[-1])).max() < 1e-12
    assert f.min() >= 0
    assert f.max() <= 1
    counts = (problem.weights[..., None] * f).reshape(*problem.electrons.shape, -1).sum(-1)
    assert abs(counts - problem.electrons).max() < 1e-12
    assert not ordered or (np.diff(result.levels) >= 0).all()


def difference(function, x, step, direction=1):
    """The five-point central difference, of each array that the function returns."""
    at = [jax.device_get(function(x + k * step * direction)) for k in (-2, -1, 1, 2)]
    return jax.tree.map(lambda a, b, c, d: (8 * (c - b) - (d - a)) / (12 * step), *at)


def evaluations_to(result, error, exact=None):
    """Count the evaluations that came this near the exact free energy, by default the last."""
    history = jax.device_get(result.history)
    close = history.free_energy - float(result.free_energy if exact is None else exact) < error
    return int(history.evaluations[close.argmax()]) if close.any() else None


def near(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array as the expected value."""
    return pytest.approx(np.asarray(expected), **tolerances)


def laid_out(lowered):
    """Compile a program with the buffers of a large job, but with unoptimised machine code."""
    chosen = options("cpu", optimise=True, plain_sums=False) | {"xla_backend_optimization_level": 0}
    return compile_lowered(lowered, chosen)[0]


def copies_of_orbitals(problem):
    """Return the whole memory of the default method's loop, over that of X, as for a large job."""
    method, ready = default_method(problem), jax.eval_shape(prepared, problem)
    ready, run = jax.eval_shape(lambda ready: initialise(ready, method), ready)
    return copies_held(advance.lower(ready, method, run, 0.0, 1, 1), problem)


def copies_held(lowered, problem):
    """Return a program's arguments and workspace, over the size of X."""
    memory = laid_out(lowered).memory_analysis()
    size = np.prod(problem.shape) * problem.dtype.itemsize
    return (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / size


def within(expected, tolerance):
    return pytest.approx(np.asarray(expected), abs=tolerance)
