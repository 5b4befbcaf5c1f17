"""Solve a crystal from a structure file, in plane waves."""

import argparse
import re
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from edft_jax.cli import frames, output, solving, spectrum
from edft_jax.cli.units import (
    ENERGY_UNITS,
    FIELD_UNITS,
    LENGTH_UNITS,
    WAVE_NUMBER_UNITS,
    in_atomic_units,
    signed,
)
from edft_jax.files.settings import start_from_computed_moments, stated_charge
from edft_jax.files.structure import read_structure
from edft_jax.solve.minimize import minimize
from edft_jax.support.units import ANGSTROM, KELVIN
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.keywords import checked
from edft_jax.systems.crystal.model.occupations import initial_charge
from edft_jax.systems.crystal.properties.state import GroundState
from edft_jax.systems.crystal.pseudopotentials.dojo import HINTS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `edft-jax run`."""
    three: dict[str, Any] = {"nargs": 3, "metavar": "N"}
    add = parser.add_argument_group("structure").add_argument
    add("structure", type=Path, help="a file that ASE reads: CIF, POSCAR, extended XYZ, ...")
    add("--format", help="ASE's name for the format, if the file's name does not tell")
    add("--frame", type=int, help="which of several structures: 0 is the first, -1 the last")
    add("--all", action="store_true", help="solve every structure, and write them to --output")
    add("--output", type=Path, metavar="FILE", help="extended XYZ; a run that was stopped resumes")
    add("--hessian-products", type=int, metavar="N", help="add them there, for N random vectors")
    add(
        "--magmoms",
        type=float,
        nargs="+",
        metavar="M",
        help="initial moments: one, one each, or x y z for each",
    )
    add("--species", type=str.capitalize, nargs="+", metavar="NAME", help="one for each atom")
    add("--pbc", choices="TF", type=str.upper, nargs=3, help="periodic axes (default: the file's)")

    add = parser.add_argument_group("physics").add_argument
    add(
        "--cutoff",
        required=True,
        help="with its unit (400eV, 15Ha), or PseudoDojo's low, normal or high",
    )
    add("--density-cutoff", help="with its unit (default: 4 cutoffs, or 8 if ultrasoft or PAW)")
    add("--kpts", type=int, help="Gamma-centred k-mesh (default: from --kspacing)", **three)
    add("--kspacing", help="the most that its points may lie apart, with 2 pi (default 0.15/A)")
    add("--kshift", type=float, default=(0, 0, 0), help="its offset, such as .5 .5 .5", **three)
    add("--xc", help="lda, pbe, r2scan, hse06 or another (default: the pseudopotentials')")
    add("--exact-fraction", type=float, metavar="A", help="a hybrid's share of exact exchange")
    add("--exact-screening", help="HSE's, with its unit: 0.2/A")
    add("--exact-cutoff", help="that of its pair densities, with its unit")
    add("--qpts", type=int, help="its q-mesh (default: the k-mesh)", **three)
    add("--spin-orbit", action="store_true", help="needs files such as dojo-pbe-fr")
    add("--dispersion", help="d2, d3 or d3bj")
    add("--no-three-body", action="store_true", help="leave that term out of D3")
    add("--temperature", default="0", help="with its unit: 300K, 0.1eV or 0.01Ha (default 0)")
    add(
        "--smearing",
        default="fermi-dirac",
        help="fermi-dirac (default), gaussian, cold, methfessel-paxton or tetrahedra",
    )
    add("--bands", type=int, help="bands a k-point and spin (default: enough for a metal)")
    add(
        "--pseudopotential",
        action="append",
        default=[],
        metavar="[ELEMENT=]SOURCE",
        help="dojo-pbe, a UPF file or folder, a GTH name such as gth-pbe-q8, a CP2K file, or "
        "FILE:NAME; may be repeated",
    )
    add("--charge", type=float, help="electrons taken away (default: the initial charges)")
    add("--magnetization", type=float, metavar="M", help="fix spin-up minus spin-down electrons")
    add(
        "--hubbard",
        action="append",
        default=[],
        metavar="ELEMENT=U",
        help="U with its unit, on the d or f shell or another: Ni=6eV, O-2p=4eV; may be repeated",
    )
    add("--hubbard-projectors", default="atomic", help="atomic (default) or ortho-atomic")
    add("--fft-grid", type=int, help="grid points (default: enough for the density)", **three)
    add("--symmetry", help="symmetrise to this tolerance, with its unit: 1e-3bohr or 0.001A")
    add("--no-symmetry", action="store_true", help="reduce the k-mesh by time reversal alone")

    add = parser.add_argument_group("around a slab").add_argument
    add("--field", help="across it, with its unit: 0.1V/A")
    add("--esm", help="grounded metal at the cell's faces: bc3 above, bc2 on both sides, bc1 none")
    add("--fermi-level", help="hold it at this from the metal's potential, such as -4.5eV")
    # Or argparse would take a negative number with its unit for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")

    solving.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Solve, print, and return the exit code."""
    keywords_for = partial(_frame_keywords, arguments, common := _keywords(arguments))
    if arguments.all or arguments.output or arguments.hessian_products is not None:
        checked(common)  # A wrong option is no fault of a frame.
        return frames.label_all(arguments, keywords_for)
    solver = solving.prepare(arguments, arguments.structure)
    atoms = read_structure(arguments.structure, arguments.format, arguments.frame)
    problem = assemble(atoms, **keywords_for(atoms))
    # A tolerance on the symmetry may change the kind of lattice, and so its special points.
    solved_cell = cast(CrystalEnergy, problem.energy).layout.given_cell / ANGSTROM
    cell = atoms.cell.new(solved_cell) if arguments.symmetry else atoms.cell
    request = spectrum.read_request(arguments, cell)
    with solving.quietly():
        state = GroundState(problem, minimize(problem, **solver))
    record = output.make_record(atoms, state, not arguments.no_forces)
    if arguments.json and record["converged"]:  # The report has no use for exact empty levels.
        record["levels"] = state.levels().tolist()
    return solving.finish(arguments, request, atoms, state, record)


