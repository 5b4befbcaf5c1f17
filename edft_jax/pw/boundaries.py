"""assume_isolated, tefield and ATOMIC_FORCES: what a pw.x input puts around its cell."""

import warnings
from dataclasses import asdict
from typing import Any

import numpy as np

from edft_jax.files.arithmetic import number
from edft_jax.files.pw.structure import counted_rows
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.upf import RYDBERG
from edft_jax.pw.keywords import FROZEN, calculation
from edft_jax.support.units import EV
from edft_jax.systems.crystal.keywords import SCREENING_MEDIA
from edft_jax.systems.crystal.model.boundaries import Sawtooth
from edft_jax.systems.crystal.properties.isolated import MADELUNG

ISOLATIONS = {
    "none": ("none",),
    "martyna-tuckerman": ("martyna-tuckerman", "m-t", "mt"),
    "makov-payne": ("makov-payne", "m-p", "mp"),
    "2d": ("2d",),
    "esm": ("esm",),
}
# In Å: a smaller component of a cell vector is a converter's rounding.
ON_AXIS = 1e-8


def isolation(pw: PwInput) -> str:
    word = pw.word("assume_isolated", "none")
    if not (names := [name for name, spellings in ISOLATIONS.items() if word in spellings]):
        raise ValueError(f"assume_isolated = {word!r} is not offered; {', '.join(ISOLATIONS)} are")
    # With its default conditions, the screening medium is none.
    return "none" if names == ["esm"] and pw.word("esm_bc", "pbc") == "pbc" else names[0]


def periodic_axes(pw: PwInput, atoms: Any) -> tuple[bool, bool, bool]:
    kind = isolation(pw)
    if (is_slab := kind in ("2d", "esm")) and abs(
        np.append(atoms.cell[:2, 2], atoms.cell[2, :2])
    ).max() > ON_AXIS:
        raise ValueError(
            f"assume_isolated = {pw.value('assume_isolated', '')!r} needs two cell vectors in "
            "the xy plane, and the third along z"
        )
    is_molecule = kind == "martyna-tuckerman"
    return not is_molecule, not is_molecule, not (is_molecule or is_slab)


def boundary_keywords(pw: PwInput, atoms: Any) -> dict[str, Any]:
    """Return `crystal`'s keywords for fields, forces and electrodes."""
    kind, sawtooth, forces = isolation(pw), _sawtooth(pw), _forces(pw)
    if calculation(pw) == "vc-relax" and (sawtooth or forces or kind not in ("none", "2d", "esm")):
        raise ValueError(
            "vc-relax is not offered with tefield, ATOMIC_FORCES or a molecule's assume_isolated, "
            "under which the stress depends on the vacuum"
        )
    if kind == "makov-payne" and atoms.cell.get_bravais_lattice().name not in MADELUNG:
        raise ValueError("assume_isolated = 'makov-payne' needs a cubic lattice")
    keywords = {
        "sawtooth": sawtooth,
        "external_forces": forces,
        "charged_sheet": kind == "2d",
    }
    if kind == "esm":
        return keywords | _screening_medium(pw)
    if pw.flag("lgcscf"):
        raise ValueError("lgcscf needs assume_isolated = 'esm', with esm_bc = 'bc2' or 'bc3'")
    return keywords


def is_one_sided(pw: PwInput) -> bool:
    """Tell whether electrodes make the slab's two faces differ."""
    medium = _screening_medium(pw) if isolation(pw) == "esm" else {}
    return bool(medium) and ("field" in medium or medium["esm"]["kind"] == "bc3")


def _screening_medium(pw: PwInput) -> dict[str, Any]:
    """pw.x's cell runs from −c/2 to c/2."""
    if (kind := pw.word("esm_bc", "pbc")) not in SCREENING_MEDIA:
        raise ValueError(f"esm_bc = {kind!r} is not offered; {', '.join(SCREENING_MEDIA)} are")
    keywords: dict[str, Any] = {"esm": {"kind": kind, "face": 0.5, "gap": pw.number("esm_w", 0)}}
    if kind == "bc2" and (field := pw.number("esm_efield", 0)):
        keywords["field"] = -RYDBERG * field
    # As in pw.x, a run at a saved density keeps its charge.
    if pw.flag("lgcscf") and calculation(pw) not in FROZEN:
        if pw.word("occupations", "fixed") != "smearing" or pw.has("tot_magnetization"):
            raise ValueError("lgcscf needs occupations = 'smearing', and no tot_magnetization")
        keywords["fermi_level"] = EV * pw.number("gcscf_mu")
    return keywords


def _sawtooth(pw: PwInput) -> dict[str, Any] | None:
    field, cancels_dipole = pw.number("eamp", 0), pw.flag("dipfield", "control")
    if not pw.flag("tefield", "control"):
        if cancels_dipole or field:
            warnings.warn("as in pw.x, dipfield and eamp do nothing without tefield", stacklevel=1)
        return None
    axis, top, width = pw.number("edir", 1), pw.number("emaxpos", 0.5), pw.number("eopreg", 0.1)
    if axis not in (1, 2, 3) or not 0 < width < 1:
        raise ValueError("tefield needs edir = 1, 2 or 3, and eopreg between 0 and 1")
    return asdict(Sawtooth(int(axis) - 1, field, top, width, cancels_dipole))


def _forces(pw: PwInput) -> list[list[float]] | None:
    if "atomic_forces" not in pw.cards:
        return None
    rows = counted_rows(pw, "atomic_forces")
    if max(map(len, rows)) > 4:
        raise ValueError("a line of ATOMIC_FORCES has more than a label and three numbers")
    return [[RYDBERG * number(word) for word in row[-3:]] for row in rows]
