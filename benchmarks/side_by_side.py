"""Write one pw.x input, and set our results and our time beside pw.x's."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from benchmarks import peers
from benchmarks.surfaces import later_run, ours, theirs
from edft_jax.pw.report import total_energy
from edft_jax.support.units import EV
from edft_jax.systems.crystal.basis.spheres import Spheres
from edft_jax.systems.crystal.model.spin import magnetization

SMEARED = "occupations = 'smearing', degauss = 0.02"


def input_text(atoms: Atoms, system: str, files: Mapping[str, Path], kpts: Sequence[int]) -> str:
    """Atoms with unlike initial moments become unlike species. The files share one folder."""
    moments = atoms.get_initial_magnetic_moments()
    keys = [(own, *np.ravel(m).tolist()) for own, m in zip(atoms.symbols, moments, strict=True)]
    names = {key: f"{key[0]}{i}" for i, key in enumerate(dict.fromkeys(keys), 1)}
    for i, (_, *m) in enumerate(names if moments.any() else (), 1):
        system += f"\nstarting_magnetization({i}) = {m[0] if len(m) == 1 else np.linalg.norm(m)}"
        if len(m) > 1:
            theta, phi = np.degrees([np.arctan2(np.hypot(*m[:2]), m[2]), np.arctan2(m[1], m[0])])
            system += f", angle1({i}) = {theta}, angle2({i}) = {phi}"
    sites = zip(keys, atoms.get_scaled_positions(wrap=False), strict=True)
    return "\n".join(
        [
            f"&control\npseudo_dir = '{next(iter(files.values())).parent}'\n/",
            f"&system\nibrav = 0, nat = {len(atoms)}, ntyp = {len(names)}\n{system}\n/",
            f"&electrons\nconv_thr = {2e-10 * len(atoms):g}, electron_maxstep = 200\n/",
            "ATOMIC_SPECIES",
            *(f"{name} 1 {files[key[0]].name}" for key, name in names.items()),
            "CELL_PARAMETERS angstrom",
            *map(peers.row, atoms.cell.array),
            "ATOMIC_POSITIONS crystal",
            *(f"{names[key]} {peers.row(site)}" for key, site in sites),
            f"K_POINTS automatic\n{peers.row(kpts)} 0 0 0\n" if kpts else "K_POINTS gamma\n",
        ]
    )


def compare(text: str, folder: Path, timed: bool = True) -> dict[str, Any]:
    """Return differences in hartree and bohr, but for the levels at Γ, which are in meV."""
    peer, state = theirs(text, folder), ours(text)
    forces, energies = state.forces, np.array([total_energy(state), peer["free_energy"]])
    found = {
        "energies": energies,
        "energy an atom": -np.diff(energies)[0] / len(forces),
        "forces": abs(forces.ravel() - peer["forces"]).max(),
        "evaluations": int(state.result.evaluations),
        "cycles": peer["cycles"],
        "pw.x (s)": peer["seconds"],
        "ratio": later_run(text, folder) / peer["seconds"] if timed else np.nan,
    }
    energy: Any = state.problem.energy
    if energy.exchange is not None and timed:  # Its levels take a while.
        return found
    # pw.x's highest empty levels are not converged.
    levels = np.reshape(peer["levels"], (energy.spin.channels, -1))
    count = min(
        levels.shape[1], int((np.asarray(state.result.occupations) > 0.5).sum(-1).max()) + 1
    )
    own = state.levels(count)[..., np.flatnonzero(~state.kpoints.any(1))[0], :]
    found["levels (meV)"] = 1e3 / EV * abs(own - levels[:, :count]).max()
    found["moments"] = 0.0
    if energy.spin.is_magnetic:
        structure, m = energy.layout.model.structure, magnetization(state.density())
        points, weights = Spheres.around(structure, grid := m.shape[-3:]).weights(
            structure.cell, structure.positions, grid
        )
        inside = np.sum(m.reshape(-1, np.prod(grid))[:, points] * weights, -1).T
        found["moments"] = abs(
            inside.ravel() * structure.volume / np.prod(grid) - peer["moments"]
        ).max()
    return found
