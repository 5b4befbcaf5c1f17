"""Phonons and dielectric response, beside ph.x with a rank on each core.

gamma        frequencies at Γ, and the time of a whole script over that of pw.x and ph.x together
zone         frequencies at the zone's boundary, from a supercell
dielectric   ε∞ and Born charges
differences  Hessian-vector products against differences of the forces

Both codes' results are given the acoustic sum rule. The dielectric response is taken on a shifted
mesh, since the codes differ by a term from Γ that falls as that point's weight.
"""

import argparse
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr

import edft_jax as edft
from benchmarks import peers, pw_inputs
from benchmarks.hybrids import nickel_oxide
from benchmarks.side_by_side import SMEARED, input_text
from benchmarks.surfaces import graphite, ours
from benchmarks.tools import print_table, require, run_python
from edft_jax.files.upf import RYDBERG
from tests.systems.crystal.upf_files import DEBIAN

Rows = Iterator[list[Any]]

# In cm⁻¹: a terahertz, and the frequency of one atomic mass unit on a spring of 1 Ha/bohr².
THZ, UNIT_FREQUENCY = 33.35641, 5140.487
# ph.x's tr2_ph. Its default of 1e-12 is too loose for 1 cm⁻¹.
THRESHOLD = 1e-14
# In bohr.
STEP = 0.01
SCRIPT = """
import sys, edft_jax as edft
from edft_jax.pw import read_input
atoms, keywords = read_input(sys.argv[1])
problem = edft.crystal(atoms, **keywords)
edft.phonons(edft.GroundState(problem, edft.minimize(problem)), (1, 1, 1))
"""


class Case(NamedTuple):
    atoms: Atoms
    system: str
    files: str
    kpts: tuple[int, int, int]
    cards: str = ""
    is_shifted: bool = False

    @property
    def text(self) -> str:
        files = {name.partition(".")[0]: DEBIAN / f"{name}.UPF" for name in self.files.split()}
        text = input_text(self.atoms, self.system, files, self.kpts)
        shift = peers.row([int(self.is_shifted)] * 3)
        return text.removesuffix("0 0 0\n") + f"{shift}\n{self.cards}"


def ferromagnet(symbol: str, moment: float) -> Atoms:
    atoms = bulk(symbol)
    atoms.set_initial_magnetic_moments([moment])
    return atoms


CASES = {
    "si": Case(bulk("Si"), "ecutwfc = 30", "Si.pz-vbc", (8, 8, 8)),
    "alas": Case(
        bulk("AlAs", "zincblende", 5.62), "ecutwfc = 30", "Al.pz-vbc As.pz-bhs", (8, 8, 8)
    ),
    "mgo": Case(
        bulk("MgO", "rocksalt", 4.2),
        "ecutwfc = 40, ecutrho = 320",
        "Mg.pz-n-vbc O.pz-kjpaw",
        (6, 6, 6),
    ),
    "mg": Case(bulk("Mg"), f"ecutwfc = 24, {SMEARED}", "Mg.pz-n-vbc", (12, 12, 8)),
    "al": Case(bulk("Al"), f"ecutwfc = 20, {SMEARED}", "Al.pz-vbc", (12, 12, 12)),
    "ni": Case(
        ferromagnet("Ni", 0.6),
        f"ecutwfc = 40, ecutrho = 320, nspin = 2, {SMEARED}",
        "Ni.pbesol-n-kjpaw_psl.0.1",
        (6, 6, 6),
    ),
    "nio": Case(
        nickel_oxide(),
        "ecutwfc = 35, ecutrho = 280, nspin = 2, tot_magnetization = 0",
        "Ni.pz-nd-rrkjus O.pz-rrkjus",
        (3, 3, 3),
        "HUBBARD atomic\nU Ni1-3d 5\nU Ni2-3d 5\n",
    ),
}
SUPERCELLS = {"si": (2, 2, 2), "al": (2, 2, 2), "ni": (2, 1, 1)}
L_POINT = np.array([0.5, 0, 0])


def run_ph(case: Case, folder: Path, q: np.ndarray, settings: str = "") -> tuple[str, float]:
    """Return ph.x's output, and the seconds that both programs took."""
    text = pw_inputs.with_keyword(case.text, "control", "outdir", "'.'")
    (folder / "peer.in").write_text(text, "utf-8")
    _, seconds, status = peers.execute_pw(folder / "peer.in", 2, 2)
    require(not status, "pw.x has failed")
    wave = peers.row(q @ case.atoms.cell.reciprocal() * case.atoms.cell.lengths()[0])
    namelist = f"&inputph\noutdir = '.', fildyn = 'dyn', tr2_ph = {THRESHOLD}\n{settings}\n/"
    (folder / "ph.in").write_text(f"phonons\n{namelist}\n{wave}\n", "utf-8")
    log, more, status = peers.execute(["ph.x", "-nk", "2", "-in", "ph.in"], folder, 2)
    require(not status, f"ph.x has failed:\n{log[-1000:]}")
    return log, seconds + more


