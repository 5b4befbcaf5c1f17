"""The atoms of a pw.x input, and a list of all else in it that bears on the physics."""

import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from edft_jax.files.arithmetic import number
from edft_jax.files.pw import lattice
from edft_jax.files.pw.space_group import with_every_atom
from edft_jax.files.pw.spin import starting_moments
from edft_jax.files.pw.syntax import NUMERIC, PwInput, first_rows, parse
from edft_jax.files.settings import CHARGE, UNUSED
from edft_jax.files.upf import UPFData
from edft_jax.support.extras import require

STRUCTURE = re.compile(
    r"nat|ntyp|nspin|noncolin|tot_charge|(starting_magnetization|angle[12])\(\d+\)|"
    "space_group|uniqueb|origin_choice|rhombohedral"
)
# Of &control and &electrons, only these change the answer. Most of &system does.
PHYSICAL = re.compile(r"tefield|dipfield|lelfield|lberry|gate|lfcp\w*|trism|twochem|efield.*")
# For each card, the keyword that counts its lines, and the fields that a line needs.
COUNTED = {
    "atomic_species": ("ntyp", 3),
    "atomic_positions": ("nat", 4),
    "atomic_forces": ("nat", 3),
    "atomic_velocities": ("nat", 4),
}
NOBLE_GASES = np.array([0, 2, 10, 18, 36, 54, 86])


def frames(text: str, path: str) -> list[Any]:
    """Read the one structure."""
    pw = with_every_atom(parse(text))
    atoms = atoms_of(pw)
    warn_of_surplus(pw)
    if charge := pw.number("tot_charge", 0):
        atoms.info[CHARGE] = charge
    atoms.info[UNUSED] = list(_settings(pw))
    return [atoms]


def atoms_of(pw: PwInput, potentials: Sequence[UPFData] = ()) -> Any:
    """Return `ase.Atoms`, with each atom's species as its tag, counted from 1.

    Without each species' pseudopotential, its element and valence are told from the names.
    """
    cell, alat = lattice.lattice(pw)
    species = counted_rows(pw, "atomic_species")
    labels = [row[0].lower() for row in species]
    if len(set(labels)) < len(labels):
        raise ValueError("ATOMIC_SPECIES has one label twice")
    rows = counted_rows(pw, "atomic_positions")
    if unknown := [row[0] for row in rows if row[0].lower() not in labels]:
        raise ValueError(
            f"atom {unknown[0]} is not in the ntyp = {len(labels)} lines of ATOMIC_SPECIES"
        )
    kinds = np.array([labels.index(row[0].lower()) for row in rows])
    if potentials:
        numbers = np.array([require("ase.data").atomic_numbers[own.element] for own in potentials])
        valence = np.array([own.charge for own in potentials])
    else:
        numbers = np.array([_element(row[0], row[2]) for row in species])
        valence = _valence(numbers)
    positions = np.array([[number(word) for word in row[1:4]] for row in rows])
    bohr = require("ase.units").Bohr
    return require("ase").Atoms(
        numbers[kinds],
        positions @ position_axes(pw.card("atomic_positions").option, cell, alat) * bohr,
        tags=kinds + 1,
        magmoms=None if (moments := starting_moments(pw, valence)) is None else moments[kinds],
        cell=cell * bohr,
        pbc=True,
    )


def free_coordinates(pw: PwInput) -> np.ndarray:
    """Read if_pos, `(atoms, 3)`, where 0 fixes a Cartesian coordinate."""
    rows = [row[4:] or ["1"] * 3 for row in counted_rows(pw, "atomic_positions")]
    for atom, flags in enumerate(rows, 1):
        if len(flags) != 3 or set(flags) - {"0", "1"}:
            raise ValueError(f"if_pos of atom {atom}, {' '.join(flags)}, is not three of 0 or 1")
    return np.array(rows, int)


