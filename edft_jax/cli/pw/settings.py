"""From a pw.x input to atoms and the keywords of `crystal`, with pw.x's defaults."""

import math
from pathlib import Path
from typing import Any

from edft_jax.cli.pw import sampling
from edft_jax.cli.pw.keywords import calculation, warn_of_restart
from edft_jax.cli.pw.occupations import occupation_keywords
from edft_jax.cli.pw.species import functional, read_species, species_keywords
from edft_jax.cli.pw.surroundings import periodic_axes, surroundings
from edft_jax.files.pw.structure import atoms_of, warn_of_surplus
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.upf import RYDBERG
from edft_jax.support import checks
from edft_jax.systems.crystal.basis import PRODUCT_CUTOFF
from edft_jax.systems.crystal.blueprint import default_tolerance
from edft_jax.systems.crystal.structure import from_atoms, with_labels
from edft_jax.systems.crystal.surroundings import SURROUNDINGS

# In hartree. The energy is off by less than the squared residual over this.
LEAST_CURVATURE = 0.1
# In hartree. A solve can reach this residual, and its energy is then exact to rounding.
LEAST_RESIDUAL = 1e-9


def tolerance(pw: PwInput, electrons: float) -> float | None:
    """Return the residual that meets conv_thr, unless the default one does."""
    error = RYDBERG * checks.positive("conv_thr", pw.number("conv_thr", 1e-6, "electrons"))
    residual = max(math.sqrt(LEAST_CURVATURE * error), LEAST_RESIDUAL)
    return residual if residual < default_tolerance(electrons) else None


def translate(pw: PwInput, input_folder: Path) -> tuple[Any, dict[str, Any]]:
    """Return the `ase.Atoms`, and the keywords in hartree."""
    warn_of_restart(pw)
    species = read_species(pw, input_folder)
    atoms = atoms_of(pw, [own.data for own in species])
    cutoff = RYDBERG * checks.positive("ecutwfc", pw.number("ecutwfc"))
    density_cutoff = RYDBERG * pw.number("ecutrho", 0) or PRODUCT_CUTOFF * cutoff
    if density_cutoff < PRODUCT_CUTOFF * cutoff:
        raise ValueError(f"ecutrho below {PRODUCT_CUTOFF} times ecutwfc is not offered")
    atoms.pbc, atoms.info[SURROUNDINGS] = periodic_axes(pw, atoms), surroundings(pw, atoms)
    valence = sum(species[tag - 1].data.charge for tag in atoms.get_tags())
    keywords = {
        "cutoff": cutoff,
        "density_cutoff": density_cutoff,
        "xc": functional(pw, species),
        "symmetry": sampling.symmetry(pw),
        **species_keywords(pw, species, atoms),
        **occupation_keywords(pw, valence),
    }
    structure = with_labels(from_atoms(atoms), keywords["pseudopotential"])
    # A cell that changes takes the grid that it needs at each step.
    if calculation(pw) != "vc-relax" or pw.has("nr1"):
        keywords["fft_grid"] = sampling.fft_grid(pw, structure, cutoff, density_cutoff)
    keywords |= sampling.kpoint_keywords(pw)
    warn_of_surplus(pw)
    return atoms, keywords
