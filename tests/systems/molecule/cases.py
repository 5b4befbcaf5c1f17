"""The reference molecules, and further hard ones.

tests/reference/molecules.json was computed with PySCF 2.15.1, its default grid and exact
integrals. `lowest_known_free_energy` is the lowest that any method had reached: an upper bound.
"""

import json
from pathlib import Path

from pyscf import dft, gto, scf

import edft_jax as edft

_REFERENCE = Path(__file__).parents[2] / "reference" / "molecules.json"
CASES = {case["name"]: case for case in json.loads(_REFERENCE.read_text())}
WATER = CASES["water-hf"]["atom"]


def case(atom, basis, xc="pbe", spin=0, **changes):
    settings = {"temperature": 0, "charge": 0, "unrestricted": spin != 0}
    return {"atom": atom, "basis": basis, "xc": xc, "spin": spin} | settings | changes


FURTHER = {
    "titanium-atom": case("Ti", "def2-svp", spin=2),
    "vanadium-atom": case("V", "6-31g", "pbe0", spin=3),
    "cobalt-atom": case("Co", "6-31g", spin=3),
    "nickel-atom": case("Ni", "def2-svp", spin=2),
    "chromium-dimer": case("Cr 0 0 0; Cr 0 0 1.7", "6-31g", unrestricted=True),
    "iron-dimer": case("Fe 0 0 0; Fe 0 0 2.0", "6-31g", spin=6),
    "nickel-dimer": case("Ni 0 0 0; Ni 0 0 2.15", "6-31g", "lda,pw", spin=2),
    "iron-oxide": case("Fe 0 0 0; O 0 0 1.62", "6-31g", spin=4),
    "stretched-nitrogen": case("N 0 0 0; N 0 0 2.5", "6-31g", unrestricted=True),
    "stretched-lithium-fluoride": case("Li 0 0 0; F 0 0 6", "6-31g"),
    "singlet-oxygen": case("O 0 0 0; O 0 0 1.21", "6-31g"),
}


def mol_of(case, **options):
    return gto.M(
        **{key: case[key] for key in ("atom", "basis", "spin", "charge")}, verbose=0, **options
    )


def mf_of(case, **options):
    mol = mol_of(case, **options)
    if case["xc"] == "hf":
        return (scf.UHF if case["unrestricted"] else scf.RHF)(mol)
    return (dft.UKS if case["unrestricted"] else dft.RKS)(mol, xc=case["xc"])


def problem_of(case, **options):
    return edft.molecule(
        mol_of(case), case["xc"], case["temperature"], unrestricted=case["unrestricted"], **options
    )


def most_builds(case):
    """1.5 times the Fock builds of DIIS where it finds the minimum, and otherwise 100."""
    diis = case["pyscf_diis"]
    found = diis["converged"] and diis["free_energy"] < case["lowest_known_free_energy"] + 1e-6
    return 1.5 * (diis["cycles"] + 1) if found else 100
