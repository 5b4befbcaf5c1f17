"""Free atoms, each with its spins parallel as Hund's rule wants, and ways to point them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edft_jax.support.extras import require
from edft_jax.systems.molecule.basis import orthonormal_basis
from edft_jax.systems.molecule.sites import Sites, find_sites, has_atoms

# An atom with more unpaired electrons than this has an open shell.
OPEN_SHELL = 0.5


@dataclass(frozen=True)
class FreeAtoms:
    """Spherical atoms, as density matrices."""

    sites: Sites
    density: np.ndarray
    spin_density: np.ndarray  # With every atom's moment up.
    moments: np.ndarray
    spin: int  # The molecule's.

    def alternating(self) -> np.ndarray:
        """Return signs that oppose neighbours, with the larger moments along the molecule's."""
        signs = self.sites.alternating()
        return -signs if round(signs @ self.moments) * self.spin < 0 else signs

    def alignments(self) -> list[np.ndarray]:
        """Return signs for the atoms' moments, those nearest the molecule's spin first."""
        signs = self.alternating()
        parallel = np.full_like(signs, -1 if self.spin < 0 else 1)
        # Without a net spin, turning every moment over changes nothing.
        choices = [signs, -signs, parallel] if self.spin else [signs, parallel]
        distinct = {tuple(choice * (self.moments > OPEN_SHELL)): choice for choice in choices}
        return sorted(distinct.values(), key=lambda s: round(abs(s @ self.moments - self.spin)))

    def aligned(self, signs: np.ndarray) -> np.ndarray:
        """Return a density matrix for each spin."""
        spin_density = self.spin_density * self.sites.by_function(signs)
        return np.stack([self.density + spin_density, self.density - spin_density]) / 2

    def has_radical(self) -> bool:
        """Tell whether an atom with unpaired electrons is too far from the rest to pair them."""
        return bool((self.sites.is_free & (self.moments > OPEN_SHELL)).any())


def free_atoms(mol: Any, core: np.ndarray, overlap: np.ndarray, electrons: Any) -> FreeAtoms:
    """Polarise PySCF's "minao" guess. Sites that are not atoms share the electrons evenly."""
    sites = find_sites(mol, core)
    if has_atoms(mol, len(overlap)):
        density = np.asarray(require("pyscf.scf").hf.init_guess_by_minao(mol))
    else:
        density = np.linalg.pinv(overlap) * np.sum(electrons) / len(overlap)
    spin_density, moments = np.zeros_like(density), []
    for functions in sites.functions:
        block = np.ix_(functions, functions)
        S, B = overlap[block], orthonormal_basis(overlap[block])
        filling, V = np.linalg.eigh(B.T @ S @ density[block] @ S @ B)
        unpaired = np.minimum(filling, 2 - filling).clip(0)
        spin_density[block] = (B @ V * unpaired) @ (B @ V).T
        moments.append(unpaired.sum())
    spin = np.ravel(electrons)[0] - np.ravel(electrons)[-1]
    return FreeAtoms(sites, density, spin_density, np.array(moments), spin)
