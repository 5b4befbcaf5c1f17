"""A linear map that names its own transpose, in every mode of differentiation.

JAX's `linear_call` cannot be batched, and traces both maps whether or not they are used.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


@dataclass(frozen=True)
class _Map:
    forward: Callable[..., Any]
    transpose: Callable[..., Any]
    inputs: Any  # The structure of (fixed, x).
    outputs: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]

    @property
    def fixed(self) -> int:
        return self.inputs.children()[0].num_leaves

    def __call__(self, *leaves: Any) -> list[Any]:
        return jax.tree.leaves(self.forward(*self.inputs.unflatten(leaves)))


def linear(
    forward: Callable[..., Any], transpose: Callable[..., Any], fixed: Any, x: Any, like: Any
) -> Any:
    """Return `forward(fixed, x)`, which is linear in x and has the shapes and types of `like`.

    `transpose(fixed, x_like, y)` is used in reverse mode, with None for each leaf of y that is
    zero. `fixed` is not differentiated.
    """
    leaves, inputs = jax.tree.flatten((jax.lax.stop_gradient(fixed), x))
    results = jax.tree.leaves(like)
    outputs: Any = jax.tree.structure(like)
    types = tuple((result.shape, result.dtype) for result in results)
    return outputs.unflatten(
        _linear.bind(*leaves, of=_Map(forward, transpose, inputs, outputs, types))
    )


def _apply(*leaves: Any, of: _Map) -> list[Any]:
    return of(*leaves)


def _types(*_: Any, of: _Map) -> list[Any]:
    return [jax.core.ShapedArray(*kind) for kind in of.types]


def _jvp(primals: Any, tangents: Any, of: _Map) -> tuple[Any, Any]:
    moved = map(ad.instantiate_zeros, tangents[of.fixed :])
    return _linear.bind(*primals, of=of), _linear.bind(*primals[: of.fixed], *moved, of=of)


def _transpose(cotangents: Any, *leaves: Any, of: _Map) -> list[Any]:
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(leaves)
    unknown = [ad.is_undefined_primal(leaf) for leaf in leaves]
    types = [leaf.aval if ad.is_undefined_primal(leaf) else jax.typeof(leaf) for leaf in leaves]
    x_like = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types[of.fixed :]]
    y = of.outputs.unflatten([None if isinstance(c, ad.Zero) else c for c in cotangents])
    found = jax.tree.leaves(of.transpose(*of.inputs.unflatten([*leaves[: of.fixed], *x_like]), y))
    found = [None] * of.fixed + found
    return [value if wanted else None for value, wanted in zip(found, unknown, strict=True)]


def _batch(leaves: Any, axes: Any, of: _Map) -> tuple[Any, list[int]]:
    """From here on JAX transposes `forward` by itself, which is only slower."""
    return jax.vmap(of, tuple(axes))(*leaves), [0] * len(of.types)


_linear = Primitive("edft_jax_linear")
_linear.multiple_results = True
_linear.def_impl(_apply)
_linear.def_abstract_eval(_types)
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(_apply))
