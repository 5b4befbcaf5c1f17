"""The blocks in which pw.x gives one geometry's results, and the next geometry."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.constants import physical_constants, speed_of_light

from edft_jax.files.pw.lattice import length_units
from edft_jax.files.pw.matrices import harmonics, spinor_matrix
from edft_jax.files.pw.structure import counted_rows, position_axes
from edft_jax.files.upf import RYDBERG
from edft_jax.pw.keywords import calculation
from edft_jax.pw.occupations import occupations_kind
from edft_jax.pw.standin.listing import Listing
from edft_jax.pw.standin.spectrum import Spectrum
from edft_jax.pw.standin.step import Step
from edft_jax.pw.standin.summary import columns, is_verbose
from edft_jax.support.units import ANGSTROM, EV, GIGAPASCAL
from edft_jax.systems.crystal.model.spin import by_pauli

DEBYE = 1e-21 / speed_of_light / physical_constants["atomic unit of electric dipole mom."][0]
# pw.x's lines for the parts of the energy. The rest are its "one-electron contribution".
PARTS = {
    "hartree contribution": ("hartree",),
    "xc contribution": ("xc",),
    "exact exchange": ("exact exchange",),
    "ewald contribution": ("ewald",),
    "electric field correction": ("field",),
    "Hubbard energy": ("hubbard", "inter-site"),
    "one-center paw contrib.": ("on-site",),
}


def iteration(count: int, listing: Listing) -> str:
    return (
        f"\n     iteration #{count:3}     ecut={listing.job.keywords['cutoff'] / RYDBERG:9.2f} Ry"
    )


def estimate(free_energy: float, error: float) -> str:
    return f"\n{_line('total energy', free_energy)}\n{_accuracy(error)}"


def converged(listing: Listing, step: Step, spectrum: Spectrum | None) -> Iterator[str]:
    """All that follows the last iteration. A structure that is to move on has no spectrum."""
    yield from _of_the_density(listing, step)
    if spectrum is not None:
        yield "\n     End of self-consistent calculation"
        yield from levels(listing, spectrum)
    yield f"\n!{_line('total energy', step.energy)[1:]}\n{_accuracy(step.error)}"
    if step.charge is not None:
        yield f"\n!    total charge of GC-SCF    ={step.charge:z17.8f} e"
    if is_smeared := occupations_kind(listing.job.pw) == "smearing":
        yield _line("smearing contrib. (-TS)", step.smearing)
        yield _line("internal energy E=F+TS", step.energy - step.smearing)
    free = "F=E-TS. E is " * is_smeared
    yield f"\n     The total energy is {free}the sum of the following terms:"
    parts = {
        label: sum(step.terms.get(name, 0) for name in names)
        for label, names in PARTS.items()
        if step.terms.keys() & names
    }
    if dispersion := listing.job.keywords["dispersion"]:
        label = "Dispersion Correction" if dispersion["kind"] == "d2" else "DFT-D3 Dispersion"
        parts[label] = step.terms["dispersion"]
    if step.charge is not None:
        parts["pot.stat. contrib. (-muN)"] = listing.job.keywords["fermi_level"] * step.charge
    yield _line("one-electron contribution", step.energy - step.smearing - sum(parts.values()))
    yield from map(_line, parts, parts.values())
    if step.magnetism:
        total = columns(np.ravel(step.magnetism.total), "z9.2f")
        yield f"\n     total magnetization       ={total} Bohr mag/cell"
        yield f"     absolute magnetization    = {step.magnetism.absolute:8.2f} Bohr mag/cell"
    yield f"\n     convergence has been achieved in {step.iterations:3} iterations"
    if step.makov_payne is not None:
        yield f"\n!{_line('Total+Makov-Payne energy', step.energy + step.makov_payne)[1:]}"
    yield from _derivatives(listing, step)


def unconverged(step: Step, is_stopped: bool) -> str:
    if is_stopped:
        return f"\n     Calculation stopped in scf loop at iteration #{step.iterations:6}"
    return f"\n     convergence NOT achieved after {step.iterations:3} iterations: stopping"


def levels(listing: Listing, spectrum: Spectrum) -> Iterator[str]:
    def table(values: np.ndarray) -> Iterator[str]:
        return (f"  {columns(values[i : i + 8], 'z9.4f')}" for i in range(0, len(values), 8))

    is_path, points = calculation(listing.job.pw) == "bands", listing.kpoints @ listing.reciprocal
    titles = (
        [""]
        if listing.spins == 1
        else ["\n ------ SPIN UP ------------\n\n", "\n ------ SPIN DOWN ----------\n\n"]
    )
    for title, *of_spin in zip(titles, spectrum.levels / EV, spectrum.occupations, strict=True):
        yield from title.splitlines()
        for k, count, own, f in zip(points, listing.plane_wave_counts, *of_spin, strict=True):
            yield f"\n          k ={columns(k, 'z7.4f')} ({count:6} PWs)   bands (ev):\n"
            yield from table(own)
            if is_verbose(listing) and not is_path:
                yield "\n     occupation numbers "
                yield from table(f)
    mu, edges = (
        columns(np.divide(own, EV), "z10.4f") for own in (spectrum.fermi_levels, spectrum.edges)
    )
    if len(spectrum.edges) == 1:
        yield f"\n     highest occupied level (ev): {edges}"
    elif spectrum.edges:
        yield f"\n     highest occupied, lowest unoccupied level (ev): {edges}"
    elif not is_path:
        name = (
            "Fermi energy is"
            if len(spectrum.fermi_levels) == 1
            else "spin up/dw Fermi energies are"
        )
        yield f"\n     the {name} {mu} ev"


def hubbard_occupations(listing: Listing, shells: Mapping[int, np.ndarray]) -> Iterator[str]:
    if shells:
        yield f"\n     {' HUBBARD OCCUPATIONS ':=^59}"
    for atom, n in shells.items():
        if n.ndim > 3:
            yield from _spinor_occupations(atom, n)
            continue
        U, (up, down) = harmonics([n.shape[-1] // 2]), np.trace(n[[0, -1]], axis1=1, axis2=2)
        yield f"     {f' ATOM {atom + 1:4} ':-^59}"
        if listing.spins == 1:
            yield f"     Tr[ns({atom + 1:3})] = {up + down:9.5f}"
        else:
            traces = columns((up, down, up + down), "9.5f")
            yield f"     Tr[ns({atom + 1:3})] (up, down, total) = {traces}"
            yield f"     Atomic magnetic moment for atom {atom + 1:3} = {up - down:z9.5f}"
        for spin, matrix in enumerate((U.T @ n @ U)[[0, -1][: listing.spins]], 1):
            values, vectors = np.linalg.eigh(matrix)
            tables = {"eigenvalues": values[None], "eigenvectors (columns)": vectors}
            yield from [f"     SPIN {spin:2}"] * (listing.spins == 2)
            for title, rows in (tables | {"occupation matrix ns (before diag.)": matrix}).items():
                yield f"     {title}:"
                yield from (f"     {columns(row, 'z7.3f')}" for row in rows)


def _spinor_occupations(atom: int, n: np.ndarray) -> Iterator[str]:
    matrix, traces = spinor_matrix(n), np.trace(by_pauli(n), axis1=1, axis2=2).real
    up, down = traces[0] + traces[3], traces[0] - traces[3]
    yield f"     {f' ATOM {atom + 1:4} ':-^59}"
    yield f"     Tr[ns({atom + 1:3})] (up, down, total) = {columns((up, down, up + down), '9.5f')}"
    yield f"     eigenvalues:\n     {columns(np.linalg.eigvalsh(matrix), 'z7.3f')}"
    yield "     occupations, | n_(i1, i2)^(sigma1, sigma2) |:"
    yield from (f"     {columns(row, '7.3f')}" for row in abs(matrix))
    yield f"     Atomic magnetic moment mx, my, mz = {columns(2 * traces[1:], 'z12.6f')}"


def geometry(listing: Listing, atoms: Any) -> Iterator[str]:
    """Give the atoms as cards, in the input's units."""
    pw, alat = listing.job.pw, listing.alat
    cell, positions = (
        own * length_units()["angstrom"] for own in (atoms.cell.array, atoms.positions)
    )
    if calculation(pw) == "vc-relax":
        volume = abs(np.linalg.det(cell))
        volumes = f"{volume:12.5f} a.u.^3 ({volume / ANGSTROM**3:12.5f} Ang^3 )"
        yield f"     new unit-cell volume = {volumes}"
        unit = pw.cards["cell_parameters"].option if "cell_parameters" in pw.cards else "alat"
        yield f"\nCELL_PARAMETERS ({unit if unit in length_units() else f'alat={alat:12.8f}'})"
        yield from (columns(vector, " z14.9f") for vector in cell / length_units().get(unit, alat))
    unit = pw.card("atomic_positions").option or "alat"
    yield f"\nATOMIC_POSITIONS ({unit})"
    places = positions @ np.linalg.inv(position_axes(unit, cell, alat))
    for kind, row, place in zip(
        listing.job.kinds, counted_rows(pw, "atomic_positions"), places, strict=True
    ):
        flags = columns(row[4:], ">4") * ("0" in row[4:])
        yield f"{listing.job.species[kind].name:<6}   {columns(place, 'z20.10f')}{flags}"


