"""A pw.x input as atoms and keywords, with pw.x's defaults, and what running it does."""

import contextlib
import math
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from edft_jax.files.pw.structure import atoms_of, fixed_coordinates, warn_of_surplus
from edft_jax.files.pw.syntax import SIGNATURE, PwInput, parse
from edft_jax.files.text import read_text
from edft_jax.files.upf import RYDBERG
from edft_jax.pw import sampling
from edft_jax.pw.boundaries import boundary_keywords, periodic_axes
from edft_jax.pw.keywords import calculation, unneeded_keywords, warn_of_restart
from edft_jax.pw.occupations import occupation_keywords
from edft_jax.pw.species import functional, read_species, species_keywords
from edft_jax.solve.spare_bands import minimize_with_spare_bands
from edft_jax.support import checks
from edft_jax.systems.crystal.basis.grids import PRODUCT_CUTOFF
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.model.structure import from_atoms
from edft_jax.systems.crystal.problem import default_tolerance
from edft_jax.systems.crystal.properties.state import GroundState

# In hartree. The energy is off by less than the squared residual over this.
LEAST_CURVATURE = 0.1
# In hartree. A solve can reach this residual, and its energy is then exact to rounding.
LEAST_RESIDUAL = 1e-9


class Job(NamedTuple):
    pw: PwInput
    atoms: Any
    keywords: dict[str, Any]  # Of `crystal`: plain numbers, strings, lists and dicts.
    tolerance: float | None  # The residual that meets conv_thr, unless the default one does.
    unneeded: list[str]
    cut_tails: list[str]  # The elements whose local potentials differ from pw.x's.


def read_input(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    """Return a pw.x input's `ase.Atoms`, and the keywords for `crystal(atoms, **keywords)`."""
    job = read_job(read_text(path), Path(path))
    job.atoms.set_constraint(fixed_coordinates(job.pw))
    return job.atoms, job.keywords


def read_job(text: str, path: Path | None = None) -> Job:
    """Translate an input. Any error names its file, or standard input."""
    try:
        if not SIGNATURE.search(text):
            raise ValueError("it is not a pw.x input: it has no &system")
        return _translated(parse(text), path.parent if path else Path())
    except ValueError as error:
        raise ValueError(f"{path or 'standard input'}: {error}") from None


def solve(job: Job, solver: dict[str, Any]) -> GroundState:
    """Return the minimum for nbnd bands. Any further ones are empty, unless nbnd was left open."""
    asked, roomier = assemble(job.atoms, **job.keywords), None
    if job.keywords.get("temperature"):
        # There may be no memory for the default bands, or too few plane waves.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(MemoryError, ValueError):
            roomier = assemble(job.atoms, **{k: v for k, v in job.keywords.items() if k != "bands"})
    return GroundState(*minimize_with_spare_bands(asked, roomier, **solver))


def _translated(pw: PwInput, input_folder: Path) -> Job:
    unneeded = unneeded_keywords(pw)
    warn_of_restart(pw)
    species = read_species(pw, input_folder)
    atoms = atoms_of(pw, [own.data for own in species])
    cutoff = RYDBERG * checks.positive("ecutwfc", pw.number("ecutwfc"))
    density_cutoff = RYDBERG * pw.number("ecutrho", 0) or PRODUCT_CUTOFF * cutoff
    if density_cutoff < PRODUCT_CUTOFF * cutoff:
        raise ValueError(f"ecutrho below {PRODUCT_CUTOFF} times ecutwfc is not offered")
    atoms.pbc = periodic_axes(pw, atoms)
    by_atom = [species[tag - 1] for tag in atoms.get_tags()]
    valence = sum(own.data.charge for own in by_atom)
    keywords = {
        "cutoff": cutoff,
        "density_cutoff": density_cutoff,
        **boundary_keywords(pw, atoms),
        "xc": functional(pw, species),
        "symmetry": sampling.symmetry(pw),
        **species_keywords(pw, species, atoms),
        **occupation_keywords(pw, valence),
    }
    structure = from_atoms(atoms, keywords["species"])
    # A cell that changes takes the grid that it needs at each step.
    if calculation(pw) != "vc-relax" or pw.has("nr1"):
        keywords["fft_grid"] = sampling.fft_grid(pw, structure, cutoff, density_cutoff)
    keywords |= sampling.kpoint_keywords(pw)
    warn_of_surplus(pw)
    cut = sorted({own.data.element for own in by_atom if own.potential.has_cut_tail})
    return Job(pw, atoms, keywords, _tolerance(pw, valence), unneeded, cut)


def _tolerance(pw: PwInput, electrons: float) -> float | None:
    error = RYDBERG * checks.positive("conv_thr", pw.number("conv_thr", 1e-6, "electrons"))
    residual = max(math.sqrt(LEAST_CURVATURE * error), LEAST_RESIDUAL)
    return residual if residual < default_tolerance(electrons) else None
