"""Crystallographic information files."""

import io
import re
import warnings
from typing import Any

import numpy as np

from edft_jax.files import cif_checks, magnetic_cif
from edft_jax.files.magnetic_cif import SAME_PLACE, column
from edft_jax.files.space_group import possible_operations
from edft_jax.files.text import FILE_PRECISION
from edft_jax.support.extras import require

# ASE only warns of these, and goes on without the rows concerned.
DAMAGED = "Wrong number|Badly formed"
OPERATIONS = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
SIGNATURE = re.compile(r"(?im)^\s*_cell[._]length_a\b")
MODULATED = re.compile(r"_space_group_symop_(magn_)?ssg|_atom_site_\w*fourier")


def frames(text: str, path: str) -> list[Any]:
    """Read each block that has a structure."""
    cif = require("ase.io.cif")
    if not re.search(r"(?im)^\s*data_", text):
        raise ValueError("it has no data_ block")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", DAMAGED)
        blocks = list(cif.parse_cif(io.BytesIO(text.expandtabs().encode("latin-1", "replace"))))
    found = []
    for block in blocks:
        tags = {name.replace(".", "_"): value for name, value in block.items()}
        if symbols := _symbols(tags):
            tags["_atom_site_type_symbol"] = symbols
        tags |= _coordinates(tags)
        if (block := cif.CIFBlock(block.name, tags)).has_structure():
            found.append(_atoms(block))
            if _is_ordered(block):  # Otherwise the solver refuses it, and gives that as the cause.
                cif_checks.check(found[-1], block)
    return found


def _atoms(block: Any) -> Any:
    """Give ASE the operations themselves: from a name, it takes the first setting of the group."""
    if any(map(MODULATED.match, block)):
        raise ValueError("its structure is modulated; build a commensurate supercell")
    listed = next(filter(None, (column(block, name) for name in OPERATIONS)), None)
    if magnetic_cif.OPERATIONS in block:
        listed = ["x,y,z"]
    choices = [listed] if listed else possible_operations(block, block.get_cell().array)
    if magnetic_cif.is_magnetic(block):
        unique = block.get_unsymmetrized_structure()
        unique.pbc, unique.arrays["occupancy"] = (
            True,
            np.array(_occupancies(block) or [1.0] * len(unique)),
        )
        return magnetic_cif.expand(unique, block, choices[0])
    sites = {name: value for name, value in block.items() if name.startswith(("_atom", "_cell"))}
    sites["_space_group_it_number"] = 1
    structures = [type(block)("", sites | {OPERATIONS[0]: each}).get_atoms() for each in choices]
    total = cif_checks.stated_atoms(block)
    structures = [atoms for atoms in structures if len(atoms) == total] or structures
    atoms, *others = structures
    if not all(_same_sites(atoms, other) for other in others):
        raise ValueError(
            "its space group has several settings, which give different structures; list the "
            "symmetry operations, or give the full symbol with its origin, such as 'F d -3 m :2'"
        )
    if lost := set(block.get_symbols()) - set(atoms.symbols):
        raise ValueError(
            f"{', '.join(sorted(lost))} shares a site with another element, so that site "
            "is partly occupied or the atoms overlap; build an ordered supercell"
        )
    return atoms


def _same_sites(a: Any, b: Any) -> bool:
    offsets = a.get_scaled_positions()[:, None] - b.get_scaled_positions()
    same = (abs(offsets - offsets.round()).max(-1) < SAME_PLACE) & (a.numbers[:, None] == b.numbers)
    return len(a) == len(b) and same.any(1).all()


def _occupancies(block: Any) -> list[float]:
    """In a CIF, "." and "?" stand for the default, which is 1."""
    shares = column(block, "_atom_site_occupancy")
    return [1.0 if share in (".", "?") else float(share) for share in shares]


def _is_ordered(block: Any) -> bool:
    return np.allclose(_occupancies(block), 1, atol=FILE_PRECISION)


def _coordinates(tags: dict[str, Any]) -> dict[str, list[float]]:
    """A dot stands for the default, which is 0."""
    found = {}
    for name in filter(re.compile("_atom_site_(fract|cartn)_[xyz]").fullmatch, tags):
        found[name] = [0.0 if value == "." else value for value in column(tags, name)]
        if words := [value for value in found[name] if isinstance(value, str)]:
            raise ValueError(f"{name} has the value {words[0]!r}, which is not a number")
    return found


def _symbols(tags: dict[str, Any]) -> list[str]:
    """Return the sites' elements in the usual letter case: ASE would read SI as sulphur."""
    elements = {*require("ase.data").chemical_symbols, "D"}
    in_formula = {symbol for formula in cif_checks.formulas(tags) for symbol in formula}
    types = column(tags, "_atom_site_type_symbol")
    symbols = []
    for name in map(str, types or column(tags, "_atom_site_label")):
        # Mineralogists label the oxygen of a water molecule Wat.
        starts = ["O"] if name[:3].lower() == "wat" else [name[:2].capitalize(), name[:1].upper()]
        possible = [symbol for symbol in dict.fromkeys(starts) if symbol in elements]
        if not types:
            possible = [symbol for symbol in possible if symbol in in_formula] or possible
        if not possible:
            raise ValueError(f"site {name} names no element")
        if not types and name[1:2].isupper() and len(possible) > 1:
            two, one = possible
            raise ValueError(f"site {name} may be {one} or {two}; add _atom_site_type_symbol")
        symbols.append(possible[0])
    return symbols
