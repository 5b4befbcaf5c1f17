"""Find each element's pseudopotential, in PySCF's tables or in a user's file."""

import functools
import os
import re
from collections.abc import Iterable, Mapping

from edft_jax.files import cp2k
from edft_jax.files.gth import Channel, GTHParameters
from edft_jax.files.text import read_text
from edft_jax.support.extras import require
from edft_jax.systems.crystal.pseudopotentials.gth import GTH
from edft_jax.systems.crystal.pseudopotentials.interface import Pseudopotential

Source = str | os.PathLike[str]
Choice = Source | Mapping[str, Source] | None


def find_pseudopotentials(
    symbols: Iterable[str], choice: Choice, default: str
) -> list[Pseudopotential]:
    """Return one pseudopotential a symbol. Elements that a mapping leaves out get the default."""
    if not isinstance(choice, Mapping):
        return [_find(symbol, default if choice is None else choice) for symbol in symbols]
    for key in choice.keys() - set(require("ase.data").chemical_symbols):
        raise ValueError(f"pseudopotential has the key {key!r}; use element symbols such as 'Fe'")
    return [_find(symbol, choice.get(symbol, default)) for symbol in symbols]


def _find(symbol: str, source: Source) -> Pseudopotential:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"pseudopotential={source!r}: pass a name, a path, or a dict of them")
    source = os.fspath(source)
    path, name = (source, None) if os.path.isfile(source) else source.rpartition(":")[::2]
    if os.path.isfile(path):
        try:
            return GTH(cp2k.parse(read_text(path), symbol, name))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    if not re.fullmatch(r"gth[-\w]+", source, re.IGNORECASE):
        raise ValueError(
            f"pseudopotential={source!r} is neither a file nor a name such as 'gth-pbe', "
            "'gth-pade' or 'gth-pbe-q8'"
        )
    return _from_pyscf(symbol, source)


@functools.cache
def _from_pyscf(symbol: str, name: str) -> Pseudopotential:
    if "soc" in name.lower():
        raise ValueError(f"pseudopotential={name!r}: spin-orbit coupling is not offered")
    load = require("pyscf.gto.basis").load_pseudo
    try:
        shells, radius, _, coefficients, _, *channels = load(name, symbol)
    except (RuntimeError, StopIteration):  # The second is for an entry that only says NA.
        raise ValueError(
            f"PySCF's tables have no pseudopotential {name!r} for {symbol}; pass another name or "
            f"a file in CP2K's format, as pseudopotential={{{symbol!r}: ...}}"
        ) from None
    channels = [Channel(r, tuple(map(tuple, h))) for r, _, h in channels]
    return GTH(GTHParameters(tuple(shells), radius, tuple(coefficients), tuple(channels)))
