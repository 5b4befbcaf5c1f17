"""What the commands print and write of a crystal."""

from pathlib import Path
from typing import Any, cast

import numpy as np

from edft_jax.files.result_file import replacing
from edft_jax.solve.placement import device_name, devices_used
from edft_jax.status import Status
from edft_jax.support.extras import require
from edft_jax.support.units import EV, GIGAPASCAL
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.model.spin import charges
from edft_jax.systems.crystal.properties.state import GroundState

VOIGT = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])


def make_record(atoms: Any, state: GroundState, with_forces: bool) -> dict[str, Any]:
    """Return what `--json` prints."""
    problem, result = state.problem, state.result
    energy = cast(CrystalEnergy, problem.energy)
    record = {
        "formula": atoms.get_chemical_formula(),
        "symbols": atoms.get_chemical_symbols(),
        "units": "hartree and bohr",
        "device": device_name(devices_used(problem, result)),
        "converged": bool(result.converged),
        "status": Status(int(result.status)).message,
        "cutoff": energy.layout.cutoff,
        "xc": energy.xc,
        "temperature": problem.temperature,
        "pbc": atoms.pbc,
        "electrons": np.sum(problem.electrons),
        "bands": result.occupations.shape[-1],
        "levels": result.solver_levels,
        "fft_grid": energy.basis.grid,
        "kpts": energy.kpts if all(energy.kpts) else None,
    }
    of_state = "charge kpoints kpoint_weights magnetization magnetic_moments zero_width_energy"
    of_result = "free_energy energy entropy fermi_level occupations residual steps evaluations"
    record |= {name: getattr(state, name) for name in of_state.split()}
    record |= {name: getattr(result, name) for name in of_result.split()}
    if problem.reservoir is not None:
        record["reservoir"] = -problem.reservoir.work(problem.electrons)
    if with_forces:
        record |= {"forces": state.forces, "stress": state.stress[VOIGT]}
    terms = {name: plain(np.asarray(value)) for name, value in state.terms.items()}
    return {name: plain(np.asarray(value)) for name, value in record.items()} | {"terms": terms}


def plain(array: np.ndarray) -> Any:
    """JSON has no NaN or infinity."""
    return (np.ma.masked_invalid(array) if array.dtype == float else array).tolist()


def report(record: dict[str, Any]) -> str:
    """Lay a record out for reading."""

    def number(name: str) -> Any:
        return np.array(record[name], float)

    def moment_text(moment: Any) -> str:
        return "".join(f"{own:z{17 if moment.ndim == 0 else 10}.5f}" for own in np.ravel(moment))

    energies = {
        "free energy": number("free_energy"),
        "energy": number("energy"),
        **{f"  {name}": np.array(value, float) for name, value in record["terms"].items()},
        **({"mu times charge": number("reservoir")} if "reservoir" in record else {}),
        "energy at T -> 0": number("zero_width_energy"),
    }
    mu = number("fermi_level")
    energies |= (
        {"Fermi level up": mu[0], "Fermi level down": mu[1]} if mu.ndim else {"Fermi level": mu}
    )
    lines = [
        f"{record['formula']}: {record['electrons']:g} electrons, {record['bands']} bands, "
        f"{len(record['kpoints'])} k-point(s), cutoff {record['cutoff']:.6g} Ha, "
        f"grid {' x '.join(map(str, record['fft_grid']))}, on {record['device']}",
        _choices(record),
        f"{'' if record['converged'] else 'NOT CONVERGED: '}{record['status']} "
        f"({record['steps']} steps, residual {number('residual'):.1e} Ha) "
        f"after {record['evaluations']} evaluations",
        *(f"{name:<17}{value:17.9f} Ha {value / EV:17.7f} eV" for name, value in energies.items()),
        f"{'magnetic moment':<17}{moment_text(number('magnetization'))} Bohr magnetons",
    ]
    if number("levels").ndim == 3 or number("magnetic_moments").any():
        for symbol, moment in zip(record["symbols"], number("magnetic_moments"), strict=True):
            lines.append(f"  {symbol:<15}{moment_text(moment)}")
    if "forces" in record:
        lines += [
            f"{'pressure':<17}{-number('stress')[:3].mean() / GIGAPASCAL:z17.5f} GPa",
            "stress (Ha/bohr^3; xx yy zz yz xz xy)",
            " ".join(f"{value:z12.8f}" for value in number("stress")),
            "forces (Ha/bohr)",
        ]
        for symbol, force in zip(record["symbols"], number("forces"), strict=True):
            lines.append(f"  {symbol:<3}" + " ".join(f"{value:z12.7f}" for value in force))
    return "\n".join(lines)


def _choices(record: dict[str, Any]) -> str:
    """Name the settings that may have been taken from the structure and the pseudopotentials."""
    mesh = f"k-mesh {' x '.join(map(str, record['kpts']))}" if record["kpts"] else "listed k-points"
    open_axes = " ".join(str(axis + 1) for axis in range(3) if not record["pbc"][axis])
    boundaries = f"isolated along cell vector(s) {open_axes}" if open_axes else "periodic"
    return f"{record['xc']}, {mesh}, charge {record['charge']:zg}, {boundaries}"


def write_cube(path: Path, atoms: Any, state: GroundState) -> None:
    """Write the density of both spins together, in the cell that was solved."""
    energy, atoms = cast(CrystalEnergy, state.problem.energy), atoms.copy()
    bohr = require("ase.units").Bohr
    atoms.cell, atoms.positions = (
        np.multiply(energy.cell, bohr),
        np.multiply(energy.positions, bohr),
    )
    density = state.problem.density(state.result.orbitals, state.result.occupations)
    total = charges(np.array(density, ndmin=4)).sum(0)
    with replacing(path, "w", "ascii") as file:
        require("ase.io.cube").write_cube(
            file, atoms, total, comment="Valence density from edft_jax, in electrons per bohr^3"
        )
