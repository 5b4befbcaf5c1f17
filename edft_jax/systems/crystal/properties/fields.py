"""A solution's density, potential and orbitals, on a grid over the cell that the user gave."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from edft_jax.problem.problem import LARGE_PROGRAM
from edft_jax.problem.start import State
from edft_jax.programs.program import program
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.model.lattice import volume
from edft_jax.systems.crystal.terms.term import total
from edft_jax.systems.fft_sizes import quick_size

ELECTROSTATIC = "local", "hartree", "images", "field", "applied field", "electrodes"


def densities(energy: CrystalEnergy, X: Any, f: Any) -> np.ndarray:
    """Return electrons per bohr³, `(fields, grid...)`."""
    found = np.array(energy.density(X, f), ndmin=4)
    return np.array([_in_given_cell(energy, own) for own in found])


def electrostatic_potential(energy: CrystalEnergy, X: Any, f: Any) -> np.ndarray:
    return _in_given_cell(energy, np.asarray(energy.run(_potential, X, f)))


def pseudo_orbitals(energy: CrystalEnergy, X: Any, f: Any) -> np.ndarray:
    """Return ψ's plane waves, which with ultrasoft or PAW atoms are not those of X."""
    if energy.augmented is None:
        return np.asarray(X)
    return np.asarray(energy.run(_orbitals, X, f))[tuple(map(slice, X.shape))]


def orbital_on_grid(energy: CrystalEnergy, column: np.ndarray, block: int) -> np.ndarray:
    """Return one ψ(r), with its Bloch phase; for a spinor, both components."""
    if len(column) > energy.basis.used.shape[1]:
        return np.stack([orbital_on_grid(energy, column[spin::2], block) for spin in (0, 1)])
    basis, cell, change = jax.device_get((energy.basis, energy.cell, energy.layout.kpoints.change))
    used, grid, to_given = basis.used[block], _given_grid(energy), np.linalg.inv(change).T
    periodic = _sum_of_waves(column[used], basis.millers[block][used] @ to_given, grid)
    k = basis.kpoints[block] @ to_given
    psi = periodic * np.exp(2j * np.pi * np.tensordot(k / grid, np.indices(grid), 1))
    return (psi.real + psi.imag if basis.real else psi) / abs(np.linalg.det(cell)) ** 0.5


def _given_grid(energy: CrystalEnergy) -> Any:
    """A very skewed cell is solved in another one of its lattice."""
    layout = jax.device_get(energy.layout)
    if (layout.given_cell == layout.cell).all():
        return energy.basis.grid
    given, solved = np.linalg.norm([layout.given_cell, layout.cell], axis=-1)
    return tuple(quick_size(math.ceil(own * min(energy.basis.grid / solved))) for own in given)


def _in_given_cell(energy: CrystalEnergy, field: np.ndarray) -> np.ndarray:
    if ((change := np.asarray(energy.layout.kpoints.change)) == np.eye(3)).all():
        return field
    millers = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in field.shape), indexing="ij"))
    given = millers.reshape(3, -1).T @ np.linalg.inv(change).T
    return _sum_of_waves(
        np.fft.fftn(field, norm="forward").ravel(), given, _given_grid(energy)
    ).real


def _sum_of_waves(coefficients: np.ndarray, millers: np.ndarray, grid: Any) -> np.ndarray:
    waves = np.zeros(grid, complex)
    np.add.at(waves, tuple((np.rint(millers).astype(int) % grid).T), coefficients)
    return np.fft.ifftn(waves, norm="forward")


@program(large=LARGE_PROGRAM)
def _potential(energy: CrystalEnergy, state: State) -> Array:
    energy = energy.tabulated()
    observed = energy.observe(state.orbitals, state.occupations)

    def electrostatic(density: Array) -> Array:
        terms = energy.energies(observed._replace(density=density))
        return total({name: value for name, value in terms.items() if name in ELECTROSTATIC})

    potential = jax.grad(electrostatic)(observed.density)[0]
    return potential * (potential.size / volume(energy.cell))


@program(large=LARGE_PROGRAM)
def _orbitals(energy: CrystalEnergy, state: State) -> Array:
    table = energy.tabulated().augmentation
    assert table is not None
    return table.overlap.orbitals(state.orbitals)[0]
