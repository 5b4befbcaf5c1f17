"""The density and HX with no automatic differentiation, to check and to time it against."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from edft_jax.systems.crystal.basis.transforms.density import SLAB_POINTS
from edft_jax.systems.crystal.basis.transforms.fft import _across_planes, _along_z, _in_pairs
from edft_jax.systems.crystal.hamiltonian import hamiltonian_at
from edft_jax.systems.crystal.model.lattice import volume


def density_and_hamiltonian(energy, potential, X, f):
    """Return the density of (X, f), and HX in a given local potential, by FFTs and without spin."""
    energy = energy.tabulated()
    basis, (blocks, m, n) = energy.basis, X.shape
    bands = (_in_pairs(X[None])[0] if basis.real else X).mT.reshape(-1, m)
    slots = jnp.repeat(basis.slots, len(bands) // blocks, 0)

    def in_slab(slab_and_potential):
        slab, potential = slab_and_potential
        z = jnp.fft.fft(_across_planes(slab, basis) * potential)[..., : basis.box[0]]
        return jnp.fft.fft(z.mT)[..., : basis.box[1]]

    def apply(band_and_slots):
        band, slots = band_and_slots
        box = jnp.zeros(math.prod(basis.box), band.dtype).at[slots].set(band, mode="drop")
        slabs = _along_z(box, basis, SLAB_POINTS)
        slabs = lax.map(in_slab, (slabs, potential.T.reshape(len(slabs), -1, *basis.grid[1::-1])))
        lines = slabs.transpose(1, 3, 4, 0, 2).reshape(-1, basis.grid[2])
        box = jnp.fft.fft(lines)[..., : basis.box[2]].ravel()
        if basis.real:
            box = (0.5 + 0.5j) * box + (0.5 - 0.5j) * box[::-1]
        return box.at[slots].get(mode="fill", fill_value=0)

    local = lax.map(apply, (bands, slots)).reshape(blocks, -1, m)
    if basis.real:
        local = jnp.concatenate([local.real, local.imag], 1)
    (_, kinetic), (term, table) = (tabulated(energy, name) for name in ("kinetic", "nonlocal"))
    bras = table.whole().conj().mT
    nonlocal_ = bras.conj().mT @ (term.strengths[:, None] * (bras @ X))
    return energy.tabulated().observe(X, f).density, kinetic[..., None] * X + local[
        :, :n
    ].mT + nonlocal_


def tabulated(energy, name):
    """Return a term and its table."""
    return energy.part(name), energy.tabulated().tables[name]


@jax.jit
def local_potential(energy, X, f):
    per_point = volume(energy.cell) / math.prod(energy.basis.grid)
    hamiltonian = hamiltonian_at(energy, energy.tabulated().observe(X, f))
    return hamiltonian.potentials.density[0] / per_point
