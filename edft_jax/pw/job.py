"""A pw.x input as atoms and keywords, with pw.x's defaults, and what running it does."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edft_jax.files.pw.space_group import with_every_atom
from edft_jax.files.pw.structure import atoms_of, fixed_coordinates, warn_of_surplus
from edft_jax.files.pw.syntax import SIGNATURE, PwInput, parse
from edft_jax.files.text import read_text
from edft_jax.files.upf import RYDBERG
from edft_jax.problem.problem import Problem
from edft_jax.pw import sampling
from edft_jax.pw.boundaries import boundary_keywords, periodic_axes
from edft_jax.pw.dispersion import dispersion
from edft_jax.pw.hubbard import Hubbard, read_hubbard
from edft_jax.pw.hybrids import exchange_keywords
from edft_jax.pw.keywords import FROZEN, calculation, require_no_save_folder, unneeded_keywords
from edft_jax.pw.magnets import magnet_keywords
from edft_jax.pw.occupations import more_bands, occupation_keywords
from edft_jax.pw.species import PwSpecies, functional, read_species, species_keywords
from edft_jax.pw.symmetry import operations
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
    species: list[PwSpecies]
    hubbard: Hubbard

    @property
    def kinds(self) -> np.ndarray:
        """Each atom's species."""
        return self.atoms.get_tags() - 1

    @property
    def electrons(self) -> float:
        return sum(self.species[kind].data.charge for kind in self.kinds) - self.keywords["charge"]

    def with_charge(self, charge: float) -> "Job":
        """Return the job with the charge that a fixed Fermi level has given it."""
        return self._replace(keywords=self.keywords | {"charge": charge})

    @property
    def cut_tails(self) -> list[str]:
        """The elements whose local potentials differ from pw.x's."""
        used = [self.species[kind] for kind in set(self.kinds)]
        return sorted({own.data.element for own in used if own.potential.has_cut_tail})


def read_input(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    """Return a pw.x input's `ase.Atoms`, and the keywords for `crystal(atoms, **keywords)`."""
    job = read_job(read_text(path), Path(path))
    job.atoms.set_constraint(fixed_coordinates(job.pw))
    job.atoms.set_masses([job.species[kind].mass for kind in job.kinds])
    return job.atoms, job.keywords


def read_job(text: str, path: Path | None = None) -> Job:
    """Translate an input that needs no save folder."""
    with naming(path):
        require_no_save_folder(pw := parsed(text))
        return translated(pw, path)


@contextlib.contextmanager
def naming(path: Path | None) -> Iterator[None]:
    """Make any error name the input's file, or standard input."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path or 'standard input'}: {error}") from None


def parsed(text: str) -> PwInput:
    if not SIGNATURE.search(text):
        raise ValueError("it is not a pw.x input: it has no &system")
    return with_every_atom(parse(text))


def problems(job: Job) -> tuple[Problem, Problem | None]:
    """Return the problem with nbnd bands, and any with more that is solved sooner."""
    asked, roomier = assemble(job.atoms, **job.keywords), None
    if more := more_bands(job.keywords):
        # There may be no memory for those bands, or too few plane waves.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(MemoryError, ValueError):
            roomier = assemble(job.atoms, **job.keywords | more)
    return asked, roomier


def solve(job: Job, solver: dict[str, Any]) -> GroundState:
    """Return the minimum for nbnd bands. Any further ones are empty, unless nbnd was left open."""
    return GroundState(*minimize_with_spare_bands(*problems(job), **solver))


def translated(pw: PwInput, path: Path | None) -> Job:
    unneeded = unneeded_keywords(pw)
    species = read_species(pw, path.parent if path else Path())
    atoms = atoms_of(pw, [own.data for own in species])
    atoms.pbc, kinds = periodic_axes(pw, atoms), atoms.get_tags() - 1
    hubbard, (cutoff, density_cutoff) = read_hubbard(pw, species, atoms), _cutoffs(pw)
    valence, is_frozen = sum(species[kind].data.charge for kind in kinds), calculation(pw) in FROZEN
    keywords = {
        "cutoff": cutoff,
        "density_cutoff": density_cutoff,
        **boundary_keywords(pw, atoms),
        "xc": (xc := functional(pw, species)),
        **exchange_keywords(pw, xc),
        "dispersion": dispersion(
            pw, [own.name if i in kinds else None for i, own in enumerate(species)]
        ),
        "symmetry": sampling.symmetry(pw),
        **species_keywords(species, atoms),
        **magnet_keywords(pw, species, atoms),
        **hubbard.keywords(species, kinds),
        **(_hamiltonian_alone(pw) if is_frozen else occupation_keywords(pw, valence)),
    }
    structure = from_atoms(atoms, keywords["species"])
    # A cell that changes takes the grid that it needs at each step.
    if calculation(pw) != "vc-relax" or pw.has("nr1"):
        found = operations(pw, structure)
        keywords["fft_grid"] = sampling.fft_grids(
            pw, structure.cell, found, cutoff, density_cutoff
        )[0]
    keywords |= {} if is_frozen else sampling.kpoint_keywords(pw)
    warn_of_surplus(pw)
    return Job(pw, atoms, keywords, _tolerance(pw, valence), unneeded, species, hubbard)


def _cutoffs(pw: PwInput) -> tuple[float, float]:
    cutoff = RYDBERG * checks.positive("ecutwfc", pw.number("ecutwfc"))
    density_cutoff = RYDBERG * pw.number("ecutrho", 0) or PRODUCT_CUTOFF * cutoff
    if density_cutoff <= cutoff:
        raise ValueError("ecutrho must be more than ecutwfc")
    if density_cutoff < PRODUCT_CUTOFF * cutoff:
        message = f"ecutrho is raised to {PRODUCT_CUTOFF} times ecutwfc, which holds the density"
        warnings.warn(message, stacklevel=1)
    return cutoff, max(density_cutoff, PRODUCT_CUTOFF * cutoff)


def _hamiltonian_alone(pw: PwInput) -> dict[str, Any]:
    """At a saved density, the problem's own k-points and occupations are never used."""
    spin = {"magnetization": 0.0} if pw.number("nspin", 1) == 2 else {}
    return {"charge": pw.number("tot_charge", 0), "kpts": (1, 1, 1), "symmetry": False, **spin}


def _tolerance(pw: PwInput, electrons: float) -> float | None:
    error = RYDBERG * checks.positive("conv_thr", pw.number("conv_thr", 1e-6, "electrons"))
    residual = max(math.sqrt(LEAST_CURVATURE * error), LEAST_RESIDUAL)
    return residual if residual < default_tolerance(electrons) else None
