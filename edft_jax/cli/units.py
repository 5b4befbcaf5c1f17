"""Units on the command line, in hartree and bohr."""

import re

from edft_jax.support.units import ANGSTROM, EV

ENERGY_UNITS = {"Ha": 1.0, "Ry": 0.5, "eV": EV, "meV": EV / 1000}
LENGTH_UNITS = {"bohr": 1.0, "A": ANGSTROM, "Å": ANGSTROM}
FIELD_UNITS = {"V/A": EV / ANGSTROM, "V/Å": EV / ANGSTROM, "V/nm": EV / ANGSTROM / 10, "au": 1.0}

# A bare number is per ångström, as in VASP's KSPACING.
WAVE_NUMBER_UNITS = {f"/{name}": 1 / length for name, length in LENGTH_UNITS.items()} | {
    "": 1 / ANGSTROM
}


def signed(option: str, text: str, units: dict[str, float]) -> float:
    """Do what `in_atomic_units` does, for a number that may be negative."""
    sign, rest = re.findall(r"(?s)\A\s*([-−+]?)(.*)", text)[0]
    try:
        return (1 if sign in "+" else -1) * in_atomic_units(option, rest, units)
    except ValueError:
        raise ValueError(
            f"{option} {text}: write a number, then its unit ({', '.join(units)})"
        ) from None


def in_atomic_units(option: str, text: str, units: dict[str, float]) -> float:
    """Convert a number and its unit. Only zero may go without one, unless "" is a unit."""
    factors = {name.lower(): factor for name, factor in units.items()}
    match = re.fullmatch(
        r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][+-]?[0-9]+)?)\s*(\w*/?\w*)\s*", text.lower()
    )
    if match:
        value, unit = float(match[1].replace("d", "e")), match[2]
        if unit in factors or (value == 0 and not unit):
            return value * factors.get(unit, 0)
    examples = {
        "K": "300K",
        "bohr": "1e-3bohr",
        "/A": "0.25/A",
        "eV": "0.5eV or 15Ha",
        "V/A": "0.1V/A",
    }
    example = next(example for unit, example in examples.items() if unit in units)
    raise ValueError(
        f"{option} {text}: write a number that is not negative, then its unit "
        f"({', '.join(filter(None, units))}), such as {example}"
    )
