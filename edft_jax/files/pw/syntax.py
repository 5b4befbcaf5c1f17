"""The namelists and cards of a pw.x input, with no meaning attached to them yet."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from edft_jax.files.text import without_comment
from edft_jax.support.extras import require

SIGNATURE = re.compile(r"(?im)^\s*&system\b")
# It ends at the first slash that is outside quotes and comments.
NAMELIST = re.compile(
    r"""(?im)^[ \t]*&(\w+)((?:'[^'\n]*'|"[^"\n]*"|[!#].*+|[^'"!#/&])*+)(/|&end\b)?"""
)
CARD = re.compile(
    r"(?i)(atomic_(?:species|positions|forces|velocities)|(?:additional_)?k_points|cell_parameters"
    r"|ref_cell_parameters|occupations|constraints|solvents|hubbard|total_charge)\b(.*)"
)
# The parser would make a list as long as any index or repeat count.
HUGE_ARRAY = re.compile(r"\([\s\d,:+-]*\d{5}[\s\d,:+-]*\)\s*=|[=,\s]\d{5,}\*")
STRAY_START = re.compile(r"(?:[\s,]|[!#].*+)*+([^\s=(,]++)(?!\s*[=(])")
NUMERIC = re.compile(r"[\d.+(-]")
# Of those that are read. With no index, one value is the first entry.
ARRAYS = re.compile(r"celldm|starting_magnetization|hubbard_u")


@dataclass(frozen=True)
class Card:
    option: str  # In lower case, without its brackets.
    rows: list[list[str]]


@dataclass(frozen=True)
class PwInput:
    """Names are in lower case. An array's entries are keywords of their own, like `celldm(1)`."""

    namelists: dict[str, dict[str, Any]]
    cards: dict[str, Card]

    def card(self, name: str) -> Card:
        if name not in self.cards:
            raise ValueError(f"it has no {name.upper()} card")
        return self.cards[name]

    def has(self, name: str, group: str = "system") -> bool:
        return self.value(name, None, group) is not None

    def value(self, name: str, default: Any, group: str = "system") -> Any:
        """Return a keyword that takes one value."""
        keywords = self.namelists.get(group, {})
        if any(given.startswith(f"{name}(") for given in keywords):
            raise ValueError(f"{name} takes one value and no index; write decimals with a point")
        return keywords.get(name, default)

    def flag(self, name: str, group: str = "system") -> bool:
        if not isinstance(value := self.value(name, False, group), bool):
            raise ValueError(f"{name} = {value!r} is neither .true. nor .false.")
        return value

    def word(self, name: str, default: str, group: str = "system") -> str:
        """Return a keyword's text, in lower case."""
        return str(self.value(name, default, group)).strip().lower()

    def number(self, name: str, default: float | None = None, group: str = "system") -> float:
        """Return a keyword, which is required if it has no default."""
        value = self.value(name, default, group)
        if value is None:
            raise ValueError(f"&{group} lacks {name}")
        if isinstance(value, bool) or not isinstance(value, int | float) or not np.isfinite(value):
            raise ValueError(f"{name} = {value!r} is not a number")
        return value


def parse(text: str) -> PwInput:
    """Split an input into its namelists and cards."""
    namelists: dict[str, dict[str, Any]] = {}
    for name, body, end in NAMELIST.findall(text):
        if not end:
            raise ValueError(f"&{name} has no closing /, or a quote in it is left open")
        if name.lower() in namelists:
            raise ValueError(f"it has &{name} twice; put each input in a file of its own")
        namelists[name.lower()] = _keywords(name, body)
    return PwInput(namelists, _cards(NAMELIST.sub("", text)))


def whole_rows(rows: list[list[str]], width: int, count: float) -> list[list[str]]:
    """Leave out short lines, and past the count any words, such as "End final coordinates"."""
    return [
        row
        for i, row in enumerate(rows)
        if len(row) >= width and (i < count or NUMERIC.match(row[1]))
    ]


def _keywords(name: str, body: str) -> dict[str, Any]:
    if HUGE_ARRAY.search(body):
        raise ValueError(f"&{name} has an array with over 9,999 entries")
    if stray := STRAY_START.match(body):  # The parser would drop it.
        raise ValueError(f"&{name} begins with {stray[1]!r}, which has no =")
    parser = require("f90nml").Parser()
    parser.comment_tokens = "!#"
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # It only warns of a value that it drops.
        group = parser.reads(f"&group {body}\n/")["group"]
    keywords = {}
    for key, value in group.items():
        first = group.start_index.get(key, [1])
        if ARRAYS.fullmatch(key) and not isinstance(value, list):
            value = [value]
        for index, entry in _entries(value, first):
            # The parser takes a word that lacks its = as one more value of the keyword before.
            if index and isinstance(entry, str) and (index[0] > 1 or ARRAYS.fullmatch(key)):
                raise ValueError(f"{entry!r} after {key} in &{name} is neither a number nor set")
            keywords[f"{key}({','.join(map(str, index))})" if index else key] = entry
    return keywords


def _entries(value: Any, first: list[int | None]) -> list[tuple[tuple[int, ...], Any]]:
    """List an array's values with their Fortran indices. The outermost list runs over the last."""
    if not isinstance(value, list):
        return [] if value is None else [((), value)]
    start = 1 if first[-1] is None else first[-1]
    return [
        ((*index, i), entry)
        for i, part in enumerate(value, start)
        for index, entry in _entries(part, first[:-1])
    ]


def _cards(text: str) -> dict[str, Card]:
    cards: dict[str, Card] = {}
    rows: list[list[str]] = []  # A title above the first card belongs to none.
    for line in filter(None, map(without_comment, text.split("\n"))):
        if not (match := CARD.fullmatch(line)):
            rows.append(line.replace(",", " ").split())
        elif (name := match[1].lower()) in cards:
            raise ValueError(f"it has {name.upper()} twice")
        else:
            rows = []
            cards[name] = Card(match[2].lower().strip(" \t={}()[]"), rows)
    return cards
