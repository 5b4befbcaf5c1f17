"""An energy that PySCF computes on the host, with its Fock matrix as the derivative."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.extras import require
from edft_jax.point import FLOOR
from edft_jax.problem import SystemEnergy
from edft_jax.pytree import pytree
from edft_jax.systems.molecule.basis import density_matrix

PIECE_SIZE = 8192


class FockBuilder:
    """PySCF's energy and Fock matrix. An exception must not cross XLA, so it is kept for later."""

    def __init__(self, mf: Any) -> None:
        self.mf, self.core, self.overlap = mf, mf.get_hcore(mf.mol), mf.get_ovlp(mf.mol)
        self.error: BaseException | None = None
        self.threads = require(
            "pyscf.lib"
        ).num_threads()  # OpenMP counts them for each thread, and XLA has its own.
        mf.fock_builds, mf.converged = 0, False

    def __call__(self, mo_coeff: np.ndarray, mo_occ: np.ndarray) -> tuple[Any, np.ndarray]:
        if self.error is None:
            try:
                with require("pyscf.lib").with_omp_threads(self.threads):
                    return self.build(self.mf.make_rdm1(mo_coeff, mo_occ))
            except BaseException as error:
                self.error = error
        return np.float64("nan"), np.zeros((*mo_occ.shape[:-1], *self.overlap.shape))

    def build(self, dm: np.ndarray) -> tuple[Any, np.ndarray]:
        mf = self.mf
        vhf = mf.get_veff(mf.mol, dm)
        e_tot = mf.energy_tot(dm, self.core, vhf)
        fock = mf.get_fock(self.core, self.overlap, vhf, dm)
        if np.iscomplexobj(fock):
            raise NotImplementedError("the Fock matrix is complex; ensemble needs real orbitals")
        cycle, mf.fock_builds = mf.fock_builds, mf.fock_builds + 1
        require("pyscf.lib").logger.info(mf, "Fock build %d  E= %.15g", mf.fock_builds, e_tot)
        if callable(mf.callback):
            mf.callback(locals())
        return np.float64(e_tot), np.asarray(fock, float).reshape(dm.shape)


_BUILDERS: dict[int, FockBuilder] = {}
_HANDLES = itertools.count()


@contextlib.contextmanager
def registered(builder: FockBuilder) -> Iterator[np.int64]:
    """Name a builder by a number: that is data to JAX, so another molecule compiles nothing."""
    handle = next(_HANDLES)
    _BUILDERS[handle] = builder
    try:
        yield np.int64(handle)
    finally:
        del _BUILDERS[handle]


@pytree
class HostEnergy(SystemEnergy):
    """The energy of the builder that was `registered` under this handle."""

    basis: Any
    handle: Any

    def __call__(self, X: Array, f: Array) -> Array:
        mo_occ = jnp.where(f > 2 * FLOOR, f if X.ndim == 3 else 2 * f, 0)
        return _host_energy(self.density(X, f), self.handle, self.basis @ X, mo_occ)

    def density(self, X: Array, f: Array) -> Array:
        return density_matrix(self.basis, X, f)


def _on_host(dm: Array, handle: Array, mo_coeff: Array, mo_occ: Array) -> tuple[Array, Array]:
    """PySCF is given the orbitals behind dm, since it is quicker with the occupied ones alone."""
    shape = mo_coeff.shape

    def call(handle: Any, pieces: Any, mo_occ: Any) -> tuple[Any, np.ndarray]:
        return _BUILDERS[int(handle)](np.concatenate(pieces).reshape(shape), np.array(mo_occ))

    # JAX copies a callback's large arguments on its thread pool. With one core, that pool's only
    # thread is the one waiting in the callback. Small pieces are copied on the spot.
    pieces = jnp.array_split(mo_coeff.ravel(), mo_coeff.size // PIECE_SIZE + 1)
    shapes = jax.ShapeDtypeStruct((), dm.dtype), jax.ShapeDtypeStruct(dm.shape, dm.dtype)
    return jax.pure_callback(call, shapes, handle, pieces, mo_occ)


@jax.custom_jvp
def _host_energy(dm: Array, handle: Array, mo_coeff: Array, mo_occ: Array) -> Array:
    return _on_host(dm, handle, mo_coeff, mo_occ)[0]


@_host_energy.defjvp
def _fock_is_the_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    energy, fock = _on_host(*primals)
    return energy, jnp.sum(fock * tangents[0])
