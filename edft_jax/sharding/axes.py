"""Which axes of an array are split over the mesh. A pytree declares that in a field's type.

@pytree
class Point:
    orbitals: Orbitals  # Split by spin, k-point and row.
    energy: Array  # Undeclared, so every device has a copy.
"""

import functools
import inspect
import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import jax
from jax import Array

from edft_jax.sharding.mesh import BLOCKS, ROWS, SPINS, Axes
from edft_jax.support.pytree import pytree, replace, static
from edft_jax.support.shapes import Shape

T = TypeVar("T")


@dataclass(frozen=True)
class Split:
    """The mesh's axis for each of an array's last axes.

    The array may have fewer axes. If X has no spin or k-point axis, that axis of the mesh has
    length 1, so a history's axis in its place is not split.
    """

    last: Axes

    def axes(self, ndim: int) -> Axes:
        return ((None,) * ndim + self.last)[len(self.last) :]


BY_ROW = Split((SPINS, BLOCKS, ROWS, None))
BY_BLOCK = Split((SPINS, BLOCKS, None))

Orbitals = Annotated[Array, BY_ROW]  # (blocks..., m, n)
Matrices = Annotated[Array, Split((SPINS, BLOCKS, None, None))]  # (blocks..., n, n)
ByBand = Annotated[Array, BY_BLOCK]  # (blocks..., n)
# A crystal's tables, on the host or on a device.
ByWave = Annotated[Any, Split((BLOCKS, ROWS))]  # (k, m)
WaveColumns = Annotated[Any, Split((BLOCKS, ROWS, None))]  # (k, m, columns)
ByKPoint = Annotated[Any, Split((BLOCKS, None))]  # (k, anything)


@pytree
class Padded:
    """An array between two programs, where JAX allows only shards of equal size."""

    array: Array
    shape: Shape = static()

    @property
    def dtype(self) -> Any:
        return self.array.dtype


def map_with_splits(
    function: Callable[[Any, Split | None], Any], tree: T, split: Split | None = None
) -> T:
    """Map each array, or `Padded`, together with what its field declares."""

    def visit(node: Any) -> Any:
        if not (splits := _declared(node.__class__)):
            return function(node, split)
        fields = {name: map_with_splits(function, getattr(node, name), s) for name, s in splits}
        return node._replace(**fields) if hasattr(node, "_replace") else replace(node, **fields)

    def ends_here(node: Any) -> bool:
        return isinstance(node, Padded) or bool(_declared(node.__class__))

    return jax.tree.map(visit, tree, is_leaf=ends_here)


@functools.cache
def _declared(kind: Any) -> list[tuple[str, Split | None]]:
    """List the children of a `@pytree` class or a named tuple; of anything else, none."""
    names = getattr(kind, "pytree_children", None) or getattr(kind, "_fields", ())
    if kind is Padded or not names:
        return []
    hints: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        is_ours = base.__module__.startswith("edft_jax.")  # Others may name what is not imported.
        hints |= inspect.get_annotations(base, eval_str=is_ours)
    return [(name, _split_in(hints.get(name))) for name in names]


def _split_in(hint: Any) -> Split | None:
    if isinstance(hint, Split):
        return hint
    return next(filter(None, map(_split_in, typing.get_args(hint))), None)
