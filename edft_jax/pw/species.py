"""Each species of a pw.x input: its pseudopotential and its U."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edft_jax.files.arithmetic import number
from edft_jax.files.pw.structure import counted_rows
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.text import decode
from edft_jax.files.upf import FUNCTIONALS, SIGNATURE, UPFData, functional_named
from edft_jax.support.extras import require
from edft_jax.support.units import EV
from edft_jax.systems.crystal.keywords import PROJECTORS
from edft_jax.systems.crystal.model.species import LETTERS
from edft_jax.systems.crystal.pseudopotentials.library import from_upf
from edft_jax.systems.crystal.pseudopotentials.numerical import Numerical

# The shell that Hubbard_U means, by ranges of atomic numbers. Any other element's is d.
OLD_SHELLS = {"s": [(1, 1)], "p": [(6, 8), (33, 33)], "f": [(58, 71), (90, 103)]}
SHELL = r"(?P<name>\S+)-(?P<shell>\d[spdf])"
U_LINE = re.compile(rf"u {SHELL} \S+")
ON_SITE_LINE = re.compile(rf"v {SHELL} (?P=name)-(?P=shell) (?P<atom>\d+) (?P=atom) \S+")
# These are taken if their value is zero.
OTHER_LINE = re.compile(r"(j0?|b|e[23]|alpha|beta|v) .+")


class PwSpecies(NamedTuple):
    name: str
    path: Path
    potential: Numerical

    @property
    def data(self) -> UPFData:
        return self.potential.data


def read_species(pw: PwInput, input_folder: Path) -> list[PwSpecies]:
    """Read each file from pseudo_dir. If that is not in the working folder, try the input's."""
    default = os.environ.get("ESPRESSO_PSEUDO") or "~/espresso/pseudo"
    folder = Path(str(pw.value("pseudo_dir", default, "control")).strip())
    species = []
    for name, _, file, *_ in counted_rows(pw, "atomic_species"):
        wanted = Path(os.path.expanduser(folder)) / file.strip("'\"")
        path = wanted if wanted.is_file() else input_folder / wanted
        if not path.is_file():
            advice = (
                "check its name" if wanted.parent.is_dir() else "set pseudo_dir or ESPRESSO_PSEUDO"
            )
            raise ValueError(f"there is no file {wanted}; {advice}")
        try:
            if not SIGNATURE.search(decode(content := path.read_bytes())):
                raise ValueError("it is not a UPF file; convert it with upfconv.x -u")
            data = (potential := from_upf(content)).data
            if not require("ase.data").atomic_numbers.get(data.element):
                raise ValueError(f"its element, {data.element!r}, is unknown")
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if not name.lower().startswith(data.element.lower()):
            warnings.warn(f"species {name} is {data.element}, as {path.name} says", stacklevel=1)
        species.append(PwSpecies(name, path, potential))
    return species


def functional(pw: PwInput, species: Sequence[PwSpecies]) -> str:
    """Take input_dft, or else the one functional that all the files were made for."""
    if (words := pw.word("input_dft", "none")) != "none":
        name, source = functional_named(words), f"input_dft = {words!r}"
    else:
        name, *others = dict.fromkeys(own.data.functional for own in species)
        source = f"the functional of {species[0].path.name}, {name!r},"
        if others:
            raise ValueError(f"its files are for {' and '.join([name, *others])}; set input_dft")
    if name not in FUNCTIONALS:
        raise ValueError(f"{source} is not offered; the LDAs and GGAs in docs/api.md are")
    if name == "sogga":
        message = "pw.x has an error in SOGGA; this is libxc's, so the energies differ"
        warnings.warn(message, stacklevel=1)
    return name


def species_keywords(pw: PwInput, species: Sequence[PwSpecies], atoms: Any) -> dict[str, Any]:
    """Return `crystal`'s species, pseudopotential, hubbard and hubbard_projectors."""
    projectors, shells = (_card_u if "hubbard" in pw.cards else _namelist_u)(pw, species)
    if shells and projectors not in PROJECTORS:
        raise ValueError(
            f"U on {projectors!r} projectors (U_projection_type, or HUBBARD's option) is not "
            f"offered; {' and '.join(PROJECTORS)} are"
        )
    bare = [own.path.name for own in species if not own.data.orbitals]
    if shells and projectors == "ortho-atomic" and bare:
        message = f"{bare[0]} has no orbitals; U is orthogonalised to solved ones, unlike pw.x's"
        warnings.warn(message, stacklevel=1)
    hubbard: dict[str, Any] = dict.fromkeys(own.name for own in species)
    for kind, (shell, U) in shells.items():
        if not (own := species[kind]).data.orbitals:
            raise ValueError(f"U is put on {own.name}, but {own.path.name} has no occupied {shell}")
        hubbard[own.name] = {"U": U * EV, "shell": shell, **_starting_shell(pw, kind, shell)}
    names = [species[tag - 1].name for tag in atoms.get_tags()]
    return {
        "species": names,
        "pseudopotential": {own.name: str(own.path) for own in species if own.name in names},
        "hubbard": {name: own for name, own in hubbard.items() if shells and name in names},
        "hubbard_projectors": projectors if shells else PROJECTORS[0],
    }


