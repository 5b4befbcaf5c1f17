"""Sort the keywords of a pw.x input: those followed, those not needed, and those refused."""

import re
from typing import Any

from edft_jax.files.pw.syntax import PwInput

CALCULATIONS = "scf", "relax", "vc-relax"
# By namelist, patterns for the names without their indices.
FOLLOWED = {
    "control": "calculation pseudo_dir nstep etot_conv_thr forc_conv_thr tprnfor tstress "
    "tefield dipfield",
    "system": "ibrav celldm [abc] cos(ab|ac|bc) nat ntyp nbnd ecutwfc ecutrho nr[123]s? nosym "
    "nosym_evc force_symmorphic use_all_frac occupations smearing degauss nspin input_dft "
    "starting_magnetization tot_charge tot_magnetization lda_plus_u hubbard_u u_projection_type "
    "lda_plus_u_kind assume_isolated edir emaxpos eopreg eamp one_atom_occupations "
    "starting_ns_eigenvalue",
    "cell": "press press_conv_thr cell_dofree",
}
# These steer pw.x's start, iterations, files or printing, or belong to a switch that is refused.
UNNEEDED = {
    "control": "title verbosity restart_mode iprint isave dt outdir wfcdir prefix max_seconds "
    "disk_io wf_collect lkpoint_dir memory gdir nppstr nberrycyc",
    "system": "noinv no_t_rev nr[123]b starting_charge spline_ps report la2f",
    "electrons": r"mixing_\w+ diago\w+ electron_maxstep scf_must_converge conv_thr\w* "
    "adaptive_thr startingpot startingwfc",
    "ions": r"ion_dynamics (pot|wfc)_extrapolation upscale bfgs_ndim trust_radius_\w+ w_[12] "
    r"fire_\w+ refold_pos",
    "cell": "cell_dynamics wmass cell_factor treinit_gvecs",
}
CARDS: tuple[str, ...] = (
    "atomic_species",
    "atomic_positions",
    "cell_parameters",
    "k_points",
    "hubbard",
)
CARDS += "occupations", "atomic_forces"
# The values with which any other keyword asks for nothing.
NEUTRAL = False, 0, "", "none", "default", "not_controlled"


def calculation(pw: PwInput) -> str:
    if (kind := pw.word("calculation", "scf", "control")) not in CALCULATIONS:
        hint = ". Add --path or --dos to the scf input's run" if kind in ("bands", "nscf") else ""
        raise ValueError(
            f"calculation = {kind!r} is not offered; {', '.join(CALCULATIONS)} are{hint}"
        )
    return kind


def unneeded_keywords(pw: PwInput) -> list[str]:
    """List those that change nothing here. Raise for any that would change the physics."""
    # As in pw.x, a calculation reads only its own namelists.
    unread = ("ions", "cell")[CALCULATIONS.index(calculation(pw)) :]
    unneeded, refused = [], [name.upper() for name in pw.cards if name not in CARDS]
    for group, keywords in pw.namelists.items():
        for name, value in keywords.items():
            if group in unread or _is_among(UNNEEDED, group, name):
                unneeded.append(name)
            elif not _is_among(FOLLOWED, group, name) and not _is_neutral(value):
                refused.append(f"{name} = {value!r} in &{group}")
    if refused:
        raise ValueError(f"it asks for what is not offered: {'; '.join(refused)}")
    return unneeded


def _is_among(patterns: dict[str, str], group: str, name: str) -> bool:
    stem = name.partition("(")[0]
    return any(re.fullmatch(pattern, stem) for pattern in patterns.get(group, "").split())


def _is_neutral(value: Any) -> bool:
    return (value.strip().lower() if isinstance(value, str) else value) in NEUTRAL
