"""Read pseudopotentials in CP2K's format, refusing whatever could be read in two ways."""

import math
import re
from collections import deque
from typing import NamedTuple

from edft_jax.files.gth import (
    MAX_COEFFICIENTS,
    MAX_MOMENTUM,
    MAX_PROJECTORS,
    Channel,
    GTHParameters,
    functional_named,
)
from edft_jax.files.text import without_comment

NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)
DELIMITERS = (["END"], ["PSEUDOPOTENTIAL"])


class Line(NamedTuple):
    number: int
    words: list[str]


def parse(text: str, symbol: str, name: str | None = None) -> GTHParameters:
    """Return an element's entry: the one so named, the only one, or the only default."""
    entries = [entry for entry in _entries(text) if entry[0].words[0] == symbol.upper()]
    if not entries:
        raise ValueError(f"there is no pseudopotential for {symbol} in CP2K's format")
    chosen = entries
    if name is not None:
        chosen = [entry for entry in entries if name.upper() in entry[0].words[1:]]
    elif len(entries) > 1:
        chosen = [entry for entry in entries if _is_default(entry[0])]
    found = {_read_entry(entry) for entry in chosen} if name or len(chosen) == 1 else set()
    if len(found) != 1:
        choices = ", ".join(f"{' '.join(e[0].words[1:2])} (line {e[0].number})" for e in entries)
        problem = f"no single entry named {name!r}" if name else "several entries"
        raise ValueError(f"{symbol} has {problem}; write FILE:NAME with one of {choices}")
    return found.pop()


def _is_default(header: Line) -> bool:
    """CP2K's tables give the usual choice a second name, without the valence."""
    names = header.words[1:]
    return any(re.sub(r"-Q\d+$", "", name) in set(names) - {name} for name in names)


def _entries(text: str) -> list[list[Line]]:
    entries: list[list[Line]] = []
    for number, line in enumerate(text.split("\n"), 1):
        words = without_comment(line).upper().split()
        if not words or words in DELIMITERS:
            continue
        if re.fullmatch("[A-Z]{1,2}", words[0]):
            entries.append([])
        if entries:
            entries[-1].append(Line(number, words))
    return entries


class _Numbers:
    """The numbers of an entry, in order. Each record must start on a line of its own."""

    def __init__(self, lines: list[Line], header: Line) -> None:
        self.lines, self.words, self.line = deque(lines), deque[str](), header.number

    def error(self, message: str) -> ValueError:
        return ValueError(f"line {self.line}: {message}")

    def end_record(self) -> None:
        if self.words:
            raise self.error(f"{self.words[0]!r} is more than the counts before it call for")

    def real(self, meaning: str) -> float:
        if not self.words:
            if not self.lines:
                raise self.error(f"the entry ends before {meaning}")
            self.line, words = self.lines.popleft()
            self.words.extend(words)
        word = self.words.popleft()
        if not NUMBER.fullmatch(word) or not math.isfinite(value := float(word.replace("D", "E"))):
            raise self.error(f"{meaning} is {word!r}; write a number such as -1.25 or 1.25D-2")
        return value

    def count(self, meaning: str, most: int) -> int:
        value = self.real(meaning)
        if value not in range(most + 1):
            raise self.error(f"{meaning} is {value:g}; it must be a whole number from 0 to {most}")
        return int(value)

    def radius(self) -> float:
        self.end_record()
        return self.real("a radius")


def _read_entry(entry: list[Line]) -> GTHParameters:
    header, *lines = entry
    for line in lines:
        if "NLCC" in line.words:
            raise ValueError(f"line {line.number}: a nonlinear core correction is not offered")
    numbers = _Numbers(lines, header)
    shells = [numbers.count("an electron count", 99)]
    while numbers.words:
        shells.append(numbers.count("an electron count", 99))
    if not any(shells) or any(shells[MAX_MOMENTUM + 1 :]):
        raise numbers.error("list the valence electrons of the s, p, d and f shells")
    radius = numbers.radius()
    if radius <= 0:
        raise numbers.error("the local radius must be positive")
    size = numbers.count("the number of local coefficients", MAX_COEFFICIENTS)
    coefficients = tuple(numbers.real("a local coefficient") for _ in range(size))
    numbers.end_record()
    size = numbers.count("the number of channels", MAX_MOMENTUM + 1)
    if has_spin_orbit := list(numbers.words) == ["SOC"]:
        numbers.words.clear()
    channels = tuple(_read_channel(numbers, has_spin_orbit and ell > 0) for ell in range(size))
    numbers.end_record()
    if numbers.lines:
        raise ValueError(f"line {numbers.lines[0].number}: this follows the entry's last channel")
    functional = functional_named(header.words[1:])
    return GTHParameters(tuple(shells), radius, coefficients, channels, functional, has_spin_orbit)


def _read_channel(numbers: _Numbers, has_k: bool) -> Channel:
    radius = numbers.radius()
    size = range(numbers.count("the number of projectors", MAX_PROJECTORS))
    if size and radius <= 0:
        raise numbers.error("a projector's radius must be positive")

    def matrix(name: str) -> tuple[tuple[float, ...], ...]:
        upper = {(i, j): numbers.real(f"an element of {name}") for i in size for j in size[i:]}
        return tuple(tuple(upper[min(i, j), max(i, j)] for j in size) for i in size)

    return Channel(radius, matrix("h"), matrix("k") if has_k else None)
