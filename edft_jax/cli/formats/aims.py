"""FHI-aims's geometry.in, in which ASE would pass over a line in another letter case."""

from typing import Any

from edft_jax.cli.formats import read_copy, without_comment


def frames(text: str, path: str) -> list[Any]:
    """Read the one structure."""
    lines = [without_comment(line).lower().split() for line in text.split("\n")]
    for words in lines:
        if words[:1] in (["atom"], ["atom_frac"]):
            words[-1] = words[-1].capitalize()
    return read_copy("\n".join(map(" ".join, lines)), "aims")
