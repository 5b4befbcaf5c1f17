"""The blocks with which pw.x begins and ends, in its columns."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from edft_jax.files.pw.lattice import celldm
from edft_jax.files.upf import RYDBERG
from edft_jax.pw.keywords import FROZEN, calculation
from edft_jax.pw.occupations import TETRAHEDRA, fixed_moment, occupations_kind, smearing_keywords
from edft_jax.pw.report import cut_tails_line
from edft_jax.pw.species import pw_functional
from edft_jax.pw.standin.listing import Listing

# The release of pw.x whose formats these are.
PW_VERSION = "7.5"
SMEARINGS = {
    "gaussian": "Gaussian",
    "cold": "Marzari-Vanderbilt",
    "methfessel-paxton": "Methfessel-Paxton",
    "fermi-dirac": "Fermi-Dirac",
}
MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"
RULE = "=" + "-" * 78 + "="


def show(*blocks: str | Iterable[str]) -> None:
    """Print at once, since people watch the file."""
    lines = (own if isinstance(own, str) else "\n".join(own) for own in blocks)
    print(*lines, sep="\n", flush=True)


def columns(values: Any, style: str) -> str:
    return "".join(format(value, style) for value in values)


def date_and_time() -> tuple[str, str]:
    now = time.localtime()
    month = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"][
        now.tm_mon - 1
    ]
    return f"{now.tm_mday:2}{month}{now.tm_year}", time.strftime("%H:%M:%S", now)


def opening(release: str) -> Iterator[str]:
    yield f"\n     This is edft-pw.x, of edft-jax {release}. It is not Quantum ESPRESSO's pw.x."
    yield "     It minimises the free energy directly, and an iteration is one step of that."
    yield "     All that follows is in the format of pw.x, for the programs that read it.\n"
    yield "     Program PWSCF v.{} starts on {} at {} \n".format(PW_VERSION, *date_and_time())


def closing(seconds: float) -> Iterator[str]:
    yield f"\n     PWSCF        :{time.process_time():10.2f}s CPU{seconds:10.2f}s WALL\n"
    yield "\n   This run was terminated on:  {1}  {0}\n".format(*date_and_time())
    yield f"{RULE}\n   JOB DONE.\n{RULE}"


def error(message: str) -> Iterator[str]:
    rule = " " + "%" * 78
    yield f"\n{rule}\n     Error in routine edft-pw.x (1):\n     {message}\n{rule}\n"
    yield "     stopping ..."


def summary(listing: Listing, bands: int) -> Iterator[str]:
    yield from _settings(listing, bands)
    yield from _structure(listing)
    yield from _kpoints(listing)
    counts = {"Dense ": (len(listing.waves), listing.grid)}
    if listing.smooth_count < len(listing.waves):
        counts["Smooth"] = listing.smooth_count, listing.smooth_grid
    for name, (count, grid) in counts.items():
        sizes = ",".join(f"{n:4}" for n in grid)
        yield f"\n     {name} grid: {count:8} G-vectors     FFT dimensions: ({sizes})"


def _settings(listing: Listing, bands: int) -> Iterator[str]:
    job, pw = listing.job, listing.job.pw
    electrons = f"{job.electrons:12.2f}"
    if (moment := fixed_moment(pw)) is not None:
        up, down = (job.electrons + moment) / 2, (job.electrons - moment) / 2
        electrons += f" (up:{up:7.2f}, down:{down:7.2f})"
    rows = {
        "bravais-lattice index": f"{pw.number('ibrav', 0):12g}",
        "lattice parameter (alat)": f"{listing.alat:12.4f}  a.u.",
        "unit-cell volume": f"{listing.structure.volume:12.4f} (a.u.)^3",
        "number of atoms/cell": f"{len(job.atoms):12}",
        "number of atomic types": f"{len(job.species):12}",
        "number of electrons": electrons,
        "number of Kohn-Sham states": f"{bands:12}",
        "kinetic-energy cutoff": f"{job.keywords['cutoff'] / RYDBERG:12.4f}  Ry",
        "charge density cutoff": f"{job.keywords['density_cutoff'] / RYDBERG:12.4f}  Ry",
    }
    if calculation(pw) not in FROZEN:
        rows["scf convergence threshold"] = f"{pw.number('conv_thr', 1e-6, 'electrons'):12.1E}"
    yield ""
    yield from (f"     {name:<26}= {text}" for name, text in rows.items())
    yield f"     Exchange-correlation= {pw_functional(job.keywords['xc'])}"
    if calculation(pw) not in ("scf", *FROZEN):
        yield f"     {'nstep':<26}= {int(pw.number('nstep', 50, 'control')):12}"
    if listing.spin.has_spinors:
        kind = "Noncollinear" if listing.spin.is_magnetic else "Non magnetic"
        yield f"\n     {kind} calculation with{'out' * (not pw.flag('lspinorb'))} spin-orbit"
    if job.cut_tails:
        yield f"\n     {cut_tails_line(job.cut_tails)}"


def _structure(listing: Listing) -> Iterator[str]:
    job, structure, alat = listing.job, listing.structure, listing.alat
    parameters = [f"  celldm({i})={own:11.6f}" for i, own in enumerate(celldm(job.pw, alat), 1)]
    yield f"\n   {''.join(parameters[:3])}\n   {''.join(parameters[3:])}"
    yield "\n     crystal axes: (cart. coord. in units of alat)"
    for i, vector in enumerate(structure.cell / alat, 1):
        yield f"               a({i}) = ({columns(vector, ' 11.6f')} )  "
    yield "\n     reciprocal axes: (cart. coord. in units 2 pi/alat)"
    for i, vector in enumerate(listing.reciprocal, 1):
        yield f"               b({i}) = ({columns(vector, '10.6f')} )  "
    yield "\n     atomic species   valence    mass     pseudopotential"
    for own in job.species:
        numbers = f"{own.data.charge:10.2f}{own.mass:12.5f}"
        yield f"     {own.name:<12}{numbers}     {own.data.element:<2}( 1.00)"
    yield f"\n     {_symmetry(listing)}\n"
    yield "   Cartesian axes\n\n     site n.     atom                  positions (alat units)"
    for i, (kind, position) in enumerate(
        zip(job.kinds, structure.positions / alat, strict=True), 1
    ):
        name, tau = job.species[kind].name, columns(position, " z12.7f")
        yield f"      {i:4}        {name:<6} tau({i:4}) = ({tau}  )"


def _symmetry(listing: Listing) -> str:
    names, _, t, *_ = listing.operations
    if len(t) == 1:
        return "No symmetry found"
    kind = ", with inversion," if "inversion" in names[: len(t)] else " (no inversion)"
    fractions = f" ({t.any(1).sum():2} have fractional translation)" * bool(t.any())
    return f"{len(t):2} Sym. Ops.{kind} found{fractions}"


def _kpoints(listing: Listing) -> Iterator[str]:
    pw, rule = listing.job.pw, ""
    if occupations_kind(pw) in TETRAHEDRA:
        rule = " (tetrahedron method)"
    elif own := smearing_keywords(pw):
        name, width = SMEARINGS[own["smearing"]], own["temperature"] / RYDBERG
        rule = f"  {name} smearing, width (Ry)={width:8.4f}"
    yield f"\n     number of k points={len(listing.kpoints):6}{rule}"
    weights = listing.weights * listing.spin.degeneracy
    axes = {"cart. coord. in units 2pi/alat": listing.reciprocal}
    for title, vectors in (
        axes | {"cryst. coord.": np.eye(3)} if is_verbose(listing) else axes
    ).items():
        yield f"{'':23}{title}"
        for i, (k, weight) in enumerate(zip(listing.kpoints @ vectors, weights, strict=True), 1):
            yield f"        k({i:5}) = ({columns(k, 'z12.7f')}), wk ={weight:12.7f}"
        yield ""


def is_verbose(listing: Listing) -> bool:
    return listing.job.pw.word("verbosity", "low", "control") in ("high", "medium", "debug")
