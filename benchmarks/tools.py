"""Timing and Markdown tables, for every benchmark."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

from edft_jax.programs.program import OFTEN

ROOT = Path(__file__).parents[1]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Return the seconds that one call takes, and its value."""
    started = time.perf_counter()
    value = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - started, value


def run_python(arguments: list[str], cache: str, **variables: str) -> tuple[float, str]:
    """Return the seconds that a Python process takes with this cache, and what it prints."""
    settings = os.environ | {"EDFT_JAX_CACHE": cache, "PYTHONPATH": str(ROOT)} | variables
    settings.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    settings.pop("TF_CPP_MIN_LOG_LEVEL", None)  # Importing JAX here set it.
    started = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], env=settings, cwd=ROOT)
    return time.perf_counter() - started, output.decode()


def race(*calls: Callable[[], Any], seconds: float = 1.0, least: int = 3) -> list[float]:
    """Return each call's best time. They take turns, so that a slow spell hits them all."""
    rounds: list[list[float]] = []
    while len(rounds) < least or sum(map(sum, rounds)) < seconds:
        rounds.append([timed(call)[0] for call in calls])
    return [min(times) for times in zip(*rounds, strict=True)]


def warm_up(call: Callable[[], Any], seconds: float = 0.1) -> None:
    """Repeat a quick solve until its programs are optimised, as they are in a long sweep."""
    if timed(call)[0] < seconds:
        for _ in range(OFTEN):
            call()


def print_table(rows: Iterable[Sequence[Any]]) -> None:
    """Print rows as they come; the first is the header."""
    for i, row in enumerate(rows):
        cells = (
            format(cell, ".3g" if abs(cell) < 1000 else ".0f")
            if isinstance(cell, float)
            else str(cell)
            for cell in row
        )
        print("|", " | ".join(cells), "|", flush=True)
        if i == 0:
            print("|" + " --- |" * len(row))
    print()


def require(agreement: bool, what: str) -> None:
    """A timing of a wrong answer is worth nothing."""
    if not agreement:
        raise SystemExit(f"the answers disagree: {what}")
