"""Memory on each device and communication in each step, read from the compiled loop."""

import math
from collections import Counter
from typing import Any

import jax
import numpy as np

import edft_jax as edft
from benchmarks.tools import print_table
from tests.on_devices import collectives, compiled_loop
from tests.systems.crystal.cases import CASES, problem_of

BYTES = {"c128": 16, "c64": 8, "f64": 8, "s64": 8}


def size(arrays: list[tuple[str, str]]) -> int:
    return sum(BYTES.get(t, 4) * np.prod(np.fromstring(s, int, sep=",")) for t, s in arrays)


def measure(name: str, problem: edft.Problem) -> list[Any]:
    loops = [compiled_loop(problem, devices) for devices in (None, 4)]
    memory = [loop.memory_analysis() for loop in loops]
    one, four = ((m.argument_size_in_bytes + m.temp_size_in_bytes) / 2**20 for m in memory)
    found = collectives(loops[1])
    counts = Counter(kind for kind, _ in found)
    largest = max(size(arrays) for _, arrays in found) / (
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
