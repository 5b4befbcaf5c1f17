"""`program`: like `jax.jit`, but quick to compile and kept between processes."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from edft_jax.programs import identity, residence
from edft_jax.programs.compiler import collector_paused, options
from edft_jax.programs.executable import prepare
from edft_jax.sharding.boundary import across_boundary, stand_ins
from edft_jax.support import cores
from edft_jax.support.platform import full_precision, variant
from edft_jax.support.pytree import is_staging, is_traced

# A program is optimised at once if its arguments hold this many numbers, or else after this many
# uses. By then, running it unoptimised has cost about as much as optimising it. Counts decide, and
# never a clock or the cache, so that a script gives the same digits on every run.
LARGE, OFTEN = 2**24, 200
# Executables held in memory for each function.
KEPT = 64
SINGLE = "float32", "complex64"


_is_rehearsal = contextvars.ContextVar("is_rehearsal", default=False)


@contextlib.contextmanager
def rehearsal() -> Iterator[None]:
    """Have programs return only their outputs' shapes, and compile side by side in other threads.

    XLA compiles most of a program on one core, so a chain of them is ready much sooner that way.
    """
    token = _is_rehearsal.set(True)
    try:
        yield
    finally:
        _is_rehearsal.reset(token)


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores.available(), "edft_jax compiler")


class Program:
    """A function of positional arguments. Under a JAX transformation it is a plain `jit`.

    On a mesh, its arguments and results are split as `sharding.axes` declares.
    """

    def __init__(
        self, function: Callable[..., Any], static: tuple[str, ...], donate: str | None, large: int
    ) -> None:
        functools.update_wrapper(self, function)
        names = list(inspect.signature(function).parameters)
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._is_ours = function.__module__.partition(".")[0] == identity.PACKAGE.name
        self._static, self._large = tuple(map(names.index, static)), large
        donated = () if donate is None else names.index(donate)
        # Without its unused arguments, a program's text would not say which ones it reads.
        jit = functools.partial(
            jax.jit, static_argnums=self._static, donate_argnums=donated, keep_unused=True
        )
        self._nested = jit(full_precision(function))
        self._jitted = jit(full_precision(across_boundary(function)))
        self._entry = functools.lru_cache(KEPT)(lambda key: residence.Entry(self, key[1]))

    def __call__(self, *arguments: Any, uses: int = 1, work: int = 1) -> Any:
        """Run the program. `uses` counts towards `OFTEN`.

        `work` multiplies its size, and so does an argument's `unseen_work`.
        """
        if is_traced(arguments) or is_staging():
            return self._nested(*arguments)
        if _is_debugging():
            return self._jitted(*arguments)
        with jax.core.eval_context():  # Out of any `grad` or `vmap` that the arguments escape.
            return self._run(arguments, uses, work)

    def _run(self, arguments: tuple[Any, ...], uses: int, work: int) -> Any:
        static = tuple(arguments[i] for i in self._static)
        dynamic = tuple(value for i, value in enumerate(arguments) if i not in self._static)
        leaves, structure = jax.tree.flatten((dynamic, {}))
        types = tuple(map(jax.typeof, leaves))
        places = tuple(map(_place, leaves))
        if (devices := _devices(places)) is None:
            return self._jitted(*arguments)
        platform = variant.value or devices[0].platform
        layout = types, places, platform, jax.sharding.get_abstract_mesh()
        entry = self._entry((static, structure, layout, devices, identity.settings()))
        entry.use(0 if _is_rehearsal.get() else uses)
        with entry.lock:
            executable = entry.executable
            if executable is None or (entry.uses > OFTEN and not entry.optimised):
                residence.make_room()
                size = sum(kind.size for kind in types)
                work *= max((getattr(own, "unseen_work", 1) for own in dynamic), default=1)
                optimise = entry.uses > OFTEN or work * size >= self._large
                # Pairwise sums matter where there are many terms or few digits. Matrices may be
                # merely stored in single precision; a solve in it has such scalars too.
                is_single = any(kind.ndim < 2 and str(kind.dtype) in SINGLE for kind in types)
                is_short = size < LARGE and not is_single
                chosen = options(devices[0].platform, optimise, plain_sums=is_short)
                with variant(platform), collector_paused():
                    description = self._describe(static, structure, layout)
                    entry.executable = executable = prepare(
                        self._name, self._jitted, arguments, description, structure, devices, chosen
                    )
                entry.optimised = optimise or devices[0].platform != "cpu"
        if _is_rehearsal.get():
            _compilers().submit(executable.compiled)  # If that fails, the real call will say why.
            return stand_ins(executable.outputs)
        return executable.compiled()(*dynamic)

    def compiled_for(self) -> Iterator[tuple[Any, int]]:
        """Yield each version's arguments, with None for their arrays, and its count of uses."""
        for entry in residence.entries_of(self):
            yield entry.structure.unflatten([None] * entry.structure.num_leaves)[0], entry.uses

    def lower(self, *arguments: Any) -> jax.stages.Lowered:
        """Trace and lower the program, as `jax.jit` does."""
        return self._jitted.lower(*arguments)

    def _describe(self, static: Any, structure: Any, layout: Any) -> str | None:
        if not self._is_ours:
            return None
        try:
            return f"{self._name}{identity.describe((static, structure))}{layout}"
        except identity.ForeignCodeError:
            return None


def program(
    *, static: tuple[str, ...] = (), donate: str | None = None, large: int = LARGE
) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function that is defined once, at the top of a module."""
    return lambda function: Program(function, static, donate, large)


def can_rehearse(arguments: Any) -> bool:
    """Tell whether a `rehearsal` would compile the programs that these arguments will need."""
    if cores.for_one_job() == 1 or jax.process_count() > 1 or _is_debugging():
        return False
    is_on_mesh = not jax.sharding.get_abstract_mesh().empty
    return is_on_mesh or not any(map(_place, jax.tree.leaves(arguments)))


def _is_debugging() -> bool:
    """These aids work through `jit` alone."""
    return any(
        getattr(jax.config, f"jax_{aid}") for aid in ("disable_jit", "debug_nans", "debug_infs")
    )


def _place(leaf: Any) -> Any:
    """Return a committed array's sharding, in one spelling for all that mean the same."""
    if not (
        isinstance(leaf, jax.ShapeDtypeStruct) or (isinstance(leaf, jax.Array) and leaf.committed)
    ):
        return None
    if not isinstance(place := leaf.sharding, NamedSharding):
        return place
    axes = [
        tuple(name for name in jax.tree.leaves(names) if place.mesh.shape[name] > 1) or None
        for names in place.spec
    ]
    while axes and axes[-1] is None:
        axes.pop()
    return place.update(spec=PartitionSpec(*axes))


def _devices(places: tuple[Any, ...]) -> tuple[Any, ...] | None:
    """Return where a program with arguments in these places runs, if that is plain to see."""
    if not (mesh := jax.sharding.get_mesh()).empty:
        return tuple(mesh.devices.flat)
    if held := {device for place in set(places) - {None} for device in place.device_set}:
        return tuple(held) if len(held) == 1 else None
    default = jax.default_device.value
    return (default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0],)
