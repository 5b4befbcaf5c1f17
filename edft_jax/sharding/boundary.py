"""Send arrays to their devices, and carry them into and out of compiled programs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from edft_jax.sharding.axes import Padded, Split, map_with_splits
from edft_jax.sharding.mesh import ROWS, Axes, mesh_in_use, pad, padding
from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import is_traced

T = TypeVar("T")


def place(tree: T, mesh: Mesh) -> T:
    """Send each device its own part of every array."""

    def put(leaf: Any, split: Split | None) -> Any:
        axes = _axes(leaf, split)
        sharding = NamedSharding(mesh, P(*axes))
        if isinstance(leaf, Array):
            is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            if is_key or (leaf.committed and leaf.sharding.is_equivalent_to(sharding, leaf.ndim)):
                return leaf
        # Other processes' devices can be reached from the host alone.
        xp = np if mesh.is_multi_process else numpy_for(leaf)
        whole = xp.asarray(leaf, jnp.result_type(leaf))
        widths = padding(whole.shape, axes, mesh)
        even = xp.pad(whole, widths) if np.any(widths) else whole
        if xp is np:
            array = jax.make_array_from_callback(even.shape, sharding, lambda index: even[index])
        else:
            array = jax.device_put(even, sharding)
        return array if even is whole else Padded(array, whole.shape)

    return map_with_splits(put, tree)


def across_boundary(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a program's body, so that it never sees the padding of shards.

    Inside a program XLA can split an array unevenly, but between programs JAX cannot.
    """

    def trim(leaf: Any, split: Split | None) -> Any:
        if isinstance(leaf, Padded):
            leaf = lax.slice(leaf.array, (0,) * len(leaf.shape), leaf.shape)
        return leaf if split is None else _constrain(leaf, split)

    def even_out(leaf: Array, split: Split | None) -> Any:
        array = _constrain(pad(leaf, _axes(leaf, split), mesh_in_use()), split)
        return array if array.shape == np.shape(leaf) else Padded(array, leaf.shape)

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> T:
        if mesh_in_use() is None:
            return function(*arguments)
        return map_with_splits(even_out, function(*map_with_splits(trim, arguments)))

    return wrapped


def as_declared(tree: T) -> T:
    """Inside a program, hold every array to its declared split."""
    return tree if mesh_in_use() is None else map_with_splits(_constrain, tree)


def is_sharded(array: Any) -> bool:
    """Tell whether an array, such as a result's occupations, lies on one of our meshes."""
    sharding = None if is_traced(array) else getattr(array, "sharding", None)
    return isinstance(sharding, NamedSharding) and ROWS in sharding.mesh.axis_names


def run_on_mesh_of(array: Any, program: Callable[..., T], *arguments: Any) -> T:
    """Run a program on the mesh that `array` lies on, if there is one."""
    if not is_sharded(array) or is_traced(arguments):
        return program(*arguments)
    with jax.set_mesh(mesh := array.sharding.mesh):
        return program(*place(arguments, mesh))


def is_first_process(holder: Any) -> bool:
    """Tell whether this process is the first of those that share an array or a mesh."""
    if isinstance(holder, Mesh | Array):
        devices = holder.devices.flat if isinstance(holder, Mesh) else holder.sharding.device_set
        return jax.process_index() == min(device.process_index for device in devices)
    return True


def _axes(leaf: Any, split: Split | None) -> Axes:
    return (split or Split(())).axes(np.ndim(leaf))


def _constrain(leaf: Array, split: Split | None) -> Array:
    return lax.with_sharding_constraint(leaf, P(*_axes(leaf, split)))
