"""Solve a crystal from a structure file, in plane waves."""

import argparse
import json
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.constants import physical_constants

from edft_jax import checks, storage
from edft_jax.cli.compiler import split_cpu
from edft_jax.cli.structure_file import read_structure
from edft_jax.extras import require
from edft_jax.optimize.minimize import minimize
from edft_jax.problem import Problem
from edft_jax.result import Result
from edft_jax.status import ConvergenceWarning, Status
from edft_jax.systems.crystal.build import crystal

EV = 1 / physical_constants["Hartree energy in eV"][0]
KELVIN = physical_constants["kelvin-hartree relationship"][0]
GIGAPASCAL = (
    1e9 * physical_constants["Bohr radius"][0] ** 3 / physical_constants["Hartree energy"][0]
)
ENERGY_UNITS = {"Ha": 1.0, "Ry": 0.5, "eV": EV, "meV": EV / 1000}
VOIGT = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])
NOT_CONVERGED, INTERRUPTED = 1, 130


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `edft-jax run`."""
    three: dict[str, Any] = {"nargs": 3, "metavar": "N"}
    add = parser.add_argument_group("structure").add_argument
    add("structure", type=Path, help="a file that ASE reads: CIF, POSCAR, extended XYZ, ...")
    add("--format", help="ASE's name for the format, if the file's name does not tell")
    add("--frame", type=int, help="which of several structures: 0 is the first, -1 the last")
    add("--magmoms", type=float, nargs="+", metavar="M", help="initial moments: one, or one each")

    add = parser.add_argument_group("physics").add_argument
    add("--cutoff", required=True, help="plane-wave cutoff with its unit: 400eV, 15Ha or 30Ry")
    add("--kpts", type=int, default=(1, 1, 1), help="Gamma-centred k-mesh (default 1 1 1)", **three)
    add("--kshift", type=float, default=(0, 0, 0), help="its offset, such as .5 .5 .5", **three)
    add("--xc", default="pbe", help="lda or pbe (default)")
    add("--temperature", default="0", help="with its unit: 300K, 0.1eV or 0.01Ha (default 0)")
    add("--smearing", default="fermi-dirac", help="fermi-dirac (default) or gaussian")
    add("--bands", type=int, help="bands a k-point and spin (default: enough for a metal)")
    add(
        "--pseudopotential",
        action="append",
        default=[],
        metavar="[ELEMENT=]SOURCE",
        help="a GTH name such as gth-pbe-q8, a CP2K file, or FILE:NAME; may be repeated",
    )
    add("--fft-grid", type=int, help="grid points (default: enough for the density)", **three)
    add("--no-symmetry", action="store_true", help="reduce the k-mesh by time reversal alone")

    add = parser.add_argument_group("solver and output").add_argument
    add("--tolerance", help="the residual to reach, with its unit, such as 1e-7Ha")
    add("--max-steps", type=int, default=3000, help="give up after this many (default 3000)")
    add("--devices", type=int, metavar="N", help="spread the work over N GPUs, or else CPU cores")
    add("--checkpoint", type=Path, metavar="FILE", help="keep the state here, and resume from it")
    add("--no-forces", action="store_true", help="leave out the forces and the stress")
    add("--cube", type=Path, metavar="FILE", help="write the density, in electrons per bohr^3")
    add("--json", action="store_true", help="print the results as JSON, in hartree and bohr")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show each step on standard error (default: in a terminal)",
    )


def run(arguments: argparse.Namespace) -> int:
    """Solve, print, and return the exit code."""
    cutoff = in_hartree("--cutoff", arguments.cutoff, ENERGY_UNITS)
    temperature = in_hartree("--temperature", arguments.temperature, ENERGY_UNITS | {"K": KELVIN})
    tolerance = arguments.tolerance
    tolerance = None if tolerance is None else in_hartree("--tolerance", tolerance, ENERGY_UNITS)
    _check_outputs(arguments)
    if arguments.devices is not None:
        split_cpu(checks.whole_number("--devices", arguments.devices))
    atoms = read_structure(arguments.structure, arguments.format, arguments.frame)
    _set_moments(atoms, arguments.magmoms)
    problem = crystal(
        atoms,
        cutoff,
        kpts=arguments.kpts,
        kshift=arguments.kshift,
        xc=arguments.xc,
        temperature=temperature,
        smearing=arguments.smearing,
        bands=arguments.bands,
        pseudopotential=_pseudopotentials(arguments.pseudopotential, set(atoms.symbols)),
        fft_grid=arguments.fft_grid,
        symmetry=not arguments.no_symmetry,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The report says so.
        result = minimize(
            problem,
            tolerance=tolerance,
            max_steps=arguments.max_steps,
            progress=arguments.progress,
            checkpoint=arguments.checkpoint,
            devices=arguments.devices,
        )
    record = _record(atoms, cutoff, problem, result)
    if not arguments.no_forces:
        record |= _forces_and_stress(problem.energy, result)
    print(json.dumps(record) if arguments.json else _report(record))
    if arguments.cube:
        density = problem.density(result.orbitals, result.occupations)
        _write_cube(arguments.cube, atoms, problem.energy, np.asarray(density))
    if result.converged:
        return 0
    warnings.warn(f"not converged: {record['status']}", ConvergenceWarning, stacklevel=1)
    return INTERRUPTED if result.status == Status.INTERRUPTED else NOT_CONVERGED


def in_hartree(option: str, text: str, units: dict[str, float]) -> float:
    """Convert a number and its unit. Only zero may go without one."""
    factors = {name.lower(): factor for name, factor in units.items()}
    match = re.fullmatch(
        r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][+-]?[0-9]+)?)\s*(\w*)\s*", text.lower()
    )
    if match:
        value, unit = float(match[1].replace("d", "e")), match[2]
        if unit in factors or (value == 0 and not unit):
            return value * factors.get(unit, 0)
    raise ValueError(
        f"{option} {text}: write a number that is not negative, then its unit "
        f"({', '.join(units)}), such as {'300K' if 'K' in units else '0.5eV or 15Ha'}"
    )


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse now what could not be written after the solve."""
    outputs = [path for path in (arguments.cube, arguments.checkpoint) if path is not None]
    paths = [path.resolve() for path in (arguments.structure, *outputs)]
    if len(set(paths)) < len(paths):
        raise ValueError("the structure, --cube and --checkpoint must be different files")
    for path in outputs:
        storage.require_writable(path)


