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
from edft_jax.sharding.mesh import ROWS, Axes, default_mesh, mesh_in_use, pad, padding
from edft_jax.support.arrays import numpy_for
from edft_jax.support.cores import one_blas_thread
from edft_jax.support.pytree import is_staging, is_traced
from edft_jax.support.shapes import Shape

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


def stand_ins(outputs: T) -> T:
    """Return the shapes and types of a program's outputs, placed as the outputs will be."""

    def stand_in(leaf: Any, split: Split | None) -> Any:
        if isinstance(leaf, Padded):
            return Padded(stand_in(leaf.array, split), leaf.shape)
        mesh = jax.sharding.get_mesh()
        place = None if mesh.empty else NamedSharding(mesh, P(*_axes(leaf, split)))
        return jax.ShapeDtypeStruct(
            leaf.shape, leaf.dtype, sharding=place, weak_type=leaf.weak_type
        )

    return map_with_splits(stand_in, outputs)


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


def run_on_cores(orbitals: Shape, function: Callable[..., T], *arguments: Any, work: int = 1) -> T:
    """Run programs on the `default_mesh` for this shape, and hide that from the caller."""
    if is_traced(arguments) or is_staging() or (mesh := default_mesh(orbitals, work)) is None:
        return function(*arguments)
    with jax.core.eval_context(), jax.set_mesh(mesh), one_blas_thread():
        found = function(*place(arguments, mesh))
    return gathered(found)


def gathered(tree: T) -> T:
    """Return arrays that lie on this process's mesh as ordinary ones, which any code can take."""

    def whole(leaf: Any) -> Array:
        if isinstance(leaf, Padded):
            return jax.device_put(np.asarray(leaf.array)[tuple(map(slice, leaf.shape))])
        return jax.device_put(np.asarray(leaf))

    with jax.core.eval_context(), jax.set_mesh(None):
        return jax.tree.map(whole, tree, is_leaf=lambda node: isinstance(node, Padded))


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
