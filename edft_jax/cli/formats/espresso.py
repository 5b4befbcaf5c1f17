"""Input for pw.x, in which ASE would take a card's unit from the comment beside it."""

import re
from typing import Any

from edft_jax.cli.formats import read_lines, without_comment

SIGNATURE = re.compile(r"(?im)^\s*&system\b")
CARD = re.compile(r"(?i)\s*(cell_parameters|atomic_positions|atomic_species)")


def frames(text: str, path: str) -> list[Any]:
    """Read the one structure."""
    lines = (
        without_comment(line).upper() if CARD.match(line) else line for line in text.split("\n")
    )
    return read_lines(lines, "espresso-in", path)
