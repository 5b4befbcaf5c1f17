"""Sort the keywords of a pw.x input: those followed, those not needed, and those refused."""

import difflib
import re
import warnings
from typing import Any

from edft_jax.files.pw.syntax import PwInput

# These keep a saved density.
FROZEN = "nscf", "bands"
# Each calculation, with the namelists that it reads besides the first three.
CALCULATIONS = {
    "scf": "",
    "nscf": "",
    "bands": "",
    "relax": "ions",
    "vc-relax": "ions cell",
    "md": "ions",
}
# By namelist, patterns for the names without their indices.
FOLLOWED = {
    "control": "calculation pseudo_dir nstep etot_conv_thr forc_conv_thr tprnfor tstress "
    "tefield dipfield max_seconds",
    "system": "ibrav celldm [abc] cos(ab|ac|bc) nat ntyp nbnd ecutwfc ecutrho nr[123]s? nosym "
    "nosym_evc force_symmorphic use_all_frac occupations smearing degauss nspin input_dft "
    "starting_magnetization tot_charge tot_magnetization lda_plus_u hubbard_u u_projection_type "
    "lda_plus_u_kind assume_isolated edir emaxpos eopreg eamp one_atom_occupations "
    "starting_ns_eigenvalue hubbard_(occ|j0?|v|alpha|beta) constrained_magnetization lambda "
    "space_group uniqueb origin_choice rhombohedral vdw_corr london(_(s6|rcut|c6|rvdw))? "
    "dftd3_(version|threebody) esm_(bc|w|efield) lgcscf gcscf_mu noncolin lspinorb "
    "angle[12] fixed_magnetization nqx[123] ecutfock exxdiv_treatment x_gamma_extrapolation "
    "exx_fraction screening_parameter",
    "electrons": "conv_thr diago_full_acc",
    "cell": "press press_conv_thr cell_dofree",
}
# These steer pw.x's start, iterations, files, printing or dynamics, or belong to a switch that is
# refused. They do not change a ground state, but `edft-pw.x` follows some.
UNNEEDED = {
    "control": "title verbosity restart_mode iprint isave dt outdir wfcdir prefix disk_io "
    "wf_collect lkpoint_dir memory gdir nppstr nberrycyc point_label_type vdw_table_name "
    "symmetry_with_labels use_spinflip max_xml_steps",
    "system": "noinv no_t_rev nr[123]b starting_charge spline_ps report la2f "
    r"ace (ts_vdw|xdm|block)_\w+ "
    "esm_nfit gcscf_(conv_thr|gk|gh|beta) zgate q2sigma starting_spin_angle",
    "electrons": r"mixing_\w+ diago(?!_full_acc)\w+ (electron|exx)_maxstep scf_must_converge "
    r"conv_thr\w+ adaptive_thr startingpot startingwfc efield_phase",
    "ions": r"ion_dynamics (pot|wfc)_extrapolation upscale bfgs_ndim trust_radius_\w+ w_[12] "
    r"fire_\w+ refold_pos ion_positions tempw tolp delta_t nraise "
    "ion_temperature ion_velocities",
    "cell": "cell_dynamics wmass cell_factor treinit_gvecs",
}
# These are not offered, but may be written with a value that asks for nothing.
SWITCHES = {
    "control": r"lberry lelfield lorbm lfcp\w* gate trism twochem lecrpa tqmmm use_wannier",
    "system": "lforcet b_field "
    r"hubbard_(parameters|\w+_back) dmft "
    "hub_pot_fix backall reserv(_back)? ts_vdw mbd_vdw xdm ecfixed qcutz gcscf_ignore_mun "
    "relaxz block sic(_gamma|_energy)? sci_[cv]b pol_type force_pairing ensemble_energies "
    "nextffield ecutvcut localization_thr",
    "electrons": "tqr real_space t(q|beta)_smoothing efield(_cart)?",
    "ions": "remove_rigid_rot",
}
NEUTRAL = False, 0, "", "none", "default", "not_controlled", "pbc", "input"
CARDS = (
    "atomic_species",
    "atomic_positions",
    "cell_parameters",
    "k_points",
    "hubbard",
    "occupations",
    "atomic_forces",
    "atomic_velocities",
    "additional_k_points",
)


def calculation(pw: PwInput) -> str:
    if (kind := pw.word("calculation", "scf", "control")) not in CALCULATIONS:
        raise ValueError(f"calculation = {kind!r} is not offered; {', '.join(CALCULATIONS)} are")
    return kind


def unneeded_keywords(pw: PwInput) -> list[str]:
    """List those that change nothing here. Raise for any that would change the physics."""
    # As in pw.x, a calculation reads only its own namelists.
    unread = {"ions", "cell"} - set(CALCULATIONS[calculation(pw)].split())
    _refuse_values(pw)
    unneeded, refused = [], [name.upper() for name in pw.cards if name not in CARDS]
    for group, keywords in pw.namelists.items():
        for name, value in keywords.items():
            is_off = _is_among(SWITCHES, group, name) and _is_neutral(value)
            if is_off or group in unread or _is_among(UNNEEDED, group, name):
                unneeded.append(name)
            elif not _is_among(FOLLOWED, group, name):
                refused.append(f"{name} = {value!r} in &{group}{_hint(group, name)}")
    if refused:
        raise ValueError(f"it asks for what is unknown or not offered: {'; '.join(refused)}")
    return unneeded


def require_no_save_folder(pw: PwInput) -> None:
    """Refuse or warn of what only `edft-pw.x` can do."""
    if (kind := calculation(pw)) in (*FROZEN, "md"):
        hint = ", or add --path or --dos to the scf input's run" * (kind in FROZEN)
        raise ValueError(f"calculation = {kind!r} is not offered here; run it with edft-pw.x{hint}")
    if pw.number("nstep", 1, "control") < 1:
        raise ValueError("nstep = 0, pw.x's dry run, is not offered here; run it with edft-pw.x")
    is_restart = pw.word("restart_mode", "", "control") == "restart"
    if is_restart and pw.word("ion_positions", "", "ions") != "from_input":
        warnings.warn(
            "with restart_mode = 'restart', pw.x takes the structure from outdir; here it is the "
            "input's own",
            stacklevel=1,
        )


def _refuse_values(pw: PwInput) -> None:
    """These keywords are taken, but for a value that asks for another calculation."""
    if calculation(pw) == "vc-relax" and pw.word("cell_dynamics", "bfgs", "cell") == "none":
        raise ValueError("cell_dynamics = 'none' is not offered; write calculation = 'relax'")
    if (source := pw.word("ion_positions", "default", "ions")) not in ("default", "from_input"):
        raise ValueError(f"ion_positions = {source!r} is not offered; put them in the input")


def _hint(group: str, name: str) -> str:
    """Tell a slip from a feature that is not offered."""
    tables = FOLLOWED, UNNEEDED, SWITCHES
    if _is_among(SWITCHES, group, name):
        return ""
    if homes := [home for table in tables for home in table if _is_among(table, home, name)]:
        return f" (it belongs in &{homes[0]})"
    words = [word for table in tables for word in table.get(group, "").split()]
    close = difflib.get_close_matches(
        name.partition("(")[0], filter(str.isidentifier, words), 1, 0.8
    )
    return f" (did you mean {close[0]}?)" if close else ""


def _is_among(patterns: dict[str, str], group: str, name: str) -> bool:
    stem = name.partition("(")[0]
    return any(re.fullmatch(pattern, stem) for pattern in patterns.get(group, "").split())


def _is_neutral(value: Any) -> bool:
    return (value.strip().lower() if isinstance(value, str) else value) in NEUTRAL
