"""Where a solve runs. The problem is placed here once, and the result is collected here once."""

import contextlib
import platform
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from edft_jax.methods.method import Method
from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.footprint import peak_bytes
from edft_jax.problem.padding import crop
from edft_jax.problem.problem import Problem, padded
from edft_jax.problem.start import State
from edft_jax.programs.program import program
from edft_jax.result import Result
from edft_jax.sharding.axes import Padded
from edft_jax.sharding.boundary import gathered, is_first_process, is_sharded, place
from edft_jax.sharding.mesh import cores_for, default_mesh, make_mesh
from edft_jax.support import checks, cores, memory
from edft_jax.support.arrays import resize
from edft_jax.support.pytree import replace
from edft_jax.support.shapes import Shape

# With fewer orbitals than this, their eigenproblems are too small to gain from threads.
THREADED_ORBITALS = 256


@dataclass(frozen=True)
class Placement:
    """Without a mesh, one device in one process."""

    mesh: Mesh | None = None
    # Nobody asked for the mesh, so the result must be like one from a single device.
    is_default: bool = False

    def suited_to(self, problem: Problem) -> "Placement":
        """Fit the mesh to a problem that is padded. Unasked, a large crystal gets every core."""
        if self.mesh is not None:
            return Placement(make_mesh(list(self.mesh.devices.flat), problem.shape))
        if not problem.traits.needs_a_device_per_core:
            return self
        return Placement(default_mesh(problem.shape, problem.work), is_default=True)

    @property
    def is_first_process(self) -> bool:
        """Whether this process is the one that prints and writes."""
        return is_first_process(self.mesh)

    @contextlib.contextmanager
    def activated(self, problem: Problem) -> Iterator[None]:
        """Put the mesh in use, and keep LAPACK's idle threads from spinning on XLA's cores."""
        m, n = problem.shape[-2:]
        with contextlib.ExitStack() as stack:
            if self.mesh is not None:
                stack.enter_context(jax.core.eval_context())  # Leave any vmap, as under jacfwd.
                stack.enter_context(jax.set_mesh(self.mesh))
            # A molecule has m = n, and PySCF may want the threads for its Fock matrices.
            if self.mesh is not None or n < min(m, THREADED_ORBITALS):
                stack.enter_context(cores.one_blas_thread())
            yield

    def require_memory(self, problem: Problem, method: Method) -> None:
        """Refuse a solve that cannot fit on the devices that it will use."""
        needed = memory_needed(problem, method)
        if needed >= memory.NEGLIGIBLE:
            devices = jax.local_devices()[:1] if self.mesh is None else list(self.mesh.devices.flat)
            remedy = (
                f"That is for {method!r} and orbitals of shape {problem.shape}, on {len(devices)} "
                "device(s); shorten the method's history, take fewer orbitals, or pass more devices"
            )
            memory.require(needed, remedy, memory.on_devices(devices, self._hosts()))

    def _hosts(self) -> int:
        """Count the hosts. Each process puts a checksum of its host's name in its own place."""
        names = [0] * jax.process_count()
        names[jax.process_index()] = 1 + zlib.crc32(platform.node().encode()) % 2**30
        return len(set(self.max_over_processes(*names)) - {0})

    def place(self, problem: Problem) -> Problem:
        """Send each device its part."""
        return problem if self.mesh is None else place(problem, self.mesh)

    def collect(self, result: Result, shape: Shape) -> Result:
        """Crop a result to the user's shape, and leave it where any code can read it."""
        if self.mesh is None:
            return crop(result, shape)
        if self.is_default:
            with jax.set_mesh(None):
                return crop(gathered(result), shape)
        state = State(result.orbitals)
        state = state if state.orbitals.shape == shape else _cropped(state, shape)
        # JAX cannot combine arrays that lie on different devices, so the rest goes to the host.
        # The occupations stay on the mesh, which is how `problem.density` finds it again.
        result = crop(jax.device_get(replace(result, orbitals=None)), shape)
        f = result.occupations
        return replace(result, orbitals=_readable(state), occupations=place(f, self.mesh))

    def max_over_processes(self, *numbers: int) -> Sequence[int]:
        """Return the largest of each number, so that processes pause, save and stop together."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return numbers
        rows = jax.make_array_from_callback(
            (self.mesh.size, len(numbers)),
            NamedSharding(self.mesh, P(self.mesh.axis_names)),
            lambda _: np.array([numbers], "int32"),
        )
        with jax.core.eval_context(), jax.set_mesh(self.mesh):
            return np.asarray(_largest(rows)).tolist()


ONE_DEVICE = Placement()


def memory_needed(problem: Problem, method: Method) -> float:
    """Estimate a solve's peak, in bytes."""
    tables = problem.energy.table_bytes if isinstance(problem.energy, SystemEnergy) else 0
    return peak_bytes(problem.shape, problem.dtype.itemsize, tables, method.kept_copies(problem))


def choose_placement(devices: int | Sequence[Any] | None, problem: Problem) -> Placement:
    """Check `minimize`'s argument: a count, or a list of JAX devices."""
    if devices is None:
        return ONE_DEVICE
    if not isinstance(devices, Sequence | np.ndarray) or isinstance(devices, str):
        count = checks.whole_number("devices", devices)
        if count > jax.device_count():
            raise ValueError(f"devices={count}, but JAX has {jax.device_count()}; pass fewer")
        devices = jax.devices()[:count]
    chosen = list(np.ravel(devices))
    known = all(isinstance(device, jax.Device) for device in chosen)
    if not chosen or not known or len(set(chosen)) < len(chosen):
        raise ValueError(f"devices={devices!r}: pass a count, or distinct entries of jax.devices()")
    if jax.process_index() not in {device.process_index for device in chosen}:
        raise ValueError("devices has none of this process's own; pass jax.devices() everywhere")
    return Placement(make_mesh(chosen, problem.shape))


def devices_used(problem: Problem, result: Result) -> int:
    """Count the devices on which the default method found a result."""
    if is_sharded(result.occupations):
        return len(result.occupations.sharding.device_set)
    return (
        cores_for((own := padded(problem)).shape, own.work)
        if problem.traits.needs_a_device_per_core
        else 1
    )


def device_name(count: int) -> str:
    """Name this many of JAX's devices, for a report."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return f"{count} CPU core{'s' * (count > 1)}"
    return f"{count} x " * (count > 1) + device.device_kind


@program()
def _largest(rows: jax.Array) -> jax.Array:
    return rows.max(0)


def _readable(state: State) -> Any:
    """Return the orbitals as they are if this process holds them evenly, or else on the host."""
    X = state.orbitals
    if not isinstance(X, Padded) and X.is_fully_addressable:
        return X
    # An orbital at a time, so that no device ever holds them all.
    return np.stack([np.asarray(_column(state, i)) for i in range(X.shape[-1])], -1)


@program(static=("shape",))
def _cropped(state: State, shape: Shape) -> State:
    return State(resize(state.orbitals, shape))


@program()
def _column(state: State, i: int) -> jax.Array:
    return state.orbitals[..., i]
