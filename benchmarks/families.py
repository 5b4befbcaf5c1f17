"""Compare each family of ultrasoft and PAW files with pw.x, in pairs of displaced atoms.

Files come from Debian's quantum-espresso-data, or else from the folder of SSSP that is named.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from benchmarks.pw_inputs import compare
from benchmarks.tools import print_table
from tests.systems.crystal.upf_files import DEBIAN

# The lattice and filling, the second atom in units of the lattice constant, and the k-points.
SMEARED = "ibrav = 1, occupations = 'smearing', smearing = 'cold', degauss = 0.05"
KINDS = {
    "metal": (SMEARED, "0.5 0.5 0.53", "automatic\n3 3 3 0 0 0"),
    "magnet": (
        f"{SMEARED}, nspin = 2, starting_magnetization = 0.4",
        "0.5 0.5 0.53",
        "automatic\n2 2 2 1 1 1",
    ),
    "insulator": ("ibrav = 2", "0.26 0.26 0.26", "automatic\n2 2 2 1 1 1"),
    "molecule": ("ibrav = 1", "0 0 0.27", "gamma"),
}
# The lattice constant in bohr, and one file for both atoms or one each.
CASES = {
    "Vanderbilt metal": "6.2 Ti.pz-sp-van_ak.UPF",
    "Vanderbilt magnet": "7.2 Ti.pz-sp-van_ak.UPF",
    "Vanderbilt insulator": "6.7 C.pbe-van_bm.UPF",
    "Vanderbilt molecule": "8.2 C.pbe-van_bm.UPF O.pz-van_ak.UPF",
    "RRKJ metal": "5.4 Cu.pz-d-rrkjus.UPF",
    "RRKJ magnet": "5.4 Fe.pbe-nd-rrkjus.UPF",
    "RRKJ insulator": "10.3 Si.pbe-n-rrkjus_psl.1.0.0.UPF",
    "RRKJ molecule": "8.0 N.pbe-n-rrkjus_psl.1.0.0.UPF",
    "GBRV metal": "5.4 cr_pbe_v1.5.uspp.F.UPF",
    "GBRV magnet": "5.3 Co_pbe_v1.2.uspp.F.UPF",
    "GBRV insulator": "8.0 Li.pbesol-s-rrkjus_psl.0.2.1.UPF f_pbe_v1.4.uspp.F.UPF",
    "GBRV molecule": "9.8 f_pbe_v1.4.uspp.F.UPF",
    "PAW metal": "6.1 Al.pbe-n-kjpaw_psl.1.0.0.UPF",
    "PAW magnet": "5.4 Fe.pbe-spn-kjpaw_psl.0.2.1.UPF",
    "PAW insulator": "6.8 B.pbe-n-kjpaw_psl.1.0.0.UPF N.pbe-n-kjpaw_psl.1.0.0.UPF",
    "PAW molecule": "8.0 N.pbe-n-kjpaw_psl.1.0.0.UPF",
    "atompaw metal": "7.6 La.paw.z_11.atompaw.wentzcovitch.v1.2.upf",
}
TEMPLATE = """&control
  pseudo_dir = '.'
/
&system
  {system}
  celldm(1) = {length}, nat = 2, ntyp = {count}, ecutwfc = 40, ecutrho = 320, input_dft = 'pbe'
/
&electrons
  mixing_beta = 0.4
/
ATOMIC_SPECIES
{species}
ATOMIC_POSITIONS alat
{labels[0]} 0 0 0
{labels[1]} {position}
K_POINTS {kpoints}
"""


def write_input(case: str, folder: Path, sssp: Path) -> Path:
    length, *files = CASES[case].split()
    system, position, kpoints = KINDS[case.split()[1]]
    labels = [name.replace("_", ".").partition(".")[0].capitalize() for name in files]
    for name in files:
        shutil.copy(DEBIAN / name if (DEBIAN / name).exists() else sssp / name, folder)
    text = TEMPLATE.format(
        system=system,
        length=length,
        count=len(files),
        species="\n".join(f"{label} 1 {name}" for label, name in zip(labels, files, strict=True)),
        labels=2 * labels,
        position=position,
        kpoints=kpoints,
    )
    (path := folder / case).write_text(text, "utf-8")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sssp", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print_table(compare([write_input(c, Path(folder), options.sssp) for c in options.cases]))


if __name__ == "__main__":
    main()
