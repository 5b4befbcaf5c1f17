"""The XML's `<input>`, and the parts that `<output>` shares with it. Units are hartree and bohr."""

from typing import Any

import numpy as np

from edft_jax.files.pw import kpoints as card
from edft_jax.files.pw import xml
from edft_jax.files.pw.spin import angles, unit_vector
from edft_jax.files.pw.structure import free_coordinates
from edft_jax.files.upf import RYDBERG
from edft_jax.pw.boundaries import isolation
from edft_jax.pw.dispersion import VERSIONS
from edft_jax.pw.hubbard import shell_label
from edft_jax.pw.hybrids import DIVERGENCES
from edft_jax.pw.keywords import FROZEN, calculation
from edft_jax.pw.magnets import starting_shares
from edft_jax.pw.occupations import fixed_moment, occupations_kind, smearing_keywords
from edft_jax.pw.species import file_names, pw_functional
from edft_jax.pw.standin.control import Control
from edft_jax.pw.standin.listing import Listing
from edft_jax.pw.standin.summary import is_verbose
from edft_jax.support.units import GIGAPASCAL
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.xc.functional import HYBRIDS, NONLOCAL

Tree = dict[str, Any]

# The schema has no ibrav below 1 or of 91, and names the axes instead.
AXES = {
    -3: "b:a-b+c:-c",
    -5: "3fold-111",
    -9: "-b:a:c",
    91: "bcoA-type",
    -12: "unique-axis-b",
    -13: "unique-axis-b",
}
SMEARINGS = {"gaussian": "gaussian", "cold": "mv", "methfessel-paxton": "mp", "fermi-dirac": "fd"}
ISOLATIONS = {"martyna-tuckerman": "martyna_tuckerman", "makov-payne": "makov_payne", "2d": "2D"}
SYMMETRY_FLAGS = "nosym", "nosym_evc", "noinv", "no_t_rev", "force_symmorphic", "use_all_frac"


def input_tree(control: Control, listing: Listing) -> Tree:
    """The listing is that of the first geometry."""
    job, pw, kind = listing.job, listing.job.pw, calculation(listing.job.pw)
    keywords, dynamics = job.keywords, {"md": "verlet", "relax": "bfgs", "vc-relax": "bfgs"}
    penalty, forces = keywords.get("constrained_moments"), keywords["external_forces"]
    return {
        "control_variables": _control(control, listing),
        "atomic_species": species(listing),
        "atomic_structure": structure(listing, listing.structure),
        "dft": functional(listing),
        "spin": spin(listing),
        "bands": {
            "nbnd": int(pw.number("nbnd", 0)) or None,
            "smearing": smearing(listing),
            "tot_charge": keywords["charge"],
            "tot_magnetization": fixed_moment(pw),
            "occupations": occupations_kind(pw),
        },
        "basis": cutoffs(listing),
        "electron_control": _electrons(listing),
        "k_points_IBZ": starting_kpoints(listing),
        "ion_control": {"ion_dynamics": dynamics.get(kind, "none")},
        "cell_control": {
            "cell_dynamics": "bfgs" if kind == "vc-relax" else "none",
            "pressure": pw.number("press", 0, "cell") * GIGAPASCAL / 10,
        },
        "symmetry_flags": {name: pw.flag(name) for name in SYMMETRY_FLAGS},
        "boundary_conditions": boundaries(listing),
        "external_atomic_forces": forces and xml.matrix(forces),
        "free_positions": xml.matrix(free_coordinates(pw)),
        "electric_field": _field(keywords["sawtooth"]),
        "spin_constraints": penalty
        and {
            "spin_constraints": pw.word("constrained_magnetization", ""),
            "lagrange_multiplier": penalty["strength"] / RYDBERG,
        },
    }


def species(listing: Listing) -> Tree:
    job = listing.job
    shares = starting_shares(job.pw, job.species)
    starts: list[Tree] = [{"starting_magnetization": own} for own in shares]
    if listing.spin.has_spinors:
        turned = zip(shares, *np.radians(angles(job.pw, len(shares))), strict=True)
        starts = [
            {
                "starting_magnetization": m @ unit_vector(theta, phi),
                "spin_teta": theta,
                "spin_phi": phi,
            }
            for m, theta, phi in turned
        ]
    is_magnetic = listing.spin.is_magnetic and shares.any()
    rows = zip(job.species, file_names(job.species), starts, strict=True)
    return {
        "@ntyp": len(job.species),
        "species": [
            {
                "@name": own.name,
                "mass": own.mass,
                "pseudo_file": name,
                **(start if is_magnetic else {}),
            }
            for own, name, start in rows
        ],
    }