def _line(label: str, energy: float) -> str:
    return f"     {label:<26}={energy / RYDBERG:z17.8f} Ry"


def _accuracy(error: float) -> str:
    value = error / RYDBERG
    return f"     estimated scf accuracy    <{value:17{'.8f' if value > 1e-8 else '.1E'}} Ry"


def _of_the_density(listing: Listing, step: Step) -> Iterator[str]:
    if dipole := step.dipole:
        parts = {"Elec. dipole": dipole.electrons, "Ion. dipole": dipole.ions}
        yield f"\n     Computed dipole along edir({dipole.axis}) : "
        for name, own in (parts | {"Dipole": dipole.ions - dipole.electrons}).items():
            yield f"        {name:<13}{own:15.4f} Ry au, {own / DEBYE:15.4f} Debye"
        yield f"        Dipole field {dipole.field:15.4f} Ry au, "
    yield from hubbard_occupations(listing, step.shells)
    if (penalty := step.terms.get("moment penalty")) is not None:
        yield f"\n     constraint energy (Ry) = {penalty / RYDBERG:15.8f}"
    if step.magnetism and listing.spin.has_spinors:
        yield from _vector_moments(listing, step.structure.positions, *step.magnetism[2:])
    elif step.magnetism:
        yield "\n     Magnetic moment per site  (integrated on atomic sphere of radius R)"
        for atom, (radius, n, m) in enumerate(zip(*step.magnetism[2:], strict=True), 1):
            place = f"atom{atom:4} (R={radius / listing.alat:5.3f})"
            yield f"     {place}  charge={n:8.4f}  magn={m:z8.4f}"


