"""Small inputs of pw.x, for the pseudopotentials of Debian's quantum-espresso-data."""

from typing import NamedTuple

MESH = "K_POINTS automatic\n2 2 2 0 0 0"
PATH = "K_POINTS crystal_b\n3\n0 0 0 2\n0.5 0 0.5 2\n0.5 0.25 0.75 1"
BONDS = "V Si-3p Si-3p 1 1 2\nV Si-3p Si-3p 2 2 2.5\nV Si-3p Si-3p 1 2 1\nV Si-3p Si-3p 1 12 1.1"
SMEARED = "occupations = 'smearing', degauss = 0.03"


class Case(NamedTuple):
    settings: str
    atoms: str
    cards: str = ""

    def input(self, control="", system="", electrons="", ions="", cell="", kpoints=MESH, cards=""):
        return (
            f"&control\n{control}\n/\n&system\n{self.settings}\n{system}\n/\n"
            f"&electrons\nconv_thr = 1e-11\n{electrons}\n/\n&ions\n{ions}\n/\n&cell\n{cell}\n/\n"
            f"{self.atoms}\n{kpoints}\n{self.cards}\n{cards}\n"
        )


def silicon(file="Si.pz-vbc.UPF", second="0.25 0.25 0.25", cutoffs="ecutwfc = 12"):
    return Case(
        f"ibrav = 2, celldm(1) = 10.2, nat = 2, ntyp = 1, {cutoffs}",
        f"ATOMIC_SPECIES\nSi 28.086 {file}\nATOMIC_POSITIONS alat\nSi 0 0 0\nSi {second}",
    )


SILICON, BENT = silicon(), silicon(second="0.26 0.25 0.24")
ALUMINIUM = Case(
    "ibrav = 2, celldm(1) = 7.5, nat = 1, ntyp = 1, ecutwfc = 12",
    "ATOMIC_SPECIES\nAl 26.98 Al.pz-vbc.UPF\nATOMIC_POSITIONS alat\nAl 0 0 0",
)
NICKEL = Case(
    "ibrav = 2, celldm(1) = 6.5, nat = 1, ntyp = 1, ecutwfc = 24, ecutrho = 150, nspin = 2\n"
    "starting_magnetization(1) = 0.3",
    "ATOMIC_SPECIES\nNi 58.69 Ni.pz-nd-rrkjus.UPF\nATOMIC_POSITIONS alat\nNi 0 0 0",
)
NICKEL_OXIDE = Case(
    f"ibrav = 2, celldm(1) = 7.9, nat = 2, ntyp = 2, ecutwfc = 24, ecutrho = 150, {SMEARED}\n"
    "nspin = 2, tot_magnetization = 2, starting_magnetization(1) = 0.2",
    "ATOMIC_SPECIES\nNi 58.69 Ni.pbesol-n-kjpaw_psl.0.1.UPF\nO 16 O.pbesol-n-kjpaw_psl.0.1.UPF\n"
    "ATOMIC_POSITIONS crystal\nNi 0 0 0\nO 0.51 0.51 0.51",
)
# Its cell is typed to eight digits, so that the order of its waves is a matter of rounding.
BORON_NITRIDE = Case(
    "ibrav = 0, nat = 2, ntyp = 2, ecutwfc = 24, ecutrho = 130",
    "ATOMIC_SPECIES\nB 10.81 B.pbe-n-rrkjus_psl.1.0.0.UPF\nN 14 N.pbe-n-kjpaw_psl.0.1.UPF\n"
    "CELL_PARAMETERS angstrom\n2.5 0 0\n-1.25 2.16506351 0\n0 0 3.3\n"
    "ATOMIC_POSITIONS crystal\nB 1/3 2/3 0\nN 2/3 1/3 0",
)
