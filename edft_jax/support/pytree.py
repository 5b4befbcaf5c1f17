"""Frozen dataclasses that JAX can carry through its transformations."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the compiled program: a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


def aside(*, default: None) -> Any:
    """Mark a field that stays on the host. It is None once JAX has rebuilt the node."""
    return dataclasses.field(default=default, metadata={"aside": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, aside, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose unmarked fields are pytree children."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fixed = [field.name for field in dataclasses.fields(made) if field.metadata.get("static")]
    traced = [field.name for field in dataclasses.fields(made) if not field.metadata]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [vars(node)[name] for name in traced]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(constants: tuple[Any, ...], children: Any) -> T:
        # JAX rebuilds nodes around placeholders, which a constructor's checks would refuse.
        node = object.__new__(made)
        vars(node).update(zip(traced + fixed, (*children, *constants), strict=True))
        return node

    made.pytree_children = tuple(traced)
    jax.tree_util.register_pytree_node(made, flatten, unflatten)
    return made


def replace(node: T, **changes: Any) -> T:
    """Copy a node with some fields changed, without running its constructor."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def is_traced(tree: Any) -> bool:
    """Tell whether any leaf is a placeholder of `jit`, `vmap` or `grad` rather than a value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Tell whether a `jit` is recording, even if no value at hand depends on it."""
    return is_traced(checkpoint_name(0.0, "probe"))  # An operation that compiles nothing.


def known_value(number: Any) -> float | None:
    """Return a number's value, which `grad` shows but `jit` and `vmap` do not."""
    if is_traced(number) and is_traced(number := jax.lax.stop_gradient(number)):
        return None
    return float(jax.device_get(number))
