"""Stretched diatomics, for `benchmarks/diatomics.py` and the tests that sample it."""

from pathlib import Path

from tests.systems.molecule.cases import case

REFERENCE = Path(__file__).parents[2] / "reference" / "diatomics.json"
# In hartree: a state this near the lowest counts as it.
ALLOWANCE = 1e-4
STRETCHES = (1, 1.2, 1.5, 2, 3)
# Bond lengths in Å, roughly, and unpaired electrons.
BONDS = {
    "H-H": (0.74, 0),
    "Li-H": (1.60, 0),
    "B-H": (1.23, 0),
    "C-H": (1.12, 1),
    "N-H": (1.04, 2),
    "O-H": (0.97, 1),
    "F-H": (0.92, 0),
    "Li-Li": (2.67, 0),
    "Li-O": (1.69, 1),
    "Li-F": (1.56, 0),
    "Be-O": (1.33, 0),
    "B-B": (1.59, 2),
    "B-N": (1.28, 2),
    "B-O": (1.20, 1),
    "C-C": (1.24, 0),
    "C-N": (1.17, 1),
    "C-O": (1.13, 0),
    "C-F": (1.27, 1),
    "N-N": (1.10, 0),
    "N-O": (1.15, 1),
    "N-F": (1.32, 2),
    "O-O": (1.21, 2),
    "O-F": (1.35, 1),
    "F-F": (1.41, 0),
    "Si-O": (1.51, 0),
    "P-N": (1.49, 0),
    "S-O": (1.48, 2),
    "Cl-O": (1.57, 1),
}
# A functional costs PySCF's search some twenty times as much, so it has fewer.
WITH_PBE = ("O-H", "C-N", "N-O", "O-O")


def diatomic(bond, length, xc="hf"):
    first, second = bond.split("-")
    atoms = [(first, (0, 0, 0)), (second, (0, 0, length))]
    return case(atoms, "cc-pvdz", xc, BONDS[bond][1], unrestricted=True)


def diatomics():
    return {
        f"{bond} {stretch} {xc}": diatomic(bond, stretch * BONDS[bond][0], xc)
        for xc, bonds in (("hf", BONDS), ("pbe", WITH_PBE))
        for bond in bonds
        for stretch in STRETCHES
    }


def reversed_atoms(case):
    symbols, positions = zip(*case["atom"], strict=True)
    return case | {"atom": list(zip(symbols[::-1], positions, strict=True))}
