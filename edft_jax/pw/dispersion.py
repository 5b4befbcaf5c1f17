"""vdw_corr and its parameters, as `crystal`'s `dispersion`."""

from collections.abc import Sequence
from typing import Any

from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.upf import RYDBERG
from edft_jax.systems.crystal.dispersion.d2 import CUTOFF

D2, D3 = ("grimme-d2", "dft-d"), ("grimme-d3", "dft-d3")
VERSIONS = {3: "d3", 4: "d3bj"}
# pw.x takes PBE's, whatever the functional.
LONDON_S6 = 0.75


def dispersion(pw: PwInput, names: Sequence[str | None]) -> dict[str, Any] | None:
    """`names` are those of the species, in their order. One that no atom has is None."""
    word = pw.word("vdw_corr", "none")
    if word not in (*D2, *D3, "none", ""):
        raise ValueError(f"vdw_corr = {word!r} is not offered; grimme-d2 and grimme-d3 are")
    if word in D3:
        if pw.flag("london"):
            raise ValueError(f"london and vdw_corr = {word!r} both add dispersion; keep one")
        if (version := pw.number("dftd3_version", 3)) not in VERSIONS:
            raise ValueError(f"dftd3_version = {version:g} is not offered; 3 and 4 are")
        three_body = pw.flag("dftd3_threebody", default=True)
        return {"kind": VERSIONS[int(version)], "three_body": three_body}
    if word not in D2 and not pw.flag("london"):
        return None

    def by_species(keyword: str, unit: float) -> dict[str, float]:
        given = {name: pw.number(f"{keyword}({i})", -1) for i, name in enumerate(names, 1) if name}
        return {name: unit * own for name, own in given.items() if own >= 0}

    return {
        "kind": "d2",
        "s6": pw.number("london_s6", LONDON_S6),
        "cutoff": pw.number("london_rcut", CUTOFF),
        "c6": by_species("london_c6", RYDBERG),
        "radii": by_species("london_rvdw", 1),
    }
