"""Find each element's pseudopotential: in PySCF's tables, in PseudoDojo or in a user's files."""

import functools
import hashlib
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

from edft_jax.files import cp2k, upf
from edft_jax.files.gth import Channel, GTHParameters, functional_named
from edft_jax.files.text import decode
from edft_jax.support.extras import require
from edft_jax.systems.crystal.pseudopotentials import dojo
from edft_jax.systems.crystal.pseudopotentials.gth import GTH
from edft_jax.systems.crystal.pseudopotentials.interface import Pseudopotential
from edft_jax.systems.crystal.pseudopotentials.numerical import Numerical
from edft_jax.systems.crystal.pseudopotentials.ultrasoft import Ultrasoft
from edft_jax.systems.xc.functional import (
    FUNCTIONALS,
    HYBRIDS,
    LOCAL,
    Functional,
    Pointwise,
    find_functional,
)

Source = str | os.PathLike[str]
Choice = Source | Mapping[Any, Source] | None
GTH_NAME = re.compile(r"gth[-\w]+", re.IGNORECASE)
# Formats that are mistaken for the two that are read.
OTHER_FORMATS = re.compile(r"(?i)\.(psp\d*|psml|xml|fhi|hgh|van|bhs|vbc|rrkj3|ncpp|gz|bz2|xz|zip)$")


def potentials_and_functional(
    elements: Mapping[str, str],
    choice: Choice,
    xc: str | Pointwise | None,
    spin_orbit: bool = False,
) -> tuple[list[Pseudopotential], Functional]:
    """Let each of the two choose the other, where that is left open. `elements` is by species."""
    if not isinstance(choice, Mapping):
        choice = {} if choice is None else dict.fromkeys(elements, choice)
    sources = by_species(choice, elements)
    chosen = {
        name: find_pseudopotential(elements[name], own, spin_orbit) for name, own in sources.items()
    }
    functional = find_functional(_own_functional(chosen) if xc is None else xc)
    _warn_of_other_functionals(functional, chosen)
    if functional.uses_tau and (
        augmented := [key for key, own in chosen.items() if own.is_augmented]
    ):
        raise ValueError(
            f"{functional.name or 'a functional of tau'} needs norm-conserving pseudopotentials, "
            f"as in pw.x, and that of {', '.join(augmented)} is ultrasoft or PAW"
        )
    if spin_orbit:
        _require_spin_orbit(sources, chosen, len(elements))
    table = "gth-" + "soc-" * spin_orbit + ("pbe" if functional.uses_gradient else "pade")
    left_out = [name for name in elements if name not in chosen]
    if left_out and (absent := sorted(choice.keys() - {*elements, *elements.values()})):
        warnings.warn(
            f"a pseudopotential is given for {', '.join(absent)}, which the structure lacks, and "
            f"none for {', '.join(left_out)}, so {table} is used",
            stacklevel=7,
        )
    chosen |= {name: find_pseudopotential(elements[name], table, spin_orbit) for name in left_out}
    if xc is None and functional.uses_gradient:  # The table must be for that GGA too.
        _own_functional(chosen)
    return [chosen[name] for name in elements], functional


def _require_spin_orbit(
    sources: Mapping[str, Source], potentials: Mapping[str, Pseudopotential], species: int
) -> None:
    """As in pw.x, some atoms may have scalar files, since light ones hardly need others."""
    scalar = {
        name: os.fspath(sources[name]) for name, own in potentials.items() if not own.has_spin_orbit
    }
    tables = [
        own for own in scalar.values() if own.lower() in dojo.TABLES or GTH_NAME.fullmatch(own)
    ]
    if tables or len(scalar) == species:
        raise ValueError(
            f"spin-orbit coupling needs fully relativistic pseudopotentials, and "
            f"{[*tables, *scalar.values()][0]} is scalar-relativistic; take 'dojo-pbe-fr' or "
            "'gth-soc-pbe', for example"
        )
    if scalar:
        warnings.warn(
            f"the files of {', '.join(scalar)} are scalar-relativistic, so those atoms have no "
            "spin-orbit coupling",
            stacklevel=8,
        )


def by_species(settings: Mapping[str, Any], elements: Mapping[str, str]) -> dict[str, Any]:
    """Give each species the setting under its own name, or else that of its element."""
    keys = {name: name if name in settings else element for name, element in elements.items()}
    return {name: settings[key] for name, key in keys.items() if key in settings}


def _own_functional(potentials: Mapping[Any, Pseudopotential]) -> str:
    """Return the one functional that they were made for."""
    made_for = {own.functional: key for key, own in potentials.items() if own.functional}
    remedy = "choose one with xc, or --xc"
    if potentials and not made_for:
        raise ValueError(f"the pseudopotentials do not name their functional; {remedy}")
    listed = " and ".join(f"{key}'s for {name!r}" for name, key in made_for.items())
    if len(made_for) > 1:
        raise ValueError(f"the pseudopotentials are for unlike functionals, {listed}; {remedy}")
    if made_for.keys() - FUNCTIONALS.keys() - HYBRIDS.keys():
        raise ValueError(f"the pseudopotential's functional is not offered: {listed}; {remedy}")
    return next(iter(made_for), "pbe")


