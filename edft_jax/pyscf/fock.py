"""An energy that PySCF computes on the host, with its Fock matrix as the derivative.

The loop pauses before each evaluation, and is given the energy's tangent at the point that it asks
for. A program with no callback in it can be stored, and an exception never has to cross XLA.
"""

import time
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.point import OCCUPATION_FLOOR
from edft_jax.support.extras import require
from edft_jax.support.pytree import pytree
from edft_jax.systems.molecule.basis import MOLECULAR_TRAITS, density_matrix, orthonormal_basis
from edft_jax.systems.molecule.start import filled

# A long solve writes its orbitals to the chkfile this often, so that a killed job can go on.
CHKFILE_SECONDS = 5


@pytree
class TangentEnergy(SystemEnergy):
    """Has PySCF's value and gradient at one density matrix, and is evaluated nowhere else."""

    traits: ClassVar = MOLECULAR_TRAITS

    basis: Any
    value: Any = np.nan
    fock: Any = 0.0

    def __call__(self, X: Array, f: Array) -> Array:
        first_order = jnp.sum(self.fock * self.density(X, f))
        return self.value + (first_order - lax.stop_gradient(first_order))

    def density(self, X: Array, f: Array) -> Array:
        return density_matrix(self.basis, X, f)


class FockBuilder:
    """PySCF's energy and Fock matrix, with its hooks.

    An exception is kept until the last good state is stored. `envs` has the names that PySCF's own
    kernel gives its hooks.
    """

    def __init__(self, mf: Any, tolerance: float, dump_chk: bool) -> None:
        self.mf, self.core, self.overlap = mf, mf.get_hcore(mf.mol), mf.get_ovlp(mf.mol)
        self.basis = orthonormal_basis(self.overlap)
        is_unrestricted = isinstance(mf, require("pyscf.scf").uhf.UHF)
        self.electrons = mf.nelec if is_unrestricted else mf.mol.nelectron
        self.error: BaseException | None = None
        self.is_satisfied = False  # Whether the user's `check_convergence` has said so.
        self.saved = time.perf_counter()
        self.envs: dict[str, Any] = {
            **dict.fromkeys(["dm", "vhf", "mo_coeff", "mo_occ", "mo_energy"]),
            **dict.fromkeys(["e_tot", "norm_gorb", "norm_ddm"], np.inf),
            "mf": mf,
            "mol": mf.mol,
            "h1e": self.core,
            "s1e": self.overlap,
            "conv_tol": mf.conv_tol,
            "conv_tol_grad": tolerance,
            "dump_chk": dump_chk and bool(mf.chkfile),
            "scf_conv": False,
        }
        mf.fock_builds = 0

    def pre_kernel(self, dm: np.ndarray) -> None:
        """Call PySCF's hook, and let any method that starts on a coarse grid go to its fine one."""
        mf, lib = self.mf, require("pyscf.lib")
        if getattr(mf.pre_kernel, "__func__", None) is lib.StreamObject.pre_kernel:
            return
        self.build(dm)
        mf.pre_kernel(self.envs)
        # SGX switches once the density stops changing, but a minimiser needs one energy throughout.
        mf.get_veff(mf.mol, dm, dm, self.envs["vhf"])
        mf.fock_builds += 1

    def tangent(self, X: np.ndarray, f: np.ndarray) -> TangentEnergy | None:
        """Return the energy at (X, f), or None if PySCF raised or the user's test was met."""
        if self.is_satisfied:
            return None
        mo_coeff = self.basis @ X
        # PySCF is quicker with the occupied orbitals alone.
        mo_occ = np.where(f > OCCUPATION_FLOOR, f if X.ndim == 3 else 2 * f, 0)
        try:
            dm = self.mf.make_rdm1(mo_coeff, mo_occ)
            return TangentEnergy(self.basis, *self.build(dm, (mo_coeff, mo_occ)))
        except BaseException as error:
            self.error = error
        return None

    def build(self, dm: np.ndarray, orbitals: Any = None) -> tuple[Any, np.ndarray]:
        """Return the energy and Fock matrix. A trial of the solver comes with its orbitals."""
        mf, envs = self.mf, self.envs
        vhf = mf.get_veff(mf.mol, dm)
        e_tot = mf.energy_tot(dm, self.core, vhf)
        fock = mf.get_fock(self.core, self.overlap, vhf, dm)
        if np.iscomplexobj(fock):
            raise NotImplementedError("the Fock matrix is complex; ensemble needs real orbitals")
        envs.update(cycle=mf.fock_builds, dm_last=envs["dm"], last_hf_e=envs["e_tot"])
        envs.update(dm=dm, vhf=vhf, e_tot=e_tot, fock=fock)
        mf.fock_builds += 1
        require("pyscf.lib").logger.info(mf, "Fock build %d  E= %.15g", mf.fock_builds, e_tot)
        fock = np.asarray(fock, float).reshape(dm.shape)
        self._run_hooks(fock, orbitals)
        return np.float64(e_tot), fock

    def aufbau(self, fock: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `mo_energy`, `mo_coeff` and `mo_occ` of a Fock matrix, at the temperature."""
        B, T = self.basis, self.mf.temperature
        if np.ndim(self.electrons) == 0:
            levels, X = np.linalg.eigh(B.T @ fock.reshape(-1, *self.overlap.shape).mean(0) @ B)
            return levels, B @ X, 2 * filled(levels, self.electrons / 2, T)
        levels, X = np.linalg.eigh(B.T @ np.broadcast_to(fock, (2, *self.overlap.shape)) @ B)
        f = [filled(*spin, T) for spin in zip(levels, self.electrons, strict=True)]
        return levels, B @ X, np.array(f)

    def save(self) -> None:
        """Write the orbitals in `envs` to the chkfile, if there is one."""
        if self.envs["dump_chk"]:
            self.mf.dump_chk(self.envs)
        self.saved = time.perf_counter()

    def _run_hooks(self, fock: np.ndarray, orbitals: Any) -> None:
        mf, envs = self.mf, self.envs
        is_due = time.perf_counter() > self.saved + CHKFILE_SECONDS
        if not (is_due or callable(mf.check_convergence) or callable(mf.callback)):
            return
        mo_coeff, mo_occ = orbitals or self.aufbau(fock)[1:]
        h = mo_coeff.mT @ fock @ mo_coeff
        gradient = h * (mo_occ[..., None] - mo_occ[..., None, :])
        envs.update(mo_coeff=mo_coeff, mo_occ=mo_occ, mo_energy=np.linalg.diagonal(h))
        envs["norm_gorb"] = np.linalg.norm(gradient) / np.sqrt(2) if orbitals else np.inf
        if np.shape(envs["dm_last"]) == envs["dm"].shape:
            envs["norm_ddm"] = np.linalg.norm(envs["dm"] - envs["dm_last"])
        if orbitals and callable(mf.check_convergence):
            self.is_satisfied = envs["scf_conv"] = bool(mf.check_convergence(envs))
        if orbitals and is_due and np.isfinite(envs["e_tot"]):
            self.save()
        if callable(mf.callback):
            mf.callback(dict(envs))