def _set_moments(atoms: Any, moments: list[float] | None) -> None:
    computed = getattr(atoms.calc, "results", {}).get("magmoms", 0)
    if moments:
        if len(moments) not in (1, len(atoms)):
            raise ValueError(f"--magmoms has {len(moments)} values; pass one, or one for each atom")
        atoms.set_initial_magnetic_moments(None)
        atoms.set_initial_magnetic_moments(np.resize(moments, len(atoms)))
    elif np.any(computed) and not atoms.has("initial_magmoms"):
        message = (
            "the file has computed moments but no initial ones; pass --magmoms to turn spin on"
        )
        warnings.warn(message, stacklevel=1)


def _pseudopotentials(choices: list[str], elements: set[str]) -> dict[str, str]:
    for_all, by_element = None, {}
    for choice in choices:
        if match := re.fullmatch(r"([A-Za-z]{1,2})=(.+)", choice):
            by_element[match[1].capitalize()] = match[2]
        elif for_all is None:
            for_all = choice
        else:
            raise ValueError("--pseudopotential is given twice; write ELEMENT=SOURCE for each")
    return ({} if for_all is None else dict.fromkeys(elements, for_all)) | by_element


def _record(atoms: Any, cutoff: float, problem: Problem, result: Result) -> dict[str, Any]:
    energy, f = jax.device_get((problem.energy, result.occupations))
    record = {
        "formula": atoms.get_chemical_formula(),
        "symbols": atoms.get_chemical_symbols(),
        "units": "hartree and bohr",
        "converged": bool(result.converged),
        "status": Status(int(result.status)).message,
        "cutoff": cutoff,
        "temperature": problem.temperature,
        "electrons": problem.electrons,
        "bands": f.shape[-1],
        "fft_grid": energy.model.basis.grid,
        "kpoints": energy.model.mesh.irreducible(np.eye(3)),
        "kpoint_weights": energy.model.mesh.shares(),
        "magnetization": energy.magnetization(f),
    }
    names = "free_energy energy entropy fermi_level levels occupations residual steps evaluations"
    record |= {name: getattr(result, name) for name in names.split()}
    return {name: _plain(np.asarray(value)) for name, value in record.items()}


def _forces_and_stress(energy: Any, result: Result) -> dict[str, Any]:
    differentiate = type(energy).forces_and_stress
    if jax.default_backend() == "cpu" and jax.device_count() == 1:
        # It runs once, so compiling it quickly matters more than running it quickly.
        quickly = {"xla_backend_optimization_level": 0}
        differentiate = jax.jit(differentiate, compiler_options=quickly)
    forces, stress = jax.device_get(differentiate(energy, result.orbitals, result.occupations))
    return {"forces": _plain(forces), "stress": _plain(stress[VOIGT])}


def _plain(array: np.ndarray) -> Any:
    """JSON has no NaN or infinity."""
    return (np.ma.masked_invalid(array) if array.dtype == float else array).tolist()


def _report(record: dict[str, Any]) -> str:
    def number(name: str) -> Any:
        return np.array(record[name], float)

    energies = {
        "free energy": number("free_energy"),
        "energy": number("energy"),
        "energy at T -> 0": (number("energy") + number("free_energy")) / 2,
        "Fermi level": number("fermi_level"),
    }
    lines = [
        f"{record['formula']}: {record['electrons']:g} electrons, {record['bands']} bands, "
        f"{len(record['kpoints'])} k-point(s), grid {' x '.join(map(str, record['fft_grid']))}",
        f"{'' if record['converged'] else 'NOT CONVERGED: '}{record['status']} "
        f"({record['steps']} steps, residual {number('residual'):.1e} Ha)",
        *(f"{name:<17}{value:17.9f} Ha {value / EV:17.7f} eV" for name, value in energies.items()),
        f"{'magnetic moment':<17}{number('magnetization'):z17.5f} Bohr magnetons",
    ]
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


def _write_cube(path: Path, atoms: Any, energy: Any, density: np.ndarray) -> None:
    atoms = atoms.copy()
    atoms.cell = np.asarray(energy.cell) * require("ase.units").Bohr
    total = density.reshape(-1, *density.shape[-3:]).sum(0)
    with open(path, "w", encoding="ascii") as file:
        require("ase.io.cube").write_cube(
            file, atoms, total, comment="Valence density from edft_jax, in electrons per bohr^3"
        )
