"""The density and HX with no automatic differentiation, to check and to time it against."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from edft_jax.systems.crystal.basis import volume
from edft_jax.systems.crystal.transform import _in_batches, _on_grid


def density_and_hamiltonian(energy, potential, X, f):
    """Return the density of (X, f), and HX in a given local potential, without spin."""
    basis = energy.model.basis
    blocks, m, n = X.shape
    bands = _in_batches(X[None], basis)[0]
    slots = jnp.repeat(basis.slots, len(bands) // blocks, 0)
    potential = potential.T

    def apply(band_and_slots):
        band, slots = band_and_slots
        z = _on_grid(band, slots, basis) * potential
        z = jnp.fft.fft(z)[..., : basis.box[0]].transpose(0, 1, 3, 2)
        z = jnp.fft.fft(z)[..., : basis.box[1]].transpose(0, 2, 3, 1)
        box = jnp.fft.fft(z)[..., : basis.box[2]].reshape(len(band), -1)
        if basis.real:
            box = (0.5 + 0.5j) * box + (0.5 - 0.5j) * box[:, ::-1]
        return box.at[:, slots].get(mode="fill", fill_value=0)

    local = lax.map(apply, (bands, slots)).reshape(blocks, -1, m)
    if basis.real:
        local = jnp.stack([local.real, local.imag], 2).reshape(blocks, -1, m)
    ions = energy.model.ions
    projections = ions.strengths[ions.columns.radial, None] * (energy.projectors @ X)
    HX = energy.kinetic[..., None] * X + local[:, :n].mT + energy.projectors.conj().mT @ projections
    return energy.spin_density(X, f), HX


@jax.jit
def local_potential(energy, X, f):
    per_point = volume(energy.cell) / math.prod(energy.model.basis.grid)
    return jax.grad(energy.density_energy)(energy.spin_density(X, f))[0] / per_point
