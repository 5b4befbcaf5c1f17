"""Seven everyday jobs through ASE, and the same jobs done by pw.x in its own way.

`python -m benchmarks.jobs ours|qe NAME` runs one, and prints a JSON line. For pw.x, "evaluations"
are SCF cycles. Each code imports only what it needs, since the whole process is timed.
"""

import json
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.build import add_adsorbate, bulk, fcc100
from ase.units import Bohr, Hartree

# Atoms, the cutoff in hartree, and the k-mesh.
Point = tuple[Atoms, float, tuple[int, ...]]

VALENCE = {"Al": 3, "Si": 4, "Mg": 2, "H": 1}
TABLE = {symbol: f"gth-pade-q{charge}" for symbol, charge in VALENCE.items()}
MD_STEPS, MD_FS, TEMPERATURE = 40, 2.0, 0.01
MOST_STEPS = 60
RYDBERG_TIME_IN_FS = 0.048378


def scaled(atoms: Atoms, volume: float) -> Atoms:
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell * volume ** (1 / 3), scale_atoms=True)
    return atoms


def adatom() -> Atoms:
    slab = fcc100("Al", (2, 2, 2), a=4.0, vacuum=4.5, periodic=True)
    add_adsorbate(slab, "H", 1.3, "bridge")
    slab.rattle(0.02, seed=1)
    return slab


def hot() -> Atoms:
    atoms = bulk("Al", a=4.0, cubic=True).repeat((2, 2, 1))
    atoms.rattle(0.1, seed=2)
    return atoms


JOBS: dict[str, tuple[str, list[Point]]] = {
    "first_point": ("scf", [(bulk("Si"), 15, (4, 4, 4))]),
    "equation_of_state": (
        "scf",
        [(scaled(bulk("Al", a=4.0), v), 15, (12,) * 3) for v in np.linspace(0.94, 1.06, 7)],
    ),
    "cutoff_scan": ("scf", [(bulk("Si"), cutoff, (6, 6, 6)) for cutoff in (10, 15, 20, 25, 30)]),
    "mesh_scan": ("scf", [(bulk("Al", a=4.0), 15, (n,) * 3) for n in (6, 8, 10, 12, 14)]),
    "cell_relaxation": ("vc-relax", [(bulk("Mg", "hcp", a=3.25, c=4.9), 15, (8, 8, 6))]),
    "relaxation": ("relax", [(adatom(), 10, (2, 2, 1))]),
    "dynamics": ("md", [(hot(), 8, (1, 1, 1))]),
}


def ours(kind: str, points: list[Point]) -> dict[str, Any]:
    from ase.filters import FrechetCellFilter
    from ase.md.verlet import VelocityVerlet
    from ase.optimize import BFGS

    from edft_jax.ase import EnsembleDFT

    evaluations, energies, totals = [], [], []

    def note(atoms: Atoms) -> None:
        evaluations.append(int(atoms.calc.result.evaluations))
        free_energy = atoms.get_potential_energy(force_consistent=True)
        totals.append((free_energy + atoms.get_kinetic_energy()) / Hartree)

    for atoms, cutoff, kpts in points:
        atoms.calc = EnsembleDFT(
            cutoff=cutoff * Hartree,
            kpts=kpts,
            xc="lda",
            temperature=TEMPERATURE * Hartree,
            pseudopotential={symbol: TABLE[symbol] for symbol in set(atoms.symbols)},
        )
        if kind == "scf":
            atoms.get_stress()
            note(atoms)
        elif kind == "md":
            run = VelocityVerlet(atoms, MD_FS * units.fs)
            run.attach(note, 1, atoms)
            run.run(MD_STEPS)
        else:
            run = BFGS(FrechetCellFilter(atoms) if kind == "vc-relax" else atoms, logfile=None)
            run.attach(note, 1, atoms)
            run.run(fmax=0.005 if kind == "vc-relax" else 0.026, steps=MOST_STEPS)
        energies.append(atoms.get_potential_energy(force_consistent=True) / Hartree)
    return {"energies": energies, "evaluations": evaluations, "totals": totals}


def qe(kind: str, points: list[Point]) -> dict[str, Any]:
    from benchmarks import peers

    # pw.x is charged for itself alone, and not for the Python that writes its input.
    energies, cycles, seconds = [], [], 0.0
    for atoms, cutoff, kpts in points:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for symbol in set(atoms.symbols):
                table = {"name": TABLE[symbol], "valence": VALENCE}
                peers.write_pseudopotentials(
                    {"symbols": [symbol], "pseudopotential": table}, folder, 7
                )
            (folder / "run.in").write_text(pw_input(kind, atoms, cutoff, kpts))
            log, wall, _ = peers.execute_pw(folder / "run.in", len(os.sched_getaffinity(0)))
            seconds += wall
        if "JOB DONE" not in log:
            raise SystemExit(f"pw.x failed:\n{log[-1500:]}")
        energies.append(float(re.findall(r"!\s+total energy\s+=\s+(\S+)", log)[-1]) / 2)
        cycles += map(int, re.findall(r"achieved in\s+(\d+)", log))
    return {"energies": energies, "evaluations": cycles, "seconds": seconds}


def pw_input(kind: str, atoms: Any, cutoff: float, kpts: Any) -> str:
    """Return a job's input, with pw.x's own bands, grid and optimisers."""
    from benchmarks import peers

    case = {
        "name": kind,
        "symbols": list(atoms.symbols),
        "cell": (atoms.cell / Bohr).tolist(),
        "scaled_positions": atoms.get_scaled_positions().tolist(),
        "cutoff": cutoff,
        "kpts": kpts,
        "fft_grid": [],
        "smearing": "fermi-dirac",
        "temperature": TEMPERATURE,
        "pseudopotential": {"name": "gth"},
    }
    text = peers.qe_input(case, VALENCE, tight=False)
    steps = MD_STEPS if kind == "md" else MOST_STEPS
    control = f"&control\ncalculation='{kind}', nstep={steps}, dt={MD_FS / RYDBERG_TIME_IN_FS}, "
    text = text.replace("&control\n", control)
    if kind in ("md", "relax"):
        text = text.replace(", tstress=.true.", "")
    if kind == "scf":
        return text
    ions = "pot_extrapolation='second_order', wfc_extrapolation='second_order'" * (kind == "md")
    text = text.replace("ATOMIC_SPECIES", f"&ions\n{ions}\n/\n&cell\n/\nATOMIC_SPECIES")
    return re.sub(r"(Al\d) 1\.0", r"\1 26.9815", text)


if __name__ == "__main__":
    code, name = sys.argv[1:]
    print(json.dumps({"ours": ours, "qe": qe}[code](*JOBS[name])))
