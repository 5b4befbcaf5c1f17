"""The tags, attributes and numbers of a UPF file.

Version 1 is not XML, and many files of version 2 are not well formed, so sections are found by
their tags alone.
"""

import re
from typing import NamedTuple

import numpy as np

_ATTRIBUTES = r"""(?:"[^"]*"|'[^']*'|[^>"'])*"""


class Section(NamedTuple):
    attributes: dict[str, str]
    body: str
    indices: tuple[int, ...] = ()  # As in PP_QIJL.1.2.0.


def find_all(text: str, name: str) -> list[Section]:
    """Return every PP_NAME and PP_NAME.1, PP_NAME.2 and so on."""
    sections = []
    for tag in re.finditer(rf"(?i)<(PP_{name}(?:\.\d+)*)(?=[\s/>])({_ATTRIBUTES})>", text):
        pairs = re.findall(r"""(\w+)\s*=\s*("[^"]*"|'[^']*')""", tag[2])
        attributes, body = {key.lower(): value[1:-1].strip() for key, value in pairs}, ""
        if not tag[2].endswith("/"):
            end = re.compile(rf"(?i)</{re.escape(tag[1])}\s*>").search(text, tag.end())
            if end is None:
                raise ValueError(f"it is truncated: {tag[1]} has no end")
            body = text[tag.end() : end.start()]
        sections.append(Section(attributes, body, tuple(map(int, tag[1].split(".")[1:]))))
    return sections


def find_one(text: str, name: str) -> Section:
    sections = find_all(text, name)
    if not sections:
        raise ValueError(f"it has no PP_{name}, so it is truncated or damaged")
    if len(sections) > 1:
        raise ValueError(f"it has {len(sections)} of PP_{name}; a file holds one pseudopotential")
    return sections[0]


def find_exactly(text: str, name: str, count: int) -> list[Section]:
    sections = find_all(text, name)
    if len(sections) != count:
        raise ValueError(
            f"its header promises {count} of PP_{name}, but it has {len(sections)}, so it is "
            "truncated or damaged"
        )
    return sections


def numbers_in(body: str, name: str, count: int | None = None) -> np.ndarray:
    body = body.lower().replace("d", "e").replace(",", " ")
    try:
        values = np.array(body.split(), float)
    except ValueError:
        try:
            # Fortran leaves the E out of an exponent of three digits.
            values = np.array(re.sub(r"(?<=\d)(?=[+-]\d{3}(\s|$))", "e", body).split(), float)
        except ValueError as error:
            raise ValueError(f"PP_{name} is damaged: {error}") from None
    if not np.isfinite(values).all():
        raise ValueError(f"PP_{name} holds NaN or infinity")
    if count is not None and len(values) != count:
        raise ValueError(f"PP_{name} has {len(values)} numbers, where it should have {count}")
    return values


def word_of(fields: dict[str, str], name: str) -> str:
    if name not in fields:
        raise ValueError(f"it does not give {name}")
    return fields[name]


def number_of(fields: dict[str, str], name: str) -> float:
    word = word_of(fields, name)
    try:
        return float(numbers_in(word, name, 1)[0])
    except ValueError:
        raise ValueError(f"its {name}, {word!r}, is not a number") from None


def count_of(fields: dict[str, str], name: str) -> int:
    number = number_of(fields, name)
    if number < 0 or number % 1:
        raise ValueError(f"its {name}, {number:g}, is not a count")
    return int(number)


def flag_of(fields: dict[str, str], name: str) -> bool:
    word = fields.get(name, "f").lower().strip(".")
    if word not in ("t", "true", "f", "false"):
        raise ValueError(f"its {name}, {word!r}, is neither true nor false")
    return word[0] == "t"
