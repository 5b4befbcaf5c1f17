"""data-file-schema.xml: nested dicts to its text, and its `<output>` back to elements."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from edft_jax.files.text import read_text

NAME = "data-file-schema.xml"
NAMESPACE = "http://www.quantum-espresso.org/ns/qes/qes-1.0"
SCHEMA, VERSION = "http://www.quantum-espresso.org/ns/qes/qes_250521.xsd", "25.05.21"
ROOT = {
    "@xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "@xmlns:qes": NAMESPACE,
    "@xsi:schemaLocation": f"{NAMESPACE} {SCHEMA}",
    "@Units": "Hartree atomic units",
}
# XML cannot hold these, not even escaped.
FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Quantum ESPRESSO's reader takes lines of up to 1024 characters, and an escape has up to five.
LONGEST_TEXT = 190


def to_text(content: dict[str, Any]) -> str:
    """A key "@name" is an attribute and "$" the text. A list repeats its tag, and None omits it."""
    ElementTree.indent(root := _element("qes:espresso", ROOT | content))
    body = ElementTree.tostring(root, "unicode", short_empty_elements=False)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{body}\n'


def matrix(array: Any) -> dict[str, Any]:
    """Return a table, whose rows are Fortran's columns."""
    rows, columns = np.shape(array)
    return {"@rank": 2, "@dims": f"{columns} {rows}", "@order": "F", "$": np.asarray(array)}


def vector(array: Any) -> dict[str, Any]:
    return {"@size": np.size(array), "$": np.asarray(array)}


def read_output(path: Path) -> tuple[ElementTree.Element, int | None]:
    """Return `<output>` and the exit status. The rest may hold a title that is not escaped."""
    text = read_text(path)
    if not (found := re.search(r"(?s)\n\s*(<output>.*</output>)", text)):
        raise ValueError(f"{path} is cut short, or is not pw.x's: it has no <output>")
    status = re.search(r"<(?:exit_)?status>\s*(\d+)", text[found.end() :])
    try:
        return ElementTree.fromstring(found[1]), status and int(status[1])
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def numbers(parent: ElementTree.Element, path: str) -> np.ndarray:
    """Return a row for each element that matches."""
    return np.array([(own.text or "").split() for own in parent.iterfind(path)], float)


def _element(tag: str, content: Any) -> ElementTree.Element:
    element = ElementTree.Element(tag)
    for key, value in (content if isinstance(content, dict) else {"$": content}).items():
        if value is None:
            continue
        if key == "$":
            element.text = _text(value)
        elif key.startswith("@"):
            element.set(key[1:], _text(value))
        else:
            element.extend(
                _element(key, own) for own in (value if isinstance(value, list) else [value])
            )
    return element


def _text(value: Any) -> str:
    if isinstance(value, str):
        return FORBIDDEN.sub("\ufffd", value[:LONGEST_TEXT])
    words = [str(own).lower() for own in np.ravel(value).tolist()]
    lines = [" ".join(words[first : first + 3]) for first in range(0, len(words), 3)]
    return lines[0] if len(lines) == 1 else "\n" + "\n".join(lines) + "\n"
