"""The variables of an ABINIT input, for each of its datasets, with lengths in bohr."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from edft_jax.files.arithmetic import number
from edft_jax.files.text import read_text
from edft_jax.support.extras import require

TOKEN = re.compile(r"""("[^"]*"|'[^'\n]*'|[^\s=,#!"]+)|[#!].*""")
INCLUDE = re.compile(r"""(?im)^[ \t]*include[ \t]+["']([^"'\n]+)["']""")
# A name, then the dataset that it is for, or how it starts or grows in a series.
NAME = re.compile(r"([a-z]\w*?)(\d*\?\d*|\?[:+*]|[:+*]\??|\d*)")
LENGTHS = "acell", "xcart"
OTHER_UNITS = re.compile(r"ha|hartrees?|ry|rydbergs?|ev|mev|k|kelvin|t|tesla|s|sec|second|as|fs")
MOST_VALUES, MOST_DATASETS, MOST_INCLUDES = 10**6, 9999, 100


class Dataset(dict[str, list[Any]]):
    """Each variable's values. Only those that are asked for as numbers need be numbers."""

    # Datasets of several sizes may share an array, and then each takes its first values.
    shares_arrays = False

    def array(self, name: str, size: int, default: Any = None) -> np.ndarray:
        if name not in self:
            if default is None:
                raise ValueError(f"it lacks {name}")
            return np.broadcast_to(default, size).astype(float)
        values = self[name]
        if values[-2:-1] == [Ellipsis]:
            values = values[:-2] + values[-1:] * (size - len(values) + 2)
        if words := [value for value in values if not isinstance(value, float)]:
            raise ValueError(f"{name} has the value {words[0]!r}, which is not a number")
        if len(values) < size or (len(values) > size and not self.shares_arrays):
            raise ValueError(f"{name} has {len(values)} value(s), but needs {size}")
        return np.array(values[:size])

    def count(self, name: str, default: int, most: int = MOST_VALUES) -> int:
        (value,) = self.array(name, 1, default)
        if value % 1 or not min(default, 1) <= value <= most:
            raise ValueError(f"{name} is {value:g}; it must be a whole number up to {most}")
        return int(value)


def datasets(text: str, path: str) -> list[Dataset]:
    """Resolve repeats, units, series and dataset suffixes."""
    variables = _variables(_with_includes(text, Path(path).parent))
    common = Dataset({name: by[""] for name, by in variables.items() if "" in by})
    common.shares_arrays = True
    count = common.count("ndtset", 0, MOST_DATASETS)
    indices = common.array("jdtset", count, np.arange(count) + 1).astype(int).tolist()
    if count and "udtset" in common:
        inner = int(common.array("udtset", 2)[1])
        indices = [10 * (i // inner + 1) + i % inner + 1 for i in range(count)]
    sizes_vary = any(set(variables.get(name, "")) - {""} for name in ("natom", "ntypat"))
    found = []
    for index in indices or [0]:
        values = {name: _in_dataset(name, by, index) for name, by in variables.items()}
        found.append(Dataset({name: value for name, value in values.items() if value is not None}))
        found[-1].shares_arrays = sizes_vary
    return found


def _with_includes(text: str, folder: Path) -> str:
    for _ in range(MOST_INCLUDES):
        if not (match := INCLUDE.search(text)):
            return text
        if not (path := folder / match[1]).is_file():
            raise ValueError(f"it includes {match[1]}, which is not there")
        text = text[: match.start()] + read_text(path) + text[match.end() :]
    raise ValueError(f"it includes more than {MOST_INCLUDES} files, or one that includes itself")


def _variables(text: str) -> dict[str, dict[str, list[Any]]]:
    """Return the values by name and suffix."""
    angstrom = 1 / require("ase.units").Bohr
    units = {"au": 1.0, "bohr": 1.0, "bohrs": 1.0, "nm": 10 * angstrom, "ang": angstrom}
    variables: dict[str, dict[str, list[Any]]] = {}
    name = ""
    values: list[Any] = []
    for word in filter(None, TOKEN.findall(text.lower())):
        if word in units or word.startswith("angstr"):
            if name in LENGTHS:
                scale = units.get(word, angstrom)
                values[:] = [scale * v if isinstance(v, float) else v for v in values]
            elif name in ("xred", "rprim", "scalecart") or (name == "xangst" and word[0] != "a"):
                raise ValueError(f"{name} takes no unit, but is followed by {word}")
        elif OTHER_UNITS.fullmatch(word):
            continue
        elif match := NAME.fullmatch(word):
            name, values = match[1], []
            if variables.setdefault(name, {}).setdefault(match[2], values) is not values:
                raise ValueError(f"it sets {word} twice")
        else:
            values.extend(_values(word))
    # Such a word is no variable, but it may be a unit.
    if bare := [name for name, by_suffix in variables.items() if not all(by_suffix.values())]:
        raise ValueError(f"{bare[0]} is neither a known unit nor followed by a value")
    return variables


def _values(word: str) -> list[Any]:
    """Expand 3*value. An ellipsis marks *value, which fills the rest of its array."""
    count, value = match.groups() if (match := re.fullmatch(r"(\d*)\*(.+)", word)) else ("1", word)
    if count and int(count) > MOST_VALUES:
        raise ValueError(f"{word} repeats its value more than {MOST_VALUES} times")
    try:
        value = number(value)
    except ValueError:
        return [word]
    return [value] * int(count) if count else [Ellipsis, value]


def _in_dataset(name: str, by_suffix: dict[str, list[Any]], index: int) -> list[Any] | None:
    """The most specific suffix wins. With `udtset`, the last digit counts the inner loop."""
    if not index:
        return by_suffix.get("")
    outer, inner = divmod(index, 10)
    for suffix in (f"{index}", f"{outer}?", f"?{inner}"):
        if suffix in by_suffix:
            return by_suffix[suffix]
    for form, steps in (("{}", index - 1), ("{}?", outer - 1), ("?{}", inner - 1)):
        if (first := by_suffix.get(form.format(":"))) is not None:
            increments, factors = (by_suffix.get(form.format(sign)) for sign in "+*")
            if len(changes := increments or factors or []) != len(first):
                raise ValueError(f"the series {name} needs a + or * for each of its values")
            return [
                a if not isinstance(a, float) else a + steps * b if increments else a * b**steps
                for a, b in zip(first, changes, strict=True)
            ]
    return by_suffix.get("")
