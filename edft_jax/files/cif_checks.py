"""Compare the atoms read from a CIF with what the file says of them elsewhere."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from edft_jax.support.extras import require

FORMULA = "_chemical_formula_sum"
MULTIPLICITY = "_atom_site_symmetry_multiplicity", "_atom_site_site_symmetry_multiplicity"
# Formulas and volumes are rounded.
TOLERANCE = 0.02


def formulas(tags: Mapping[str, Any]) -> list[dict[str, float]]:
    """Return each way to read the formula: CO2 is carbon dioxide, or cobalt in capitals."""
    elements = {*require("ase.data").chemical_symbols[1:], "D"}
    text, found = str(tags.get(FORMULA, "")), []
    for spelling in (text, text.title()):
        term = r"([A-Z][a-z]?)\s*([0-9]+\.?[0-9]*|\.[0-9]+)?\s*"
        terms = re.findall(term, spelling)
        if terms and not re.sub(term, "", spelling).strip() and {s for s, _ in terms} <= elements:
            counts: dict[str, float] = {}
            for symbol, count in terms:
                symbol = "H" if symbol == "D" else symbol
                counts[symbol] = counts.get(symbol, 0) + float(count or 1)
            found.append({symbol: count for symbol, count in counts.items() if count})
    return [counts for counts in found if counts]


def stated_atoms(tags: Mapping[str, Any]) -> int:
    """Return the sum of the sites' multiplicities, or 0 if the file gives none."""
    stated: Any = next(filter(None, map(tags.get, MULTIPLICITY)), [])
    return sum(count for count in np.ravel(stated).tolist() if isinstance(count, int))


def check(atoms: Any, tags: Mapping[str, Any]) -> None:
    """Refuse another composition. Programs often leave the other figures stale, so those warn."""
    found, read = Counter(atoms.symbols), atoms.get_chemical_formula()
    stated = formulas(tags)
    units = [len(atoms) / sum(f.values()) for f in stated if _is_in_proportion(found, f)]
    if stated and not units:
        raise ValueError(
            f"its sites and symmetry give {read}, but its formula is {tags[FORMULA]!r}; mend "
            f"them, or remove {FORMULA} to solve {read}"
        )
    figures = {
        "_cell_formula_units_z": (tags.get("_cell_formula_units_z"), units[0] if units else 0),
        "_cell_volume": (tags.get("_cell_volume"), atoms.cell.volume),
        "the sum of its multiplicities": (stated_atoms(tags), len(atoms)),
    }
    for name, (said, seen) in figures.items():
        if isinstance(said, int | float) and said and seen and abs(seen / said - 1) > TOLERANCE:
            warnings.warn(
                f"the CIF was read as {read}, which implies {seen:.6g} for {name}, "
                f"but it gives {said:.6g}; check its cell and symmetry",
                stacklevel=1,
            )


def _is_in_proportion(found: Counter[str], formula: dict[str, float]) -> bool:
    if found.keys() != formula.keys():
        return False
    ratios = [found[symbol] / count for symbol, count in formula.items()]
    return max(ratios) <= (1 + TOLERANCE) * min(ratios)
