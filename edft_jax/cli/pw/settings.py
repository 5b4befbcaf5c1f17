"""From a pw.x input to atoms and the keywords of `crystal`, with pw.x's defaults."""

import math
import warnings
from pathlib import Path
from typing import Any

from edft_jax.cli.pw import sampling
from edft_jax.cli.pw.keywords import calculation
from edft_jax.cli.pw.species import functional, read_species, species_keywords
from edft_jax.files.pw.structure import atoms_of
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.upf import RYDBERG
from edft_jax.support import checks
from edft_jax.systems.crystal.basis import PRODUCT_CUTOFF
from edft_jax.systems.crystal.structure import from_atoms, with_labels

SMEARINGS = {
    "gaussian": ("gaussian", "gauss"),
    "methfessel-paxton": ("methfessel-paxton", "m-p", "mp"),
    "cold": ("marzari-vanderbilt", "cold", "m-v", "mv"),
    "fermi-dirac": ("fermi-dirac", "f-d", "fd"),
}
# A metal gets this many times its full bands, or this many more.
BAND_FACTOR, MORE_BANDS = 1.2, 4
# tot_magnetization at or below this is pw.x's way of leaving it free.
FREE_MOMENT = -9999


def translate(pw: PwInput, input_folder: Path) -> tuple[Any, dict[str, Any]]:
    """Return the `ase.Atoms`, and the keywords in hartree."""
    species = read_species(pw, input_folder)
    atoms = atoms_of(pw, [own.data for own in species])
    cutoff = RYDBERG * checks.positive("ecutwfc", pw.number("ecutwfc"))
    density_cutoff = RYDBERG * pw.number("ecutrho", 0) or PRODUCT_CUTOFF * cutoff
    if density_cutoff < PRODUCT_CUTOFF * cutoff:
        raise ValueError(f"ecutrho below {PRODUCT_CUTOFF} times ecutwfc is not offered")
    charge, moment = pw.number("tot_charge", 0), _moment(pw)
    electrons = sum(species[tag - 1].data.charge for tag in atoms.get_tags()) - charge
    keywords = {
        "cutoff": cutoff,
        "density_cutoff": density_cutoff,
        "xc": functional(pw, species),
        "charge": charge,
        "magnetization": moment,
        "symmetry": not (pw.flag("nosym") or pw.flag("nosym_evc")),
        **species_keywords(pw, species, atoms),
        **_occupations(pw, electrons, moment),
    }
    structure = with_labels(from_atoms(atoms), keywords["pseudopotential"])
    # A cell that changes takes the grid that it needs at each step.
    if calculation(pw) != "vc-relax" or pw.has("nr1"):
        keywords["fft_grid"] = sampling.fft_grid(pw, structure, cutoff, density_cutoff)
    return atoms, keywords | sampling.kpoint_keywords(pw)


def metal_bands(full: float) -> int:
    """Return pw.x's default nbnd for a metal whose electrons would fill this many bands."""
    return max(int(BAND_FACTOR * full + 0.5), int(full + 0.5) + MORE_BANDS)


def _moment(pw: PwInput) -> float | None:
    if (moment := pw.number("tot_magnetization", FREE_MOMENT)) <= FREE_MOMENT:
        return None
    if moment == -1:
        raise ValueError(
            "tot_magnetization = -1 is free in pw.x 6 and fixed in pw.x 7; leave it out, or write 1"
        )
    if pw.number("nspin", 1) != 2:
        raise ValueError("tot_magnetization needs nspin = 2")
    return moment


def _occupations(pw: PwInput, electrons: float, moment: float | None) -> dict[str, Any]:
    """Return the smearing, its width and the bands."""
    kind, majority = pw.word("occupations", "fixed"), (electrons + abs(moment or 0)) / 2
    if kind == "fixed":
        if pw.number("nspin", 1) == 2 and moment is None:
            raise ValueError("nspin = 2 needs occupations = 'smearing', or tot_magnetization")
        if majority % 1 or electrons % 1:
            raise ValueError(
                f"fixed occupations cannot hold {electrons:g} electrons in whole bands; "
                "set occupations = 'smearing'"
            )
        if pw.number("degauss", 0):
            warnings.warn("as in pw.x, degauss does nothing with fixed occupations", stacklevel=1)
        # Empty bands would let electrons move between k-points, which fixed occupations forbid.
        return {"bands": round(majority)}
    if kind != "smearing":
        raise ValueError(f"occupations = {kind!r} is not offered; 'smearing' and 'fixed' are")
    word = pw.word("smearing", "gaussian")
    if not (names := [name for name, spellings in SMEARINGS.items() if word in spellings]):
        raise ValueError(f"smearing = {word!r} is unknown; write one of {', '.join(SMEARINGS)}")
    if moment is None:  # pw.x then gives an odd electron to one spin.
        majority = math.ceil(electrons / 2) if electrons % 1 == 0 else majority
    return {
        "smearing": names[0],
        "temperature": RYDBERG * checks.positive("degauss", pw.number("degauss")),
        "bands": checks.whole_number("nbnd", pw.number("nbnd", 0) or metal_bands(majority)),
    }