def _keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return what does not depend on the structure, in atomic units."""
    cutoff, density_cutoff = arguments.cutoff, arguments.density_cutoff
    if cutoff.isalpha() and cutoff.lower() not in HINTS:
        raise ValueError(f"--cutoff {cutoff}: write an energy such as 400eV, or {', '.join(HINTS)}")
    if cutoff.lower() not in HINTS:
        cutoff = in_atomic_units("--cutoff", cutoff, ENERGY_UNITS)
    if density_cutoff is not None:
        density_cutoff = in_atomic_units("--density-cutoff", density_cutoff, ENERGY_UNITS)
    units = ENERGY_UNITS | {"K": KELVIN}
    as_given = "species kpts kshift xc smearing bands fft_grid magnetization hubbard_projectors"
    return {name: getattr(arguments, name) for name in as_given.split()} | {
        "cutoff": cutoff,
        "density_cutoff": density_cutoff,
        "hubbard": _hubbard(arguments.hubbard),
        "temperature": in_atomic_units("--temperature", arguments.temperature, units),
        "symmetry": _symmetry(arguments),
        "kspacing": _spacing(arguments),
        **_surface_keywords(arguments),
        **_exchange_keywords(arguments),
        **({"spin_orbit": True} if arguments.spin_orbit else {}),
    }


def _exchange_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    found = {"fraction": arguments.exact_fraction, "qpts": arguments.qpts}
    with_unit = {unit: size for unit, size in WAVE_NUMBER_UNITS.items() if unit}
    for name, units in ("screening", with_unit), ("cutoff", ENERGY_UNITS):
        if (text := getattr(arguments, f"exact_{name}")) is not None:
            found[name] = in_atomic_units(f"--exact-{name}", text, units)
    given = {name: own for name, own in found.items() if own is not None}
    return {"exact_exchange": given} if given else {}


def _surface_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Only those that are given, since an earlier --output knows its frames by their keywords."""
    found = {"dispersion": arguments.dispersion, "esm": arguments.esm}
    if arguments.no_three_body:
        if arguments.dispersion is None:
            raise ValueError("--no-three-body needs --dispersion d3 or d3bj")
        found["dispersion"] = {"kind": arguments.dispersion, "three_body": False}
    for name, units in ("field", FIELD_UNITS), ("fermi_level", ENERGY_UNITS):
        if (text := getattr(arguments, name)) is not None:
            found[name] = signed(f"--{name.replace('_', '-')}", text, units)
    return {name: own for name, own in found.items() if own is not None}


