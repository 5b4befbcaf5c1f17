"""The kind of spin that a pw.x input has, and its constrained_magnetization."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edft_jax.files.pw.spin import angles, has_spinors, starting_moments
from edft_jax.files.pw.syntax import PwInput
from edft_jax.files.upf import RYDBERG
from edft_jax.pw.species import PwSpecies
from edft_jax.systems.crystal.model.spin import Spin

# By pw.x's name, the key of `constrained_moments`.
CONSTRAINTS = {
    "atomic": "moments",
    "atomic direction": "polar_angles",
    "total": "total",
    "total direction": "total_polar_angle",
}


def spin_of(pw: PwInput) -> Spin:
    """As in pw.x, spinors have no magnetization unless they start with one."""
    if not has_spinors(pw):
        return Spin.COLLINEAR if pw.number("nspin", 1) == 2 else Spin.NONE
    is_magnetic = np.any(starting_moments(pw, np.ones(int(pw.number("ntyp")))))
    return Spin.NONCOLLINEAR if is_magnetic else Spin.PAIRED


def starting_shares(pw: PwInput, species: Sequence[PwSpecies]) -> np.ndarray:
    """Return each species' starting moment over its valence."""
    valence = np.array([own.data.charge for own in species])
    moments = starting_moments(pw, valence)
    return 0 * valence if moments is None else (moments.T / valence).T


def magnet_keywords(pw: PwInput, species: Sequence[PwSpecies], atoms: Any) -> dict[str, Any]:
    """Return `crystal`'s spin_orbit and constrained_moments, if the input has them."""
    keywords: dict[str, Any] = {"spin_orbit": True} if pw.flag("lspinorb") else {}
    if (kind := " ".join(pw.word("constrained_magnetization", "none").split())) == "none":
        return keywords
    if kind not in CONSTRAINTS:
        raise ValueError(
            f"constrained_magnetization = {kind!r} is unknown; write one of "
            f"{', '.join(CONSTRAINTS)}"
        )
    if kind != "atomic" and not has_spinors(pw):
        hint = "; set tot_magnetization" * (kind == "total")
        raise ValueError(f"constrained_magnetization = {kind!r} needs non-collinear spin{hint}")
    if not (spin_of(pw).is_magnetic and atoms.has("initial_magmoms")):
        raise ValueError(
            "constrained_magnetization needs nspin = 2 or noncolin, and starting_magnetization"
        )

    def by_species(values: np.ndarray) -> dict[str, Any]:
        return {species[tag - 1].name: values[tag - 1].tolist() for tag in atoms.get_tags()}

    total = [pw.number(f"fixed_magnetization({axis})", 0) for axis in (1, 2, 3)]
    targets = {
        # As in pw.x, the target is the share of the valence, taken for Bohr magnetons.
        "atomic": by_species(starting_shares(pw, species)),
        "atomic direction": by_species(angles(pw, len(species))[0]),
        "total": total,
        "total direction": total[2],
    }
    held = {"strength": RYDBERG * pw.number("lambda", 1), CONSTRAINTS[kind]: targets[kind]}
    return keywords | {"constrained_moments": held}
