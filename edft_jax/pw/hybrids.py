"""The keywords of exact exchange, as `crystal`'s `exact_exchange`."""

from typing import Any

from edft_jax.files.pw import kpoints as card
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.upf import RYDBERG
from edft_jax.support import checks
from edft_jax.systems.xc.functional import HYBRIDS

DIVERGENCES = {
    **dict.fromkeys(("gygi-baldereschi", "gygi-bald", "g-b", "gb"), "gygi-baldereschi"),
    "vcut_spherical": "spherical",
    "none": "none",
}


def exchange_keywords(pw: PwInput, xc: str) -> dict[str, Any]:
    """As in pw.x, a negative fraction or screening asks for the functional's own."""
    fraction, screening = pw.number("exx_fraction", -1), pw.number("screening_parameter", -1)
    if xc not in HYBRIDS:
        if fraction > 0 or screening > 0:
            raise ValueError(
                f"exx_fraction and screening_parameter need a hybrid for input_dft, and not {xc}"
            )
        return {}
    if (word := pw.word("exxdiv_treatment", "gygi-baldereschi")) not in DIVERGENCES:
        raise ValueError(
            f"exxdiv_treatment = {word!r} is not offered; gygi-baldereschi, vcut_spherical "
            "and none are"
        )
    extrapolates = pw.flag("x_gamma_extrapolation", default=True)
    if extrapolates and word == "vcut_spherical":
        raise ValueError("as in pw.x, vcut_spherical needs x_gamma_extrapolation = .false.")
    sizes = mesh.sizes if (mesh := card.mesh(pw)) else (1, 1, 1)
    qpts = [
        checks.whole_number(f"nqx{axis}", pw.number(f"nqx{axis}", 0) or n)
        for axis, n in enumerate(sizes, 1)
    ]
    given = {
        "fraction": fraction if fraction >= 0 else None,
        "screening": screening if screening >= 0 and HYBRIDS[xc][2] else None,
        "cutoff": RYDBERG * pw.number("ecutfock") if pw.number("ecutfock", 0) > 0 else None,
    }
    settings = {"qpts": qpts, "divergence": DIVERGENCES[word], "extrapolate": extrapolates}
    return {
        "exact_exchange": settings | {key: own for key, own in given.items() if own is not None}
    }