def fixed_coordinates(pw: PwInput) -> list[Any]:
    """Return if_pos as ASE's constraints."""
    rows = enumerate(free_coordinates(pw))
    return [
        require("ase.constraints").FixCartesian(i, free == 0) for i, free in rows if not free.all()
    ]


def counted_rows(pw: PwInput, name: str) -> list[list[str]]:
    """Return the lines of a card that `nat` or `ntyp` counts."""
    keyword, width = COUNTED[name]
    count = pw.number(keyword)
    return first_rows(pw.card(name).rows, count, width, f"for {name.upper()}, {keyword} = {count}")


def surplus_lines(pw: PwInput) -> list[str]:
    """List the lines of data that lie past their card's count."""
    ends = {name: len(counted_rows(pw, name)) for name in COUNTED if name in pw.cards}
    if (
        (card := pw.cards.get("k_points"))
        and card.option not in ("automatic", "gamma")
        and card.rows
    ):
        ends["k_points"] = 1 + int(number(card.rows[0][0]))
    return [
        f"{name.upper()} {' '.join(row)}"
        for name, end in ends.items()
        for row in pw.cards[name].rows[end:]
        if len(row) > 2 and NUMERIC.match(row[1])  # Not words, such as "End final coordinates".
    ]


def warn_of_surplus(pw: PwInput) -> None:
    if lines := surplus_lines(pw):
        message = f"as in pw.x, lines past their card's count are left out: {'; '.join(lines)}"
        warnings.warn(message, stacklevel=1)


def position_axes(unit: str, cell: np.ndarray, alat: float | None) -> np.ndarray:
    """Return the vectors, in bohr, of which ATOMIC_POSITIONS gives multiples."""
    if unit == "crystal":
        return cell
    if unit in lattice.length_units():
        return lattice.length_units()[unit] * np.eye(3)
    if unit not in ("alat", ""):
        raise ValueError(
            f"ATOMIC_POSITIONS has the unit {unit!r}; write alat, bohr, angstrom or crystal"
        )
    if alat is None:
        raise ValueError("its atoms are in alat, which &system and CELL_PARAMETERS both define")
    return alat * np.eye(3)


def _element(label: str, file: str) -> int:
    """pw.x takes the element from the pseudopotential, so its name decides where it tells."""
    elements = require("ase.data").atomic_numbers.keys() - {"X"}
    by_label = [s for s in (label[:2].capitalize(), label[:1].upper()) if s in elements]
    by_file = re.split(r"[^A-Za-z]", file.strip("'\"").rpartition("/")[2])[0].capitalize()
    if by_file in elements and by_label and by_file not in by_label:
        raise ValueError(f"species {label} has the pseudopotential {file}, which names {by_file}")
    if by_file not in elements and not by_label:
        raise ValueError(f"neither species {label} nor its pseudopotential {file} names an element")
    return require("ase.data").atomic_numbers[by_file if by_file in elements else by_label[0]]


def _valence(numbers: np.ndarray) -> np.ndarray:
    """Count the electrons outside the noble-gas core and any closed f and d shells."""
    core = NOBLE_GASES[np.searchsorted(NOBLE_GASES, numbers) - 1]
    outer = numbers - core
    outer -= 14 * ((core >= 54) & (outer > 16))
    return outer - 10 * (outer > 12) * ((core < 54) | (numbers - core > 16))


def _settings(pw: PwInput) -> Iterator[str]:
    for group, keywords in pw.namelists.items():
        for name, value in keywords.items():
            taken = STRUCTURE.fullmatch(name) or lattice.KEYWORDS.fullmatch(name)
            matters = not taken if group == "system" else PHYSICAL.fullmatch(name)
            # Other zeros can ask for something, as tot_magnetization = 0 does.
            if matters and value is not False and name != "tot_charge":
                yield name
    if (calculation := pw.word("calculation", "scf", "control")) != "scf":
        yield f"calculation = {calculation!r}"
    structural = "atomic_species", "atomic_positions", "cell_parameters"
    yield from (name.upper() for name in pw.cards if name not in structural)
