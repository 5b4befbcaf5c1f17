"""Text files as editors and operating systems save them."""

import math
import os
import re
from pathlib import Path

from edft_jax.support.extras import require

# Latin-1 stands for any legacy code page, since those differ in titles and comments alone.
NARROW = ["utf_8", "latin_1"]
# In these, every digit has a zero byte.
WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
PLAIN = str.maketrans({"\ufeff": "", "\x1a": "", "\xa0": " ", "\u2212": "-", "\r": "\n"})
# Files give coordinates, charges and occupancies to about this.
FILE_PRECISION = 1e-3


def decode(data: bytes) -> str:
    """Return the text, with plain line ends, spaces and minus signs."""
    text = require("charset_normalizer").from_bytes(
        data, threshold=math.inf, cp_isolation=NARROW + WIDE * (0 in data)
    )
    return str(text.best()).replace("\r\n", "\n").translate(PLAIN)


def read_text(path: str | os.PathLike[str]) -> str:
    return decode(Path(path).read_bytes())


def without_comment(line: str) -> str:
    """Return the data on a line, which may be none."""
    return re.split("[#!]", line)[0].strip()
