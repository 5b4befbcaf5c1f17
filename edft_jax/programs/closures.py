"""Turn a user's function into a pytree whose leaves are the arrays that it captures.

Captured arrays would otherwise be compiled in, and hidden from differentiation.
"""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from edft_jax.programs.identity import code_of
from edft_jax.support.platform import full_precision
from edft_jax.support.pytree import pytree, static


@dataclass(frozen=True)
class _Program:
    """A traced function, equal to any other that compiles to the same code."""

    fingerprint: object
    run: Callable[..., jax.Array] = field(compare=False)


@pytree
class Hoisted:
    """A function of arrays with fixed shapes, and the arrays that it captured."""

    captured: list[Any]
    program: _Program = static()

    def __call__(self, *arguments: jax.Array) -> jax.Array:
        return self.program.run(self.captured, *arguments)


def hoist(function: Callable[..., Any], *examples: Any, differentiable: bool = True) -> Hoisted:
    """Trace a function that returns one array, for arguments shaped like the examples."""
    specs = [jax.ShapeDtypeStruct(example.shape, example.dtype) for example in examples]
    # A new lambda each time: JAX's own cache would miss a changed global or attribute.
    traced = jax.make_jaxpr(full_precision(lambda *values: jnp.asarray(function(*values))))(*specs)
    jaxpr, captured = traced.jaxpr, list(traced.consts)

    def run(captured: list[Any], *arguments: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, captured, *arguments)[0]

    def with_derivative(captured: list[Any], *arguments: jax.Array) -> Any:
        value, pull_back = jax.vjp(lambda *arguments: run(captured, *arguments), *arguments)
        return value, pull_back(value)

    shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in captured]
    probe = jax.jit(with_derivative if differentiable else run, keep_unused=True)
    # Lowering drops a `stop_gradient` on what was captured, which the jaxpr still shows.
    code = code_of(probe, shapes, *specs) + re.sub(r" at 0x\w+", "", str(jaxpr))
    # The code does not say which Python function a callback calls.
    fingerprint = object() if "callback" in code else hashlib.sha256(code.encode()).digest()
    return Hoisted(captured, _Program(fingerprint, run))