# The projectors, and by species the shell and U in eV.
_Hubbard = tuple[str, dict[int, tuple[str, float]]]


def _namelist_u(pw: PwInput, species: Sequence[PwSpecies]) -> _Hubbard:
    """Read the keywords that older inputs have in place of the HUBBARD card."""
    # With no J, which is refused, Liechtenstein's form (1) is Dudarev's (0).
    if (form := pw.number("lda_plus_u_kind", 0)) not in (0, 1):
        raise ValueError(f"lda_plus_u_kind = {form} is not offered; 0 and 1 are")
    shells: dict[int, tuple[str, float]] = {}
    for kind, own in enumerate(species):
        if U := pw.number(f"hubbard_u({kind + 1})", 0):
            Z = require("ase.data").atomic_numbers[own.data.element]
            letters = [s for s, spans in OLD_SHELLS.items() if any(a <= Z <= b for a, b in spans)]
            shells[kind] = [*letters, "d"][0], U
    if shells and not pw.flag("lda_plus_u"):
        warnings.warn("as in pw.x, Hubbard_U does nothing without lda_plus_u", stacklevel=1)
        shells = {}
    return pw.word("u_projection_type", "atomic"), shells


def _card_u(pw: PwInput, species: Sequence[PwSpecies]) -> _Hubbard:
    """Read lines like `U Fe1-3d 4.3`. As in pw.x, an on-site V is the U of its whole species."""
    for name in pw.namelists["system"]:
        if name.startswith(("hubbard_u", "u_projection_type")) or pw.flag("lda_plus_u"):
            old = "lda_plus_u" if pw.flag("lda_plus_u") else name
            raise ValueError(f"it has both {old} and HUBBARD; keep one")
    names = [own.name.lower() for own in species]
    shells: dict[int, tuple[str, float]] = {}
    for row in pw.card("hubbard").rows:
        line = " ".join(row)
        if not (found := U_LINE.fullmatch(line.lower()) or ON_SITE_LINE.fullmatch(line.lower())):
            if OTHER_LINE.fullmatch(line.lower()) and not number(row[-1]):
                continue
            raise ValueError(f"HUBBARD's line {line!r} is not offered; U and an on-site V are")
        if found["name"] not in names:
            raise ValueError(f"HUBBARD's line {line!r} names no species")
        asked = found["shell"], number(row[-1])
        if shells.setdefault(names.index(found["name"]), asked) != asked:
            raise ValueError(f"HUBBARD's line {line!r} gives a species a second U")
    return pw.card("hubbard").option, shells


def _starting_shell(pw: PwInput, kind: int, shell: str) -> dict[str, Any]:
    """Return the eigenvalues and electrons to start from. As in pw.x, below 0 is not set."""
    size, spins = 2 * LETTERS.index(shell[-1]) + 1, int(pw.number("nspin", 1))
    given = np.full((spins, size), -1.0)
    for name in pw.namelists["system"]:
        if name.startswith("starting_ns_eigenvalue") and (value := pw.number(name)) >= 0:
            if len(indices := [int(i) - 1 for i in re.findall(r"-?\d+", name)]) != 3:
                raise ValueError(f"{name} needs three indices: eigenvalue, spin and species")
            rank, spin, species = indices
            if species == kind and not (0 <= rank < size and 0 <= spin < spins):
                raise ValueError(f"{name}: the shell has {size} orbitals and {spins} spin(s)")
            if species == kind:
                given[spin, rank] = value
    electrons = pw.number(f"hubbard_occ({kind + 1},1)", -1)
    found = {"eigenvalues": given.tolist()} if given.max() >= 0 else {}
    return found | ({"electrons": electrons} if electrons >= 0 else {})
