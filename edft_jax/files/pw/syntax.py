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
    r"|ref_cell_parameters|occupations|constraints|solvents|hubbard|total_charge)\b"
    r"[\s={(\[]*([^\s={}()\[\]]*(?:\s*=\s*[^\s})\]]+)?)(.*)"
)
# pw.x looks for these anywhere on a card's first line.
OPTIONS = re.compile(r"(?i)alat|angstrom|automatic|bohr|crystal|gamma|tpiba")
OWN_NAMELISTS = "control", "system", "electrons", "ions", "cell", "fcp", "rism"
# Fortran reads these cards, so 3*4 is 4 4 4. In the others it is a product.
WITH_REPEATS = "k_points", "additional_k_points", "cell_parameters"
REPEAT = re.compile(r"(?i)(?<!\S)([1-9])\*([\d.+-][\d.de+-]*)(?!\S)")
ONE_DOT = re.compile(r"(?i)\.(t|true|f|false)|(t|true|f|false)\.")
# The parser would make a list as long as any index or repeat count.
HUGE_ARRAY = re.compile(r"\([\s\d,:+-]*\d{5}[\s\d,:+-]*\)\s*=|[=,\s]\d{5,}\*")
STRAY_START = re.compile(r"(?:[\s,]|[!#].*+)*+([^\s=(,]++)(?!\s*[=(])")
NUMERIC = re.compile(r"[\d.+(-]")
# Of those that are read. With no index, one value is the first entry.
ARRAYS = re.compile(r"celldm|starting_magnetization|hubbard_(u|j0|alpha|beta)|london_(c6|rvdw)")


@dataclass(frozen=True)
class Card:
    option: str  # In lower case, without its brackets.
    rows: list[list[str]]


@dataclass(frozen=True)
class PwInput:
    """Names are in lower case. An array's entries are keywords of their own, like `celldm(1)`."""

    namelists: dict[str, dict[str, Any]]
    cards: dict[str, Card]
    saved_cell: tuple[np.ndarray, float] | None = None  # With its alat, in place of the input's.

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

    def flag(self, name: str, group: str = "system", default: bool = False) -> bool:
        if not isinstance(value := self.value(name, default, group), bool):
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
    for found in NAMELIST.finditer(text):
        name, body, end = found.groups()
        if not end:
            raise ValueError(f"&{name} has no closing /, or a quote in it is left open")
        if name.lower() not in OWN_NAMELISTS and _cards(text[: found.start()]):
            continue  # Past the cards, it is for another program.
        keywords = _keywords(name, body)
        if keywords and name.lower() in namelists:
            raise ValueError(f"it has &{name} twice; put each input in a file of its own")
        namelists.setdefault(name.lower(), keywords)
    return PwInput(namelists, _cards(text))


def first_rows(rows: list[list[str]], count: float, width: int, source: str) -> list[list[str]]:
    """Return as many lines as `source` promises. Like pw.x, pass over any more."""
    if count < 1 or count % 1:
        raise ValueError(f"{source} promises {count:g} lines; write a whole number from 1")
    whole = [row for row in rows[: int(count)] if len(row) >= width]
    if len(whole) < count:
        raise ValueError(
            f"{source} promises {count:g} lines of {width} fields, but {len(whole)} are there"
        )
    return whole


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
            is_logical = isinstance(entry, str) and ONE_DOT.fullmatch(entry)
            label = f"{key}({','.join(map(str, index))})" if index else key
            keywords[label] = "t" in entry.lower() if is_logical else entry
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
    name, rows = "", list[list[str]]()  # A title above the first card belongs to none.
    for line in filter(None, map(without_comment, NAMELIST.sub("", text).split("\n"))):
        if not (match := CARD.fullmatch(line)):
            words = line.replace(",", " ")
            rows.append((REPEAT.sub(_repeated, words) if name in WITH_REPEATS else words).split())
        elif (name := match[1].lower()) in cards:
            raise ValueError(f"it has {name.upper()} twice")
        elif other := OPTIONS.search(match[3]):
            raise ValueError(f"{line!r} has {other[0]} after its first word; keep one option")
        else:
            rows = []
            cards[name] = Card(match[2].lower(), rows)
    return cards


def _repeated(match: re.Match[str]) -> str:
    return " ".join([match[2]] * int(match[1]))