def _warn_of_other_functionals(
    functional: Functional, potentials: Mapping[Any, Pseudopotential]
) -> None:
    # Tables are seldom made for what lies beyond GGAs, and everyone takes PBE's; or BLYP's for
    # B3LYP.
    xc, is_beyond = functional.name, functional.uses_tau or functional.kernel or functional.exact
    stand_ins = ["pbe"] * bool(is_beyond) + ["blyp"] * (xc == "b3lyp")
    # A GTH table has one LDA, which suits either fit to the electron gas.
    others = [
        f"{key}'s for {own.functional!r}"
        for key, own in potentials.items()
        if own.functional not in (None, xc, *stand_ins)
        and not (isinstance(own, GTH) and {own.functional, xc} <= LOCAL.keys())
    ]
    if xc and others:
        warnings.warn(
            f"the functional is xc={xc!r}, but a pseudopotential was made for another: "
            + ", ".join(others),
            stacklevel=8,
        )


def find_pseudopotential(symbol: str, source: Source, spin_orbit: bool = False) -> Pseudopotential:
    is_name, source = isinstance(source, str), os.fspath(source)
    path, name = (source, None) if os.path.isfile(source) else source.rpartition(":")[::2]
    if os.path.isfile(path):
        return _from_file(symbol, Path(path), spin_orbit, name)
    # A folder that happens to bear a table's name does not hide the table.
    if is_name and source.lower() in dojo.TABLES:
        found = _from_file(symbol, dojo.fetch(table := source.lower(), symbol), spin_orbit)
        return _with_hints(found, table, symbol) if table in dojo.RELATIVISTIC else found
    if GTH_NAME.fullmatch(source) and (is_name or not os.path.isdir(source)):
        return _from_pyscf(symbol, source, spin_orbit)
    if os.path.isdir(source):
        return _from_file(symbol, _in_folder(symbol, Path(source)), spin_orbit)
    raise ValueError(
        f"pseudopotential={source!r} is neither a file, a folder nor a name such as 'dojo-pbe', "
        "'gth-pbe', 'gth-pade' or 'gth-pbe-q8'"
    )


@functools.lru_cache(maxsize=32)
def _with_hints(potential: Numerical, table: str, symbol: str) -> Numerical:
    return replace(potential, recommended=dojo.borrowed_cutoffs(table, symbol))


def _in_folder(symbol: str, folder: Path) -> Path:
    """Tables name their files Si.upf, Si_ONCV_PBE-1.2.upf, si_pbe_v1.upf or 14-Si.nlcc.UPF."""
    pattern = re.compile(rf"(\d+[-_]?)?{symbol}([^a-z].*)?\.upf", re.IGNORECASE)
    found = sorted(path for path in folder.iterdir() if pattern.fullmatch(path.name))
    if len(found) != 1:
        names = ", ".join(path.name for path in found)
        raise ValueError(
            f"the folder {folder} has {len(found) or 'no'} UPF files for {symbol}"
            f"{f' ({names})' if found else ''}; name that element's file"
        )
    return found[0]


def _from_file(
    symbol: str, path: Path, spin_orbit: bool, name: str | None = None
) -> Pseudopotential:
    content = path.read_bytes()
    try:
        if path.suffix.lower() != ".upf" and not upf.SIGNATURE.search(text := decode(content)):
            if OTHER_FORMATS.search(path.name) and not re.search(r"(?i)\bGTH-", text):
                raise ValueError("it is neither an unpacked UPF file nor in CP2K's format")
            return GTH(cp2k.parse(text, symbol, name), spin_orbit)
        if name is not None:
            raise ValueError(f"a UPF file has one entry, so leave :{name} out")
        potential = from_upf(content, spin_orbit)
        if potential.data.element != symbol:
            raise ValueError(
                f"it is for {potential.data.element}, not {symbol}; pass a folder, or a dict with "
                "a file for each element"
            )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return potential


@functools.lru_cache(maxsize=32)
def from_upf(content: bytes, spin_orbit: bool = False) -> Numerical:
    """Keyed by the content, so that an edited file is read again."""
    digest, data = hashlib.sha256(content).hexdigest(), upf.parse(decode(content))
    data = data if spin_orbit else upf.without_spin_orbit(data)
    kind = Numerical if data.Q is None else Ultrasoft
    return kind(data, digest, dojo.recommended_cutoffs(digest))


@functools.cache
def _from_pyscf(symbol: str, name: str, spin_orbit: bool) -> Pseudopotential:
    if "-soc" in name.lower():  # PySCF's own reader finds these only if their valence is named.
        table = resources.files(require("pyscf")) / "pbc/gto/pseudo/GTH_SOC_POTENTIALS"
        try:
            return GTH(
                cp2k.parse(table.read_text("utf-8"), symbol, name.lower().replace("-soc", "")),
                spin_orbit,
            )
        except ValueError as error:
            raise ValueError(f"pseudopotential={name!r}: {error}") from None
    load = require("pyscf.gto.basis").load_pseudo
    try:
        shells, radius, _, coefficients, _, *channels = load(name, symbol)
    except (RuntimeError, StopIteration):  # The second is for an entry that only says NA.
        raise ValueError(
            f"PySCF's tables have no pseudopotential {name!r} for {symbol}; pass another name or "
            f"a file in CP2K's format, as pseudopotential={{{symbol!r}: ...}}"
        ) from None
    channels = [Channel(r, tuple(map(tuple, h))) for r, _, h in channels]
    numbers = tuple(shells), radius, tuple(coefficients), tuple(channels)
    return GTH(GTHParameters(*numbers, functional_named([name])))
