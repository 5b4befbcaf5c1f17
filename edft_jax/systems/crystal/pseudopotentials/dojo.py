"""PseudoDojo's tables of standard accuracy: fetch each element once.

van Setten et al., Comput. Phys. Commun. 226, 39; CC BY 4.0. `dojo.csv` lists the SHA-256 of each
scalar-relativistic file of version 0.4.1, and the cutoffs in hartree that its authors recommend.
The fully relativistic files of version 0.4 are pinned by the commit in their address alone.
"""

import csv
import functools
import hashlib
import os
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from edft_jax.support.extras import require

RELATIVISTIC = "dojo-pbe-fr", "dojo-pbesol-fr"
TABLES = "dojo-pbe", "dojo-pbesol", "dojo-lda", *RELATIVISTIC
HINTS = "low", "normal", "high"
ADDRESS = (
    "https://raw.githubusercontent.com/JuliaMolSim/PseudoLibrary/"
    "bbb183ebbb1577ba0806fb2260b0bed3a3721d7b/pseudos"
)
# pooch waits 1 s before the first, and 2 s before the second.
RETRIES = 2


class Entry(NamedTuple):
    checksum: str
    cutoffs: dict[str, float]


def fetch(table: str, symbol: str) -> Path:
    """Return an element's file in the user's cache, which is downloaded unless it is there."""
    if (entry := entries().get((table.removesuffix("-fr"), symbol))) is None:
        raise ValueError(
            f"{table} has no pseudopotential for {symbol}; pass a file for it, as "
            f"pseudopotential={{{symbol!r}: ...}}"
        )
    path = folder() / table / f"{symbol}.upf"
    xc, checksum = table.split("-")[1], None if table in RELATIVISTIC else entry.checksum
    family = f"fr.{xc}.v0_4" if table in RELATIVISTIC else f"sr.{xc}.v0_4_1"
    url = f"{ADDRESS}/dojo.nc.{family}.standard.upf/{path.name}"
    if path.exists():
        if checksum and hashlib.sha256(path.read_bytes()).hexdigest() != checksum:
            raise OSError(
                f"{path} has the wrong checksum for {table}'s {symbol}. Move it away, so that "
                f"{url} is fetched, or pass its path as the pseudopotential"
            )
        return path
    source, registry = url.removesuffix(path.name), {path.name: checksum and f"sha256:{checksum}"}
    store = require("pooch").create(path.parent, source, registry=registry, retry_if_failed=RETRIES)
    try:
        store.fetch(path.name)
    except (OSError, ValueError) as error:  # The second is for a wrong checksum.
        raise OSError(
            f"{table}'s file for {symbol} is not in the cache, and fetching it failed. "
            f"Download {url} and save it as {path} (the cause: {error})"
        ) from None
    # pooch leaves it private, but a group may share the folder.
    path.chmod(path.parent.stat().st_mode & 0o666)
    return path


def folder() -> Path:
    """Return where the tables are kept."""
    if chosen := os.environ.get("EDFT_JAX_PSEUDOPOTENTIALS"):
        return Path(chosen).expanduser()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home) / "edft-jax" / "pseudopotentials"


def borrowed_cutoffs(table: str, symbol: str) -> dict[str, float]:
    """Return the hints of a fully relativistic file's scalar twin, which has the same radii."""
    return entries()[table.removesuffix("-fr"), symbol].cutoffs


def recommended_cutoffs(checksum: str) -> dict[str, float]:
    """Return the hints for a file of these tables, wherever it was found."""
    return next((entry.cutoffs for entry in entries().values() if entry.checksum == checksum), {})


@functools.cache
def entries() -> dict[tuple[str, str], Entry]:
    """Return the list of files, by table and element."""
    lines = resources.files(__package__).joinpath("dojo.csv").read_text("ascii").splitlines()
    return {
        (row["table"], row["element"]): Entry(row["sha256"], {h: float(row[h]) for h in HINTS})
        for row in csv.DictReader(lines)
    }
