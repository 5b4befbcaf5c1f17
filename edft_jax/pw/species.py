"""Each species of a pw.x input: its pseudopotential and its mass."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from edft_jax.files.arithmetic import number
from edft_jax.files.pw.structure import counted_rows
from edft_jax.files.pw.syntax import NUMERIC, PwInput
from edft_jax.files.text import decode
from edft_jax.files.upf import FUNCTIONALS, SIGNATURE, UPFData, functional_named
from edft_jax.support.extras import require
from edft_jax.systems.crystal.pseudopotentials.library import from_upf
from edft_jax.systems.crystal.pseudopotentials.numerical import Numerical
from edft_jax.systems.xc.functional import META_GGAS, SYNONYMS


class PwSpecies(NamedTuple):
    name: str
    path: Path
    potential: Numerical
    content: bytes  # Of the file.
    mass: float  # In atomic mass units.

    @property
    def data(self) -> UPFData:
        return self.potential.data


def species_paths(pw: PwInput, input_folder: Path) -> list[Path]:
    """Find each file in pseudo_dir. If that is not in the working folder, try the input's."""
    default = os.environ.get("ESPRESSO_PSEUDO") or "~/espresso/pseudo"
    folder = Path(os.path.expanduser(str(pw.value("pseudo_dir", default, "control")).strip()))
    paths = [folder / row[2].strip("'\"") for row in counted_rows(pw, "atomic_species")]
    return [next(filter(Path.is_file, (own, input_folder / own)), own) for own in paths]


def read_species(pw: PwInput, input_folder: Path) -> list[PwSpecies]:
    rows, species = counted_rows(pw, "atomic_species"), []
    for (name, mass, *_), path in zip(rows, species_paths(pw, input_folder), strict=True):
        if not path.is_file():
            advice = (
                "check its name" if path.parent.is_dir() else "set pseudo_dir or ESPRESSO_PSEUDO"
            )
            raise ValueError(f"there is no file {path}; {advice}")
        try:
            if not SIGNATURE.search(decode(content := path.read_bytes())):
                raise ValueError("it is not a UPF file; convert it with upfconv.x -u")
            data = (potential := from_upf(content, pw.flag("lspinorb"))).data
            if not require("ase.data").atomic_numbers.get(data.element):
                raise ValueError(f"its element, {data.element!r}, is unknown")
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if not name.lower().startswith(data.element.lower()):
            warnings.warn(f"species {name} is {data.element}, as {path.name} says", stacklevel=1)
        # As in pw.x, a mass that is not positive stands for the element's.
        natural = require("ase.data").atomic_masses[
            require("ase.data").atomic_numbers[data.element]
        ]
        given = number(mass) if NUMERIC.match(mass) else 0
        species.append(PwSpecies(name, path, potential, content, given if given > 0 else natural))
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
        raise ValueError(f"{source} is not offered; docs/api.md lists those that are")
    if name == "sogga":
        message = "pw.x has an error in SOGGA; this is libxc's, so the energies differ"
        warnings.warn(message, stacklevel=1)
    if name in META_GGAS and any(own.data.core is not None for own in species):
        message = "pw.x leaves part of the core out of a meta-GGA, so the energies differ"
        warnings.warn(message, stacklevel=1)
    return name


def file_names(species: Sequence[PwSpecies]) -> list[str]:
    """Name each file within a save folder. pw.x's reader of XML undoes no escape."""
    names: dict[Path, str] = {}
    for index, own in enumerate(species, 1):
        name = re.sub(r"""[<>&'"]""", "_", own.path.name)
        names.setdefault(own.path, f"{index}.{name}" if name in names.values() else name)
    return [names[own.path] for own in species]


def pw_functional(name: str) -> str:
    """Return pw.x's name for one of ours."""
    theirs = {"lda": "pw", "bp86": "bp"} | {ours: own for own, ours in SYNONYMS.items()}
    return theirs.get(name, name).upper()


def species_keywords(species: Sequence[PwSpecies], atoms: Any) -> dict[str, Any]:
    """Return `crystal`'s species and pseudopotential."""
    names = [species[tag - 1].name for tag in atoms.get_tags()]
    files = {own.name: str(own.path) for own in species if own.name in names}
    return {"species": names, "pseudopotential": files}
