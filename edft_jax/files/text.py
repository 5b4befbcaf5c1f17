"""Text files as editors and operating systems save them."""

import codecs
import os
import re
from pathlib import Path

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
PLAIN = str.maketrans({"\ufeff": "", "\x1a": "", "\xa0": " ", "\u2212": "-", "\r": "\n"})
# Files give coordinates, charges and occupancies to about this.
FILE_PRECISION = 1e-3


def read_text(path: str | os.PathLike[str]) -> str:
    """Read a file whose data is ASCII, with plain line ends, spaces and minus signs."""
    return decode(Path(path).read_bytes())


def without_comment(line: str) -> str:
    """Return the data on a line, which may be none."""
    return re.split("[#!]", line)[0].strip()


def decode(data: bytes) -> str:
    """Decode UTF-8, -16 or -32. Any other code page can differ in titles and comments alone."""
    encoding = next((name for name, marks in MARKS.items() if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 4:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        # Not final, so that the head of a file may end in the middle of a character.
        text = codecs.getincrementaldecoder(encoding)().decode(data, final=encoding == "utf-8")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return text.replace("\r\n", "\n").translate(PLAIN)
