"""The options for a slab's work functions, and for the projections on the atoms' orbitals."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from edft_jax.cli.output import plain
from edft_jax.cli.spectrum import Request
from edft_jax.support.units import EV
from edft_jax.systems.crystal.properties.state import GroundState


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("surfaces and orbitals").add_argument
    add("--work-function", action="store_true", help="find a slab's two, and its dipole")
    add(
        "--projections",
        action="store_true",
        help="find Lowdin's charges, and each shell's share of --path and --dos",
    )


def compute(
    arguments: argparse.Namespace, request: Request, state: GroundState
) -> Iterator[tuple[str, Any]]:
    """Yield what the record gains, so that it keeps each part if a later one fails."""
    if arguments.projections:
        own = state.projections()
        yield "lowdin_charges", own.charges.tolist()
        yield "orbitals", [orbital._asdict() for orbital in own.orbitals]
        yield "populations", own.populations.tolist()
    if arguments.projections and request.path:
        weights = state.projections(request.path.kpts, request.count).grouped_weights()
        yield "band_weights", {name: own.tolist() for name, own in weights.items()}
    if arguments.projections and request.mesh:
        energies, curves = state.projections(request.mesh, request.count).grouped_states()
        states = {name: own.tolist() for name, own in curves.items()}
        yield "projected_dos", {"energies": energies.tolist(), "states": states}
    if arguments.work_function:
        average = state.planar_potential()
        yield "planar_potential", {name: own.tolist() for name, own in average._asdict().items()}
        yield "dipole", plain(np.asarray(state.dipole))
        yield "work_functions", state.work_functions().tolist()


def report(record: dict[str, Any]) -> Iterator[str]:
    if "populations" in record:
        yield "Lowdin charges (valence electrons)"
        for atom, symbol in enumerate(record["symbols"]):
            shells: dict[str, float] = {}
            for orbital, held in zip(
                record["orbitals"], np.sum(record["populations"], 0), strict=True
            ):
                if orbital["atom"] == atom:
                    shells[orbital["shell"]] = shells.get(orbital["shell"], 0) + held
            parts = "".join(f"  {shell} {held:7.4f}" for shell, held in shells.items())
            yield f"  {symbol:<3}{record['lowdin_charges'][atom]:9.4f}{parts}"
    if "dipole" in record:
        yield "dipole (e bohr) " + " ".join(f"{own:z12.6f}" for own in record["dipole"])
    if "work_functions" in record:
        lower, upper = np.divide(record["work_functions"], EV)
        yield f"work functions: {lower:.4f} eV below, {upper:.4f} eV above"
