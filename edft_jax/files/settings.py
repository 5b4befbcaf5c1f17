"""What becomes of the settings that a file holds besides its structure."""

import warnings
from numbers import Real
from typing import Any

import numpy as np

# The key in `Atoms.info` under which a reader lists those that bear on the physics.
UNUSED = "unused_settings"
# The key for a charge that a code's input gives the cell.
CHARGE = "cell_charge"
# Keys that extended XYZ files, trajectories and databases commonly carry.
CHARGES = "charge", "total_charge", "tot_charge"
ELECTRONIC = *CHARGES, "spin", "multiplicity", "total_magnetization"


def stated_charge(atoms: Any) -> Any:
    """Return the charge that a code's input or a file's header gives the cell, or 0."""
    stated = (value for key, value in atoms.info.items() if str(key).lower() in (CHARGE, *CHARGES))
    return next((value for value in stated if isinstance(value, Real) and value), 0)


def start_from_computed_moments(atoms: Any) -> None:
    """Let a file's computed moments stand in for initial ones, if it has none."""
    computed = getattr(atoms.calc, "results", {}).get("magmoms", 0)
    if np.ndim(computed) and not atoms.has("initial_magmoms"):
        # Rounded, since their noise would hide the symmetry. With none left, the solve decides.
        rounded = np.round(computed, 1) + 0.0
        atoms.set_initial_magnetic_moments(rounded if rounded.any() else None)


def warn_of_unused(atoms: Any, name: str) -> None:
    """Name each setting that the solve will not follow."""
    unused = atoms.info.pop(UNUSED, []) + [
        f"{key} = {value}"
        for key, value in atoms.info.items()
        if str(key).lower() in ELECTRONIC and str(value) not in _plain_values(key)
    ]
    if unused:
        warnings.warn(
            f"only the structure and moments are taken from {name}; the options decide the rest, "
            f"so these are not used: {', '.join(dict.fromkeys(unused))}",
            stacklevel=3,
        )


def _plain_values(key: str) -> tuple[str, ...]:
    return ("1", "1.0") if key.lower() == "multiplicity" else ("0", "0.0")
