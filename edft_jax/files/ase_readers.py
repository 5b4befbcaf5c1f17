"""Hand tidied text to ASE's readers."""

import io
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from edft_jax.support.extras import require


def read_lines(lines: Iterable[str], format: str, path: str) -> list[Any]:
    """Have ASE read tidied lines. Some of its readers look at the files beside `path`."""
    stream = io.StringIO("\n".join(lines) + "\n")
    stream.name = path
    return require("ase.io").read(stream, ":", format)


def read_copy(text: str, format: str) -> list[Any]:
    """Have ASE read decoded text, in a format that it takes only as bytes or from a file."""
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "structure")).write_text(text, encoding="ascii", errors="replace")
        return require("ase.io").read(copy, ":", format)