def numbers_after(title: str, text: str, count: int) -> np.ndarray:
    return np.array(re.findall(r"-?\d+\.\d+(?:E[-+]\d+)?", text.split(title)[1])[:count], float)


def their_matrix(case: Case, folder: Path, q: np.ndarray) -> tuple[np.ndarray, float]:
    """Return ph.x's force constants at q, `(atoms, 3, atoms, 3)`, and the seconds."""
    n, seconds = len(case.atoms), run_ph(case, folder, q)[1]
    text = (folder / "dyn").read_text("utf-8")
    parts = numbers_after("Dynamical  Matrix in cartesian axes", text, 3 + 18 * n * n)[3:]
    return RYDBERG * parts.view(complex).reshape(n, n, 3, 3).swapaxes(1, 2), seconds


def compare(case: Case, folder: Path, supercell: Any, q: np.ndarray) -> tuple[float, float, float]:
    """Return the highest frequency, the largest difference, and the peer's seconds at Γ."""
    (at_gamma, seconds), n = their_matrix(case, folder, 0 * q), len(case.atoms)
    D = their_matrix(case, folder, q)[0] if q.any() else at_gamma
    D = D - np.einsum("aibj,ac->aicj", at_gamma, np.eye(n))  # The sum rule.
    scale = case.atoms.get_masses().repeat(3) ** -0.5
    squares = np.linalg.eigvalsh(scale[:, None] * D.reshape(3 * n, -1) * scale)
    theirs = UNIT_FREQUENCY * np.sign(squares) * abs(squares) ** 0.5
    phonon = edft.phonons(ours(case.text), supercell, splitting=False, progress=False)
    phonon.masses = case.atoms.get_masses()
    phonon.run_qpoints([q])
    own = THZ * phonon.qpoints.frequencies[0]
    return own.max(), abs(own - theirs)[0 if q.any() else 3 :].max(), seconds


def gamma(folder: Path, cases: list[str] | None) -> Rows:
    yield ["case", "highest (1/cm)", "difference", "pw.x and ph.x (s)", "first run", "later runs"]
    for name in cases or ["si", "alas", "mgo", "mg", "nio"]:
        (path := folder / "ours.in").write_text(CASES[name].text, "utf-8")
        *found, seconds = compare(CASES[name], folder, (1, 1, 1), np.zeros(3))
        with tempfile.TemporaryDirectory() as cache:
            runs = [run_python(["-c", SCRIPT, str(path)], cache)[0] for _ in range(2)]
        yield [name, *found, seconds, *(own / seconds for own in runs)]


def zone(folder: Path, cases: list[str] | None) -> Rows:
    yield ["case", "highest at L (1/cm)", "difference"]
    for name in cases or SUPERCELLS:
        yield [name, *compare(CASES[name], folder, SUPERCELLS[name], L_POINT)[:2]]


def dielectric(folder: Path, cases: list[str] | None) -> Rows:
    yield ["case", "epsilon", "relative difference", "Born charge", "relative difference"]
    for name in cases or ["alas", "mgo"]:
        case = CASES[name]._replace(is_shifted=True)
        log, _ = run_ph(case, folder, np.zeros(3), "epsil = .true., trans = .false.")
        epsilon = numbers_after("Dielectric constant in cartesian axis", log, 9).reshape(3, 3)
        rows = re.findall(r"E[xyz] +\((.*)\)", log)[: 3 * len(case.atoms)]
        charges = np.reshape([peers.floats(own) for own in rows], (-1, 3, 3))
        own, row = edft.dielectric(ours(case.text), progress=False), [name]
        for a, b in (own.epsilon, epsilon), (own.born_charges, charges - charges.mean(0)):
            row += [abs(a).max(), abs(a - b).max() / abs(b).max()]
        yield row


def differences(_: Path, cases: list[str] | None) -> Rows:
    yield ["case", "largest product (Ha/bohr²)", "difference"]
    kinds = {
        "r2scan": (bulk("Si"), 12.0, {"xc": "r2scan", "kpts": (3, 3, 3), "bands": 4}),
        "d3": (graphite()[0], 20.0, {"dispersion": "d3bj", "kpts": (3, 3, 1), "temperature": 0.01}),
    }
    for name in cases or kinds:
        atoms, cutoff, keywords = kinds[name]
        move = np.random.default_rng(0).normal(size=(len(atoms), 3)) / len(atoms)

        def state_at(step: float) -> edft.GroundState:
            positions = atoms.positions / Bohr + step * move  # noqa: B023
            problem = edft.crystal(atoms, cutoff, positions=positions, symmetry=False, **keywords)  # noqa: B023
            return edft.GroundState(problem, edft.minimize(problem, tolerance=1e-8, progress=False))

        product = edft.hessian_products(state_at(0), move, progress=False)
        slope = (state_at(STEP).forces - state_at(-STEP).forces) / (2 * STEP)
        yield [name, abs(product).max(), abs(product + slope).max()]


def main() -> None:
    tables = {own.__name__: own for own in (gamma, zone, dielectric, differences)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    parser.add_argument("--cases", nargs="+")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print_table(tables[options.table](Path(folder), options.cases))


if __name__ == "__main__":
    main()
