"""Crystallographic information files."""

import io
import re
import warnings
from typing import Any

import numpy as np

from edft_jax.cli.formats.space_group import possible_operations
from edft_jax.extras import require

# ASE only warns of these, and goes on without the rows concerned.
DAMAGED = "Wrong number|Badly formed"
OPERATIONS = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
MULTIPLICITY = "_atom_site_symmetry_multiplicity", "_atom_site_site_symmetry_multiplicity"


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
        if (block := cif.CIFBlock(block.name, tags)).has_structure():
            found.append(_atoms(block))
    return found


def _atoms(block: Any) -> Any:
    """Give ASE the operations themselves: from a name, it takes the first setting of the group."""
    listed = next(filter(None, map(block.get, OPERATIONS)), None)
    choices = [listed] if listed else possible_operations(block, block.get_cell().array)
    sites = {name: value for name, value in block.items() if name.startswith(("_atom", "_cell"))}
    sites["_space_group_it_number"] = 1
    structures = [type(block)("", sites | {OPERATIONS[0]: each}).get_atoms() for each in choices]
    if stated := next(filter(None, map(block.get, MULTIPLICITY)), None):
        total = sum(count for count in np.ravel(stated).tolist() if isinstance(count, int))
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
    same = (abs(offsets - offsets.round()).max(-1) < 1e-3) & (a.numbers[:, None] == b.numbers)
    return len(a) == len(b) and same.any(1).all()


def _symbols(tags: dict[str, Any]) -> list[str]:
    """Return the sites' elements in the usual letter case: ASE would read SI as sulphur."""
    elements = require("ase.data").chemical_symbols
    types = tags.get("_atom_site_type_symbol")
    names = types or tags.get("_atom_site_label") or []
    symbols = []
    for name in map(str, names if isinstance(names, list) else [names]):
        one, two = name[:1].upper(), name[:2].capitalize()
        if not types and name[1:2].isupper() and one in elements and two in elements:
            raise ValueError(f"site {name} may be {one} or {two}; add _atom_site_type_symbol")
        if two not in elements and one not in (*elements, "D"):
            raise ValueError(f"site {name} names no element")
        symbols.append(two if two in elements else one)
    return symbols
