"""Memory on each device and communication in each step, read from the compiled loop."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import edft_jax as edft
from benchmarks.tools import print_table
from tests.on_devices import compiled_loop
from tests.systems.crystal.cases import CASES, problem_of

COLLECTIVE = r"= (.*?) (all-reduce|all-to-all|all-gather|collective-permute)(?:-start)?\("
BYTES = {"c128": 16, "f64": 8, "s64": 8}


def sizes(code: str) -> Iterator[tuple[str, int]]:
    """Yield each collective's kind, and the bytes that a device holds after it."""
    for outputs, kind in re.findall(COLLECTIVE, code):
        arrays = re.findall(r"(\w+)\[([\d,]*)\]", outputs)
        yield (
            kind,
            sum(BYTES.get(t, 4) * np.prod(np.fromstring(s, int, sep=",")) for t, s in arrays),
        )


def measure(name: str, problem: edft.Problem) -> list[Any]:
    loops = [compiled_loop(problem, devices) for devices in (None, 4)]
    memory = [loop.memory_analysis() for loop in loops]
    one, four = ((m.argument_size_in_bytes + m.temp_size_in_bytes) / 2**20 for m in memory)
    collectives = list(sizes(loops[1].as_text()))
    counts = Counter(kind for kind, _ in collectives)
    largest = max(size for _, size in collectives) / (
        math.prod(problem.shape) * problem.dtype.itemsize
    )
    traffic = ", ".join(f"{count} {kind}" for kind, count in counts.most_common())
    return [name, problem.shape, one, four, traffic, largest]


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    header = ["case", "X", "one device (MiB)", "each of four", "collectives", "largest, over X"]
    grid = edft.grid_model([(3, (0.3, 0.35)), (2, (0.7, 0.6))], 5, 10, 255, 1.0)
    crystals = (
        measure(name, problem_of(CASES[name])) for name in ("al4_displaced", "al32_rattled")
    )
    print_table([header, measure("grid, 255²", grid), *crystals])