def _frame_keywords(
    arguments: argparse.Namespace, common: dict[str, Any], atoms: Any
) -> dict[str, Any]:
    """Return the keywords of `crystal` for these atoms, and give them their moments and pbc."""
    _set_moments(atoms, arguments.magmoms)
    if arguments.pbc:
        atoms.pbc = [flag == "T" for flag in arguments.pbc]
    return common | {
        "pseudopotential": _pseudopotentials(
            arguments.pseudopotential, sorted(set(atoms.symbols)), arguments.species or []
        ),
        "charge": _charge(atoms, arguments.charge),
    }


def _spacing(arguments: argparse.Namespace) -> float | None:
    if arguments.kspacing is None:
        return None
    spacing = in_atomic_units("--kspacing", arguments.kspacing, WAVE_NUMBER_UNITS)
    if arguments.kpts or not spacing:
        raise ValueError("--kspacing takes a distance above 0, and excludes --kpts")
    return spacing


def _symmetry(arguments: argparse.Namespace) -> bool | float:
    if arguments.symmetry is None:
        return not arguments.no_symmetry
    tolerance = in_atomic_units("--symmetry", arguments.symmetry, LENGTH_UNITS)
    if arguments.no_symmetry or not 0 < tolerance < 1:
        raise ValueError("--symmetry takes a small length above 0, and excludes --no-symmetry")
    return tolerance


def _hubbard(choices: list[str]) -> dict[str, Any]:
    by_species = {}
    for choice in choices:
        match = re.fullmatch(r"(\w+)(?:-(\w+))?=(.*)", choice)
        if not match or match[1].capitalize() in by_species:
            raise ValueError(f"--hubbard {choice}: write ELEMENT=U once for each, such as Ni=6eV")
        U = in_atomic_units("--hubbard", match[3], ENERGY_UNITS)
        by_species[match[1].capitalize()] = {"U": U, "shell": match[2] and match[2].lower()}
    return by_species


def _charge(atoms: Any, charge: float | None) -> float:
    """The options decide, but a file's own charge must not be dropped by an oversight."""
    if charge is None and (stated := stated_charge(atoms)) not in (0, initial_charge(atoms)):
        raise ValueError(
            f"the file gives the cell a charge; pass --charge {stated:g}, or --charge 0"
        )
    return initial_charge(atoms) if charge is None else charge


def _set_moments(atoms: Any, moments: list[float] | None) -> None:
    if moments and len(moments) not in (1, len(atoms), 3 * len(atoms)):
        raise ValueError(
            f"--magmoms has {len(moments)} values; pass one, or one for each atom, or three "
            "for each"
        )
    if moments:
        atoms.set_initial_magnetic_moments(None)
        atoms.set_initial_magnetic_moments(
            np.resize(moments, (len(atoms), 3)[: 1 + (len(moments) > len(atoms))])
        )
    else:
        start_from_computed_moments(atoms)


def _pseudopotentials(
    choices: list[str], elements: list[str], species: list[str]
) -> dict[str, str]:
    for_all, by_element = None, {}
    for choice in choices:
        if (name := choice.partition("=")[0]) in species and name != choice:
            by_element[name] = choice.partition("=")[2]
        elif match := re.fullmatch(r"([A-Za-z]{1,2}\d*)=(.+)", choice):
            by_element[match[1].capitalize()] = match[2]
        elif for_all is None:
            for_all = choice
        else:
            raise ValueError("--pseudopotential is given twice; write ELEMENT=SOURCE for each")
    return ({} if for_all is None else dict.fromkeys(elements, for_all)) | by_element