def _vector_moments(listing: Listing, positions: np.ndarray, *spheres: np.ndarray) -> Iterator[str]:
    rule = "\n " + "=" * 78
    for atom, (R, radius, n, m) in enumerate(zip(positions, *spheres, strict=True), 1):
        angles = np.degrees([np.arctan2(np.hypot(*m[:2]), m[2]), np.arctan2(m[1], m[0])])
        yield (
            f"{rule}\n     atom number {atom:4} relative position : "
            f"{columns(R / listing.alat, 'z9.4f')}"
        )
        yield (
            f"     charge : {n:12.6f}  (integrated on a sphere of radius "
            f"{radius / listing.alat:5.3f})"
        )
        yield f"     magnetization :      {columns(m, 'z12.6f')}"
        yield f"     magnetization/charge:{columns(m / n, 'z12.6f')}"
        polar = columns([np.linalg.norm(m), *angles], "z12.6f")
        yield f"     polar coord.: r, theta, phi [deg] : {polar}\n{rule}"


def _derivatives(listing: Listing, step: Step) -> Iterator[str]:
    if step.forces is not None:
        yield "\n     Forces acting on atoms (cartesian axes, Ry/au):\n"
        for atom, (kind, force) in enumerate(zip(listing.job.kinds, step.forces, strict=True), 1):
            components = columns(force / RYDBERG, "z14.8f")
            yield f"     atom {atom:4} type {kind + 1:2}   force = {components}"
        total = step.total_force / RYDBERG
        yield f"\n     Total force = {total:12.6f}     Total SCF correction = {0:12.6f}"
    if step.stress is not None:
        kbar = 10 * step.stress / GIGAPASCAL
        yield "\n\n     Computing stress (Cartesian axis) and pressure\n"
        yield f"{'':10}total   stress  (Ry/bohr**3){'':19}(kbar)     P={kbar.trace() / 3:z12.2f}"
        for row, own in zip(step.stress / RYDBERG, kbar, strict=True):
            yield f"{columns(row, 'z13.8f')}    {columns(own, 'z12.2f')}"
