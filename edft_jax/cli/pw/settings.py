"""From a pw.x input to atoms and the keywords of `crystal`, with pw.x's defaults."""

import warnings
from pathlib import Path
from typing import Any

from edft_jax.cli.pw import sampling
from edft_jax.cli.pw.keywords import calculation, warn_of_restart
from edft_jax.cli.pw.occupations import occupation_keywords
from edft_jax.cli.pw.species import functional, read_species, species_keywords
from edft_jax.cli.pw.surroundings import surroundings
from edft_jax.files.pw.structure import atoms_of, warn_of_surplus
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.upf import RYDBERG
from edft_jax.support import checks
from edft_jax.systems.crystal.basis import PRODUCT_CUTOFF
from edft_jax.systems.crystal.structure import from_atoms, with_labels
from edft_jax.systems.crystal.surroundings import SURROUNDINGS


def translate(pw: PwInput, input_folder: Path) -> tuple[Any, dict[str, Any]]:
    """Return the `ase.Atoms`, and the keywords in hartree."""
    warn_of_restart(pw)
    species = read_species(pw, input_folder)
    atoms = atoms_of(pw, [own.data for own in species])
    cutoff = RYDBERG * checks.positive("ecutwfc", pw.number("ecutwfc"))
    density_cutoff = RYDBERG * pw.number("ecutrho", 0) or PRODUCT_CUTOFF * cutoff
    if density_cutoff < PRODUCT_CUTOFF * cutoff:
        raise ValueError(f"ecutrho below {PRODUCT_CUTOFF} times ecutwfc is not offered")
    atoms.info[SURROUNDINGS] = surroundings(pw, atoms)
    valence = sum(species[tag - 1].data.charge for tag in atoms.get_tags())
    keywords = {
        "cutoff": cutoff,
        "density_cutoff": density_cutoff,
        "xc": functional(pw, species),
        "symmetry": sampling.symmetry(pw),
        **species_keywords(pw, species, atoms),
        **occupation_keywords(pw, valence),
    }
    is_unpolarised = (
        keywords["magnetization"] is None and not atoms.get_initial_magnetic_moments().any()
    )
    if pw.number("nspin", 1) == 2 and is_unpolarised:
        warnings.warn("nspin = 2, but no moment forms without starting_magnetization", stacklevel=1)
    structure = with_labels(from_atoms(atoms), keywords["pseudopotential"])
    # A cell that changes takes the grid that it needs at each step.
    if calculation(pw) != "vc-relax" or pw.has("nr1"):
        keywords["fft_grid"] = sampling.fft_grid(pw, structure, cutoff, density_cutoff)
    keywords |= sampling.kpoint_keywords(pw)
    warn_of_surplus(pw)
    return atoms, keywords
