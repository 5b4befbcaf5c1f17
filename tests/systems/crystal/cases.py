"""Crystals for the tests and benchmarks.

The references are checks of one code against another, not converged physics; see their README.
"""

import inspect
import json
import tempfile
from pathlib import Path

import ase
import numpy as np
from ase.build import bulk, fcc100
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

import edft_jax as edft
from tests.systems.crystal.upf_files import write_folder

FOLDER = Path(__file__).parents[2] / "reference"


def read_cases(*names):
    return {
        case["name"]: case for name in names for case in json.loads((FOLDER / name).read_text())
    }


CASES, UPF_CASES = read_cases("crystals.json", "more_crystals.json"), read_cases("upf.json")
TOLERANCES = {
    "free_energy": 1e-7,  # For each atom.
    "forces": 5e-6,
    "stress": 1e-7,
    "minus_ts": 1e-6,
    "fermi_above_lowest": 1e-5,
    "magnetization": 1e-4,
}
# pw.x interpolates its tables, and has a PBE of its own. The first is for each atom.
PW_TOLERANCES = {"free_energy": 2e-5, "forces": 5e-5, "stress": 5e-6, "magnetization": 1e-4}
KEYWORDS = inspect.signature(edft.crystal).parameters.keys() - {"pseudopotential", "cell"}
# Tests that solve `pair` with these settings share one compiled program.
SMALL = {"cutoff": 4.0, "kpts": (1, 1, 1), "xc": "lda", "temperature": 0.02, "bands": 8}
SMALL_IN_EV = SMALL | {"cutoff": 4.0 * Hartree, "temperature": 0.02 * Hartree}


def pair():
    """Two aluminium atoms with no symmetry but inversion."""
    cell = [[2.9, 0.0, 0.1], [0.2, 2.8, 0.0], [0.0, 0.1, 4.1]]
    return ase.Atoms("Al2", scaled_positions=[[0, 0, 0], [0.46, 0.52, 0.47]], cell=cell, pbc=True)


def supercell(repeats):
    """`al32_rattled`'s settings on a rattled cube of 4 repeats³ atoms."""
    atoms = bulk("Al", a=7.6 * Bohr, cubic=True).repeat(repeats)
    atoms.rattle(0.08, seed=0)
    return {key: value for key, value in CASES["al32_rattled"].items() if key != "reference"} | {
        "name": f"al{len(atoms)}",
        "symbols": atoms.get_chemical_symbols(),
        "cell": (atoms.cell.array / Bohr).tolist(),
        "scaled_positions": atoms.get_scaled_positions().tolist(),
        "fft_grid": [24 * repeats] * 3,
        "bands": round(84 * len(atoms) / 32),
    }


def slab(layers):
    """The settings of `hard.json`'s slabs, on any number of layers."""
    atoms = fcc100("Al", (1, 1, layers), a=4.04, vacuum=0.8 * layers)
    atoms.rattle(0.02, seed=0)
    case = read_cases("hard.json")["al_slab24"]
    return {key: value for key, value in case.items() if key != "lowest_known_free_energy"} | {
        "name": f"al_slab{layers}",
        "symbols": atoms.get_chemical_symbols(),
        "cell": (atoms.cell.array / Bohr).tolist(),
        "scaled_positions": atoms.get_scaled_positions().tolist(),
        "fft_grid": [12, 12, 15 * layers],
        "bands": 2 * layers + 3,
    }


def atoms_of(case):
    return ase.Atoms(
        case["symbols"],
        scaled_positions=case["scaled_positions"],
        cell=np.array(case["cell"]) * Bohr,
        magmoms=case.get("magmoms", [0] * len(case["symbols"])),
        pbc=True,
    )


def problem_of(case):
    settings = {name: case[name] for name in KEYWORDS if name in case}
    source = case["pseudopotential"]
    if "upf" not in source:
        return edft.crystal(atoms_of(case), pseudopotential=source["name"], **settings)
    with tempfile.TemporaryDirectory() as folder:
        options = {"table": source["name"], "xc": case["xc"]} | source["upf"]
        files = write_folder(Path(folder), case["symbols"], **options)
        return edft.crystal(atoms_of(case), pseudopotential=files, **settings)


def errors(case, problem, result):
    """Return the largest difference from the reference in each of `TOLERANCES`."""
    X, f = result.orbitals, result.occupations
    forces, stress = map(np.asarray, problem.energy.forces_and_stress(X, f))
    found = {
        "free_energy": result.free_energy,
        "forces": forces - forces.mean(0),
        "stress": full_3x3_to_voigt_6_stress(stress),
        "minus_ts": -case["temperature"] * float(result.entropy),
        "fermi_above_lowest": np.max(result.fermi_level) - np.asarray(result.levels).min(),
        "magnetization": problem.energy.magnetization(np.asarray(f)),
    }
    differences = {
        name: abs(np.asarray(value) - case["reference"][name]).max()
        for name, value in found.items()
    }
    differences["free_energy"] /= len(case["symbols"])
    return differences
