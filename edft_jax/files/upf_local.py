"""Write another local potential into a UPF file's text."""

import re

import numpy as np

from edft_jax.files.upf import RYDBERG

# The free text is passed over, since it may hold anything.
SECTION = re.compile(rb"(?is)<PP_INFO\b.*?</PP_INFO\s*>|(<PP_LOCAL\b[^>]*>)[^<]*")


def with_local(content: bytes, local: np.ndarray) -> bytes:
    """The potential is in hartree, on the file's mesh."""
    words = [f"{value:24.15E}" for value in local / RYDBERG]
    lines = ["".join(words[first : first + 4]) for first in range(0, len(words), 4)]
    body = "\n".join(["", *lines, ""]).encode()
    return SECTION.sub(lambda found: found[1] + body if found[1] else found[0], content)
