"""`nscf` and `bands`: the levels of a saved density."""

import contextlib
import math
import warnings
from typing import Any

import numpy as np

from edft_jax.files.upf import RYDBERG
from edft_jax.pw.job import Job
from edft_jax.pw.keywords import calculation
from edft_jax.pw.magnets import spin_of
from edft_jax.pw.occupations import band_count, smearing_keywords
from edft_jax.pw.standin import results, spectrum
from edft_jax.pw.standin.control import Control, Exit, Stopped
from edft_jax.pw.standin.listing import make_listing
from edft_jax.pw.standin.saved import Saved
from edft_jax.pw.standin.saving import new_folder
from edft_jax.pw.standin.schema_output import Outcome
from edft_jax.pw.standin.step import Step, with_density
from edft_jax.pw.standin.summary import show, summary
from edft_jax.systems.crystal.basis.bloch import Bloch
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.properties.eigenstates import eigenstates
from edft_jax.systems.crystal.properties.frozen import FrozenDensity, potentials_and_terms
from edft_jax.systems.xc.functional import HYBRIDS

# In hartree: bounds on the residual. A level's error is about its square.
LOOSEST, TIGHTEST = 3e-4, 1e-6
# A saved density must have the input's electrons to within this many.
SAME_CHARGE = 1e-3


def run_frozen(control: Control, job: Job, saved: Saved) -> Exit:
    if job.keywords["xc"] in HYBRIDS:
        raise ValueError(
            "as in pw.x, a hybrid has no nscf or bands; run edft-jax pw on the scf input, "
            "with --path or --dos"
        )
    density = saved.density(job)
    if job.pw.flag("lgcscf"):
        held = density.electrons(abs(np.linalg.det(saved.cell)))
        job = job.with_charge(job.keywords["charge"] + job.electrons - held)
    _check_density(job, saved, density)
    energy: Any = assemble(job.atoms, **job.keywords).energy
    listing, count = make_listing(job, energy), band_count(job.pw, job.electrons)
    is_path = calculation(job.pw) == "bands"
    if (
        smearing_keywords(job.pw)
        and not is_path
        and 2 * count <= listing.spin.components * job.electrons
    ):
        raise ValueError(f"nbnd = {count} is too few for {job.electrons:g} electrons")
    show(summary(listing, count), "\n     Band Structure Calculation")
    observed = density.observed(energy)
    potentials, terms, vtxc = potentials_and_terms(energy, observed)
    with contextlib.ExitStack() as stack:
        folder = (
            None if control.disk_io == "none" else stack.enter_context(new_folder(control, job))
        )

        def keep(index: int, states: Bloch) -> np.ndarray:
            if control.must_stop():
                raise Stopped
            if folder:
                folder.write_orbitals(listing, index, states)
            return states.levels

        levels = np.stack(
            eigenstates(energy, potentials, listing.kpoints, count, _residual(job), keep), 1
        )
        found = (
            spectrum.along_path(listing, levels, saved.fermi_levels)
            if is_path
            else spectrum.filled(listing, levels)
        )
        show("\n     End of band structure calculation", results.levels(listing, found))
        if folder:
            # As in pw.x, there is no total energy.
            parts = {"hartree": terms["hartree"], "xc": terms["xc"], "vtxc": vtxc, "ewald": 0.0}
            step = with_density(
                Step(listing.structure, terms=parts), listing, energy, observed.density
            )
            outcome = Outcome(Exit.DONE, listing, step, found)
            folder.write_xml(listing, outcome, density.with_spin(listing.spin).shells)
    return Exit.DONE


def _residual(job: Job) -> float:
    """Meet pw.x's threshold on the levels."""
    default = 0.1 * job.pw.number("conv_thr", 1e-6, "electrons") / job.electrons
    error = RYDBERG * abs(job.pw.number("diago_thr_init", 0, "electrons") or default)
    return min(max(math.sqrt(error), TIGHTEST), LOOSEST)


def _check_density(job: Job, saved: Saved, density: FrozenDensity) -> None:
    folder = saved.folder
    electrons = density.electrons(abs(np.linalg.det(saved.cell)))
    if abs(electrons - job.electrons) > SAME_CHARGE * job.electrons:
        raise ValueError(
            f"{folder} has {electrons:g} electrons, and the input {job.electrons:g}; give it the "
            "pseudopotentials and the tot_charge of the scf run"
        )
    if len(density.waves) > spin_of(job.pw).fields:
        lacking = (
            "nspin = 2" if len(density.waves) == 2 else "noncolin with a starting_magnetization"
        )
        warnings.warn(f"{folder} has spin, but the input lacks {lacking}", stacklevel=1)
    if len(density.waves) == 2 and spin_of(job.pw) is Spin.NONCOLLINEAR:
        raise ValueError(
            f"{folder} has collinear spin, whose direction is unknown; run scf with noncolin"
        )
    if saved.has_hubbard and not job.hubbard.shells:
        warnings.warn(f"{folder} was solved with a U, but the input has none", stacklevel=1)
    if saved.functional != job.keywords["xc"]:
        message = f"{folder} was solved with {saved.functional}, and not {job.keywords['xc']}"
        warnings.warn(message, stacklevel=1)
    if saved.status in (Exit.ELECTRONS_NOT_CONVERGED, Exit.STOPPED):
        raise ValueError(f"the run that wrote {folder} did not converge; finish it first")
