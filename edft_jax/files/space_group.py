"""From a CIF's name for its space group to the operations, by spglib's table of all settings."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from edft_jax.support.extras import require

HALL = "_space_group_name_hall", "_symmetry_space_group_name_hall"
SYMBOL = "_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full"
NUMBER = "_space_group_it_number", "_symmetry_int_tables_number"
CHOICE = "_symmetry_space_group_setting", "_space_group_it_coordinate_system_code"
SETTINGS = range(1, 531)
MONOCLINIC, CUBIC = range(3, 16), range(195, 231)
# The ICSD writes S and Z for the two origins.
SUFFIX = re.compile(r"(?:\s*:\s*([12hr])|\s+([hrsz]))$")


def possible_operations(tags: Mapping[str, Any], cell: np.ndarray) -> list[list[str]]:
    """Return the operations, as x,y,z triplets, of each setting that fits the name and the cell."""
    hall, symbol, number, choice = (_first(tags, keys) for keys in (HALL, SYMBOL, NUMBER, CHOICE))
    if not (name := hall or symbol or number):
        return [["x,y,z"]]
    if suffix := SUFFIX.search(symbol):
        symbol, choice = symbol[: suffix.start()], suffix[1] or suffix[2]
        choice = {"s": "1", "z": "2"}.get(choice, choice)
    spglib, metric = require("spglib"), cell @ cell.T
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Of how spglib would report a failure.
        groups = _named([spglib.get_spacegroup_type(i) for i in SETTINGS], hall, symbol, number)
        chosen = [group for group in groups if choice and group.choice.lower().startswith(choice)]
        tables = [spglib.get_symmetry_from_database(g.hall_number) for g in chosen or groups]
    fitting = [
        list(map(_triplet, table["rotations"], table["translations"]))
        for table in tables
        if abs(table["rotations"].mT @ metric @ table["rotations"] - metric).max()
        <= 1e-3 * metric.max()
    ]
    if not fitting:
        cause = "does not fit its cell" if groups else "is unknown, or contradicts its number"
        raise ValueError(f"its space group {name!r} {cause}; list the symmetry operations")
    return fitting


def _first(tags: Mapping[str, Any], keys: tuple[str, ...]) -> str:
    values = (" ".join(str(tags.get(key, "?")).lower().split()) for key in keys)
    return next((value for value in values if value not in ("?", ".", "")), "")


def _named(groups: list[Any], hall: str, symbol: str, number: str) -> list[Any]:
    groups = [group for group in groups if number in ("", str(group.number))]
    if by_hall := [group for group in groups if group.hall_symbol.lower() == hall]:
        return by_hall
    if symbol:
        return [group for group in groups if re.fullmatch(_spellings(group), _packed(symbol))]
    # A number means the standard axes, but leaves the origin open.
    standard = [g for g in groups if g is groups[0] or g.choice in ("2", "R")]
    return [] if hall else standard


def _spellings(group: Any) -> str:
    """Match the full and short symbols, and their older forms without e glides or a cubic bar."""
    short = group.international_short
    if group.number in MONOCLINIC:
        short = " ".join(word for word in group.international_full.split() if word != "1")
    pattern = f"{_packed(group.international_full)}|{_packed(short)}".replace("e", "[abce]")
    return pattern.replace("-3", "-?3") if group.number in CUBIC else pattern


def _packed(symbol: str) -> str:
    return re.sub(r"[\s_()]", "", symbol.lower())


def _triplet(rotation: np.ndarray, translation: np.ndarray) -> str:
    return ",".join(
        "".join(f"{'-+'[int(w > 0)]}{axis}" for w, axis in zip(row, "xyz", strict=True) if w)
        + f"+{round(12 * t)}/12"
        for row, t in zip(rotation, translation, strict=True)
    )
