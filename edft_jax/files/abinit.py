"""ABINIT's input: the structure of each dataset."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from edft_jax.files import cells
from edft_jax.files.abinit_syntax import Dataset, datasets
from edft_jax.files.settings import CHARGE, UNUSED
from edft_jax.support.extras import require

SIGNATURE = re.compile(r"(?im)\A(?!\s*\.Version)(?:.*\n)*?[^#!\n]*\bznucl")
STRUCTURE = re.compile(
    "acell|angdeg|rprim|scalecart|natom|ntypat|typat|znucl|xred|xcart|xangst|spinat|nsppol|nspden"
    "|[nju]dtset|charge|cellcharge"
)
# How to converge, and what to print.
NUMERICAL = re.compile(
    r"(prt|tol|die|chk|np|nline|nnscl|nstep|iprcel|iscf|istwfk|paral|autoparal|bandpp|timopt|enunit"
    r"|getwf|getden|ird|pp_dirpath|outdata|indata|tmpdata|output_file|optforces|optstress).*"
)
# ABINIT would build or fetch atoms that the file does not list.
BUILDERS = "natrd", "nobj", "vacnum", "spgroup", "structure", "ntypalch", "supercell_latt"


def frames(text: str, path: str) -> list[Any]:
    """Read a frame for each dataset, or just one if they all have the same structure."""
    found = [_atoms(dataset) for dataset in datasets(text, path)]
    states = [(a.get_initial_magnetic_moments().tolist(), a.info[CHARGE]) for a in found]
    if any(atoms != found[0] for atoms in found) or states.count(states[0]) < len(found):
        return found
    found[0].info[UNUSED] = [name for atoms in found for name in atoms.info[UNUSED]]
    return found[:1]


def _atoms(data: Dataset) -> Any:
    natom, ntypat = data.count("natom", 1), data.count("ntypat", 1)
    # With every atom listed, a space group adds none.
    harmless = {"natrd": [natom], "spgroup": data.get("spgroup") if "natrd" not in data else [0]}
    for name in BUILDERS:
        if name in data and data[name] not in ([0], harmless.get(name)):
            raise ValueError(f"{name} is not offered; list every atom, each of one element")
    elements = data.array("znucl", ntypat)
    kinds = data.array("typat", natom, 1 if ntypat == 1 else None)
    if not np.isin(kinds, np.arange(ntypat) + 1).all():
        raise ValueError(f"typat must count from 1 to ntypat, which is {ntypat}")
    if not np.isin(elements, range(1, 119)).all():
        raise ValueError(f"znucl {elements.tolist()} are not all atomic numbers")
    cell, bohr = _cell(data), require("ase.units").Bohr
    polarised = 2 in (data.count("nsppol", 1), data.count("nspden", 1))
    moments = data.array("spinat", 3 * natom, 0)[2::3] if polarised else np.zeros(natom)
    if data.count("nspden", 1) == 4:
        moments = data.array("spinat", 3 * natom, 0).reshape(-1, 3)
    charge = data.array("cellcharge" if "cellcharge" in data else "charge", 1, 0)[0]
    return require("ase").Atoms(
        elements[kinds.astype(int) - 1].astype(int),
        _positions(data, natom, cell) * bohr,
        magmoms=None if polarised and "spinat" not in data else moments,  # None leaves them open.
        cell=cell * bohr,
        pbc=True,
        info={
            UNUSED: list(_settings(data, "spinat" in data and polarised and not moments.any())),
            CHARGE: charge,
        },
    )


def _cell(data: Dataset) -> np.ndarray:
    if "angdeg" in data and "rprim" not in data:
        vectors = _from_angles(data.array("angdeg", 3))
    else:
        vectors = data.array("rprim", 9, np.eye(3).ravel()).reshape(3, 3)
    return data.array("acell", 3, 1)[:, None] * vectors * data.array("scalecart", 3, 1)


def _from_angles(degrees: np.ndarray) -> np.ndarray:
    """Return unit vectors. Three equal angles, unless right, put the threefold axis along z."""
    bc, ac, ab = np.cos(np.radians(degrees))
    vectors = cells.from_cosines(bc, ac, ab, f"angdeg {degrees.tolist()}")
    if np.ptp(degrees) > 1e-12 or abs(ab) < 1e-12:
        return vectors
    return cells.around_z(ab, [0, 120, 240])


def _positions(data: Dataset, natom: int, cell: np.ndarray) -> np.ndarray:
    axes = {"xred": cell, "xcart": np.eye(3), "xangst": np.eye(3) / require("ase.units").Bohr}
    given = [name for name in axes if name in data]
    if len(given) > 1:
        raise ValueError(f"it gives both {given[0]} and {given[1]}; keep one")
    name = given[0] if given else "xred"
    return data.array(name, 3 * natom, 0 if natom == 1 else None).reshape(-1, 3) @ axes[name]


def _settings(data: Dataset, polarised_without_moments: bool) -> Iterator[str]:
    yield from (n for n in data if not STRUCTURE.fullmatch(n) and not NUMERICAL.fullmatch(n))
    if polarised_without_moments:
        yield "nsppol"
