"""The Kohn-Sham energy of a crystal, per cell. Potentials, forces and stress are its derivatives.

E = Σ w f ⟨ψ| −∇²/2 + V_nonlocal |ψ⟩ + ∫ V_local n + E_Hartree[n] + E_xc[n] + E_Ewald
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.geometry.stiefel import dagger
from edft_jax.problem import SystemEnergy
from edft_jax.pytree import pytree, replace, static
from edft_jax.sharding import placement
from edft_jax.sharding.kernels import replicate
from edft_jax.systems.crystal.basis import Basis, grid_vectors, volume
from edft_jax.systems.crystal.ewald import Ewald, coulomb
from edft_jax.systems.crystal.ions import Ions
from edft_jax.systems.crystal.symmetry import Mesh, Symmetry
from edft_jax.systems.crystal.transform import band_density
from edft_jax.systems.xc import Functional

GRID_AXES = (-3, -2, -1)


@pytree
class Model:
    """All that stays the same when the atoms move or the cell is strained."""

    basis: Basis
    ions: Ions
    ewald: Ewald
    xc: Functional
    mesh: Mesh
    symmetry: Symmetry | None
    spins: int = static()

    @jax.jit
    def at(self, cell: Array, positions: Array) -> "CrystalEnergy":
        """Return the energy for one geometry, in bohr, which must have the model's symmetry."""
        kinetic = jnp.sum(self.basis.wave_vectors(cell) ** 2, -1) / 2
        G = grid_vectors(cell, self.basis.grid)
        return CrystalEnergy(
            self,
            cell,
            positions,
            # Padding couples to nothing and lies far above every level, so it stays empty.
            kinetic=jnp.where(self.basis.used, kinetic, 100 + 4 * kinetic.max()),
            G=G,
            local_potential=self.ions.local_potential(jnp.sum(G**2, 0), cell, positions),
            ion_energy=self.ewald(self.ions.charges, cell, positions),
        )


@pytree
class CrystalEnergy(SystemEnergy):
    """E(X, f), for X shaped `(k, m, n)`, or `(2, k, m, n)` with spin."""

    model: Model
    cell: Array
    positions: Array
    kinetic: Array
    G: Array
    local_potential: Array
    ion_energy: Array
    projectors: Array | None = None  # (k, projectors, m), as bras, once tabulated.

    def __call__(self, X: Array, f: Array) -> Array:
        density = self.spin_density(X, f)
        return self.orbital_energy(X, f) + self.density_energy(density) + self.ion_energy

    @property
    def weights(self) -> Any:
        """The electrons in a full band of each k-point."""
        return self.model.basis.shares * (2 / self.model.spins)

    @property
    def rows(self) -> tuple[int, ...]:
        """The shape of X, without its bands."""
        return (2,) * (self.model.spins - 1) + self.kinetic.shape

    def tabulated(self) -> "CrystalEnergy":
        if self.projectors is not None:
            return self
        return replace(self, projectors=placement.run(_projectors, (*self.rows, 1), self))

    def magnetization(self, f: Array) -> Array:
        """Return the spin-up minus the spin-down electrons."""
        counts = (self.weights[:, None] * f).reshape(self.model.spins, -1).sum(1)
        return counts[0] - counts[-1]

    def require_differentiable(self, varying: "CrystalEnergy") -> None:
        """Refuse a derivative that may break the symmetry in use. `varying` holds booleans."""
        if self.model.symmetry is not None and (varying.positions or varying.cell):
            raise ValueError(
                "this crystal relies on a space group, which moving its atoms or cell may break; "
                "pass the traced array as crystal(positions=...), or pass symmetry=False"
            )

    def orbital_energy(self, X: Array, f: Array) -> Array:
        """Return the kinetic and nonlocal energy."""
        ions = self.model.ions
        kinetic = jnp.sum(self.kinetic[..., None] * _squared(X), -2)
        strengths = ions.strengths[ions.columns.radial, None]
        nonlocal_ = jnp.sum(strengths * _squared(_projectors(self) @ X), -2)
        return jnp.sum(self.weights[:, None] * f * (kinetic + nonlocal_))

    def density_energy(self, density: Array) -> Array:
        """Return the local, Hartree and exchange-correlation energy of `(spins, grid...)`."""
        density = replicate(density)
        omega, points = volume(self.cell), math.prod(self.model.basis.grid)
        spectra = jnp.fft.fftn(density, axes=GRID_AXES)
        n = spectra.sum(0) / points
        local = (self.local_potential.conj() * n).real
        hartree = omega / 2 * coulomb(jnp.sum(self.G**2, 0)) * _squared(n)
        gradient = None
        if self.model.xc.uses_gradient:
            gradient = jnp.fft.ifftn(1j * self.G * spectra[:, None], axes=GRID_AXES).real
        return jnp.sum(local + hartree + omega / points * self.model.xc(density, gradient))

    def spin_density(self, X: Array, f: Array) -> Array:
        """Return electrons per bohr³, `(spins, grid...)`."""
        model = self.model
        if jnp.iscomplexobj(X) and model.basis.real:
            raise TypeError("with the Γ point alone the orbitals are real; pass a real X")
        if X.shape[:-1] != self.rows:
            raise ValueError(
                f"X has shape {X.shape}, but this crystal needs {self.rows} + (bands,)"
            )
        X = X.reshape(model.spins, *X.shape[-3:]).astype(model.basis.dtype)
        held = (self.weights[:, None] * f).reshape(model.spins, -1, X.shape[-1])
        density = replicate(band_density(X, held, model.basis)) / volume(self.cell)
        return density if model.symmetry is None else model.symmetry.scalar_field(density)

    @jax.jit
    def density(self, X: Array, f: Array) -> Array:
        """Return electrons per bohr³ on the grid over `cell`; with spin, `(2, grid...)`."""
        density = self.spin_density(X, f)
        return density if self.model.spins == 2 else density[0]

    @placement.where_solved
    @jax.jit
    def forces_and_stress(self, X: Array, f: Array) -> tuple[Array, Array]:
        """Return −∂E/∂R and (1/Ω) ∂E/∂strain. At a minimum they are the free energy's too."""

        def deformed(positions: Array, strain: Array) -> Array:
            stretch = jnp.eye(3) + (strain + strain.T) / 2
            return self.model.at(self.cell @ stretch, positions @ stretch)(X, f)

        by_positions, by_strain = jax.grad(deformed, (0, 1))(self.positions, jnp.zeros((3, 3)))
        forces, stress = -by_positions, by_strain / volume(self.cell)
        symmetry = self.model.symmetry
        if symmetry is None:
            return forces, stress
        return symmetry.vectors(forces), symmetry.tensor(stress)


def _projectors(energy: CrystalEnergy) -> Array:
    if energy.projectors is not None:
        return energy.projectors
    return dagger(energy.model.ions.projectors(energy.model.basis, energy.cell, energy.positions))


def _squared(z: Array) -> Array:
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2