def structure(listing: Listing, own: Structure) -> Tree:
    ibrav, job = int(listing.job.pw.number("ibrav", 0)), listing.job
    atoms = enumerate(zip(job.kinds, own.positions, strict=True), 1)
    return {
        "@nat": len(own.positions),
        "@alat": listing.alat,
        "@bravais_index": 9 if ibrav == 91 else abs(ibrav) or None,
        "@alternative_axes": AXES.get(ibrav),
        "atomic_positions": {
            "atom": [
                {"@name": job.species[kind].name, "@index": i, "$": R} for i, (kind, R) in atoms
            ]
        },
        "cell": dict(zip(("a1", "a2", "a3"), own.cell, strict=True)),
    }


def functional(listing: Listing, solved: Tree | None = None) -> Tree:
    """`solved` has the entries that only `<output>` has."""
    job, hubbard, solved = listing.job, listing.job.hubbard, solved or {}
    name, van_der_waals = pw_functional(job.keywords["xc"]), _van_der_waals(listing, solved)
    if not hubbard.shells:
        return {"functional": name, "hybrid": _hybrid(listing), "vdW": van_der_waals}
    names = shell_names(listing)

    def by_species(name: str) -> list[Tree]:
        given = {kind: own[name] for kind, own in hubbard.shells.items() if own.get(name)}
        padded = {kind: [*own, 0, 0][:3] if name == "J" else own for kind, own in given.items()}
        return [names[kind] | {"$": own} for kind, own in sorted(padded.items())]

    def end(number: int, atom: int) -> Tree:
        own = names[job.kinds[atom % len(job.kinds)]] | {"@index": atom + 1}
        return {f"{key}{number}": value for key, value in own.items()}

    return {
        "functional": name,
        "hybrid": _hybrid(listing),
        "dftU": {
            "@new_format": True,
            "lda_plus_u_kind": hubbard.kind,
            "Hubbard_Occ": solved.get("Hubbard_Occ"),
            "Hubbard_U": None if hubbard.V else by_species("U"),
            **{f"Hubbard_{name}": by_species(name) for name in ("J0", "alpha", "beta", "J")},
            "Hubbard_V": [end(1, i) | end(2, j) | {"$": V} for (i, j), V in hubbard.V.items()],
            "Hubbard_ns": solved.get("Hubbard_ns"),
            "U_projection_type": hubbard.projectors,
            "Hubbard_ns_nc": solved.get("Hubbard_ns_nc"),
        },
        "vdW": van_der_waals,
    }


def _hybrid(listing: Listing) -> Tree | None:
    keywords = listing.job.keywords
    if (own := keywords.get("exact_exchange")) is None:
        return None
    _, fraction, screening = HYBRIDS[keywords["xc"]]
    return {
        "qpoint_grid": {f"@nqx{axis}": n for axis, n in enumerate(own["qpts"], 1)},
        "ecutfock": own.get("cutoff", keywords["density_cutoff"]),
        "exx_fraction": own.get("fraction", fraction),
        "screening_parameter": own.get("screening", screening),
        "exxdiv_treatment": next(
            word for word, ours in DIVERGENCES.items() if ours == own["divergence"]
        ),
        "x_gamma_extrapolation": own["extrapolate"],
    }


def _van_der_waals(listing: Listing, solved: Tree) -> Tree | None:
    job, energy = listing.job, {"total_energy_term": solved.get("dispersion")}
    if (xc := job.keywords["xc"]) in NONLOCAL:
        return {"vdw_corr": "none", "non_local_term": NONLOCAL[xc][2].upper()}
    if (own := job.keywords["dispersion"]) is None:
        return None
    if own["kind"] != "d2":
        version = {"dftd3_version": next(n for n, kind in VERSIONS.items() if kind == own["kind"])}
        return {"vdw_corr": "grimme-d3", **version, "dftd3_threebody": own["three_body"], **energy}
    c6 = [{"@specie": name, "$": value / RYDBERG} for name, value in own["c6"].items()]
    return {
        "vdw_corr": "grimme-d2",
        **energy,
        "london_s6": own["s6"],
        "london_rcut": own["cutoff"],
        "london_c6": c6,
    }


def shell_names(listing: Listing) -> dict[int, Tree]:
    """Return the attributes that name each species' Hubbard shell."""
    species = listing.job.species
    return {
        kind: {"@specie": species[kind].name, "@label": shell_label(species[kind], own["shell"])}
        for kind, own in sorted(listing.job.hubbard.shells.items())
    }


