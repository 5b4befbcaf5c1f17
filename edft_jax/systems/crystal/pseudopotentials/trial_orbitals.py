"""A free atom's density and valence orbitals in reciprocal space, as far as estimates need them."""

import functools
from typing import NamedTuple

import numpy as np

from edft_jax.systems.crystal.pseudopotentials.interface import Pseudopotential
from edft_jax.systems.crystal.pseudopotentials.radial import transforms

# The transforms are tabulated at these wave numbers, and are negligible beyond.
WAVE_NUMBERS = np.linspace(0.001**0.5, 30**0.5, 160) ** 2
# In bohr: about where the charge lies that an ultrasoft orbital lacks.
AUGMENTATION_RADIUS = 0.8


class TrialOrbitals(NamedTuple):
    density: np.ndarray
    # The rest have an entry for each shell.
    momenta: list[int]
    electrons: list[float]
    radials: np.ndarray
    mean_radii: np.ndarray


@functools.lru_cache(maxsize=128)
def trial_orbitals(potential: Pseudopotential, cutoff: float) -> TrialOrbitals:
    atom = potential.atom(None if potential.empty_shells else cutoff)
    occupied = [orbital for orbital in atom.orbitals if orbital.occupation]
    momenta, held, values = zip(*occupied, *potential.empty_shells, strict=True)
    r, charges = atom.mesh.r, np.square(values) * atom.mesh.weights
    functions = [atom.density / (4 * np.pi * np.where(r > 0, r, 1)), *values]
    density, *radials = transforms(atom.mesh, [0, *momenta], functions, WAVE_NUMBERS).T
    radii = charges @ r + AUGMENTATION_RADIUS * (1 - charges.sum(1))
    density = density * (potential.charge / density[0])
    return TrialOrbitals(density, list(momenta), list(held), np.array(radials), radii)


@functools.lru_cache(maxsize=128)
def rooted_orbitals(potential: Pseudopotential, cutoff: float) -> np.ndarray:
    """Return the radial functions times the free atom's S^(1/2), as the columns of X are."""
    own, (projectors, q) = trial_orbitals(potential, cutoff), potential.overlap()
    rooted, k = own.radials.copy(), WAVE_NUMBERS
    for shell, ell in enumerate(own.momenta):
        if chosen := [i for i, projector in enumerate(projectors) if projector.momentum == ell]:
            functions = [projectors[i].values for i in chosen]
            p = transforms(potential.atom().mesh, [ell] * len(chosen), functions, k)
            # In these units a sum over the wave numbers within the cutoff is the inner product.
            units = k ** (ell + 1) * np.sqrt(np.gradient(k) / (2 * np.pi) ** 3)
            p = p * (units * (k**2 / 2 <= cutoff))[:, None]
            values, V = np.linalg.eigh(np.eye(len(k)) + p @ q[np.ix_(chosen, chosen)] @ p.T)
            rooted[shell] = V * np.sqrt(values.clip(0)) @ (V.T @ (units * rooted[shell])) / units
    return rooted