def spin(listing: Listing) -> Tree:
    return {
        "lsda": listing.spins == 2,
        "noncolin": listing.spin.has_spinors,
        "spinorbit": listing.job.pw.flag("lspinorb"),
    }


def smearing(listing: Listing) -> Tree | None:
    if "temperature" not in (own := smearing_keywords(listing.job.pw)):
        return None
    return {"@degauss": own["temperature"], "$": SMEARINGS[own["smearing"]]}


def cutoffs(listing: Listing) -> Tree:
    own = listing.job.keywords
    return {
        "gamma_only": listing.is_gamma,
        "ecutwfc": own["cutoff"],
        "ecutrho": own["density_cutoff"],
    }


def starting_kpoints(listing: Listing) -> Tree:
    if (mesh := card.mesh(listing.job.pw)) is None:
        rows = card.listed(listing.job.pw)
        points = [{"@weight": row[3], "$": row[:3] @ listing.reciprocal} for row in rows]
        return {"nk": len(rows), "k_point": points}
    sizes = {f"@nk{axis}": n for axis, n in enumerate(mesh.sizes, 1)}
    shifts = {f"@k{axis}": int(2 * own) for axis, own in enumerate(mesh.shift, 1)}
    return {"monkhorst_pack": sizes | shifts | {"$": "Monkhorst-Pack"}}


def boundaries(listing: Listing) -> Tree | None:
    name = ISOLATIONS.get(isolation(listing.job.pw))
    if esm := listing.job.keywords.get("esm"):
        pw = listing.job.pw
        medium = {"bc": esm["kind"], "nfit": int(pw.number("esm_nfit", 4)), "w": esm["gap"]}
        return {"assume_isolated": "esm", "esm": medium | {"efield": pw.number("esm_efield", 0)}}
    return {"assume_isolated": name} if name else None


def title(listing: Listing) -> str:
    return str(listing.job.pw.value("title", "", "control")).strip()


def _control(control: Control, listing: Listing) -> Tree:
    pw, kind = listing.job.pw, calculation(listing.job.pw)
    is_ionic = kind not in ("scf", *FROZEN)
    return {
        "title": title(listing),
        "calculation": kind,
        "restart_mode": "restart" if control.is_restart else "from_scratch",
        "prefix": control.prefix,
        "pseudo_dir": str(listing.job.species[0].path.parent),
        "outdir": str(control.outdir),
        "stress": kind == "vc-relax" or pw.flag("tstress", "control"),
        "forces": is_ionic or pw.flag("tprnfor", "control"),
        "wf_collect": True,
        "disk_io": {"default": "low", "minimal": "minimum"}.get(control.disk_io, control.disk_io),
        "max_seconds": int(np.clip(control.max_seconds, 1, np.iinfo(np.int32).max)),
        "nstep": int(pw.number("nstep", 50 if is_ionic else 1, "control")) or None,
        "etot_conv_thr": RYDBERG * pw.number("etot_conv_thr", 1e-4, "control"),
        "forc_conv_thr": RYDBERG * pw.number("forc_conv_thr", 1e-3, "control"),
        "press_conv_thr": pw.number("press_conv_thr", 0.5, "cell"),
        "verbosity": "high" if is_verbose(listing) else "low",
        "print_every": 100000,
        "fcp": False,
        "rism": False,
    }


def _electrons(listing: Listing) -> Tree:
    """The schema demands pw.x's settings for mixing, so these are its defaults."""
    pw = listing.job.pw
    return {
        "diagonalization": "davidson",
        "mixing_mode": "plain",
        "mixing_beta": 0.7,
        "conv_thr": RYDBERG * pw.number("conv_thr", 1e-6, "electrons"),
        "mixing_ndim": 8,
        "max_nstep": 100,
        **dict.fromkeys(
            ("real_space_q", "real_space_beta", "tq_smoothing", "tbeta_smoothing"), False
        ),
        "diago_thr_init": 0.0,
        "diago_full_acc": pw.flag("diago_full_acc", "electrons"),
    }


def _field(sawtooth: dict[str, Any] | None) -> Tree | None:
    return sawtooth and {
        "electric_potential": "sawtooth_potential",
        "dipole_correction": sawtooth["cancels_dipole"],
        "electric_field_direction": sawtooth["axis"] + 1,
        "potential_max_position": sawtooth["top"],
        "potential_decrease_width": sawtooth["width"],
        "electric_field_amplitude": sawtooth["field"],
    }
