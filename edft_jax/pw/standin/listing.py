"""A structure as pw.x would set it up, which is what its clients expect to read."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from edft_jax.files.pw import kpoints as card
from edft_jax.files.pw.lattice import lattice
from edft_jax.files.pw.waves import ordered_waves
from edft_jax.pw import sampling
from edft_jax.pw.job import Job
from edft_jax.pw.magnets import spin_of
from edft_jax.pw.symmetry import Operations, operations
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.grids import PRODUCT_CUTOFF
from edft_jax.systems.crystal.model.lattice import reciprocal
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.model.structure import Structure, from_atoms


@dataclass(frozen=True, eq=False)
class Listing:
    """In hartree and bohr."""

    job: Job
    structure: Structure
    alat: float
    operations: Operations
    kpoints: np.ndarray  # Scaled.
    weights: np.ndarray  # They sum to 1.
    grid: Shape
    smooth_grid: Shape

    @property
    def spin(self) -> Spin:
        return spin_of(self.job.pw)

    @property
    def spins(self) -> int:
        return self.spin.channels

    @property
    def is_gamma(self) -> bool:
        return card.is_gamma(self.job.pw) and not self.spin.has_spinors

    @property
    def reciprocal(self) -> np.ndarray:
        """In units of 2π/alat."""
        return reciprocal(self.structure.cell) * self.alat / (2 * np.pi)

    @cached_property
    def waves(self) -> np.ndarray:
        """The density's Miller indices."""
        most = self._squared(self.job.keywords["density_cutoff"])
        return ordered_waves(self.reciprocal, most, self.grid, self.is_gamma)

    @property
    def smooth_count(self) -> int:
        """How many of those a product of two orbitals has."""
        most = self._squared(PRODUCT_CUTOFF * self.job.keywords["cutoff"])
        is_single = (
            self.job.keywords["density_cutoff"] == PRODUCT_CUTOFF * self.job.keywords["cutoff"]
        )
        return len(self.waves) if is_single else int(np.sum(self._lengths**2 <= most))

    def plane_waves(self, index: int) -> np.ndarray:
        """Return which of the density's waves the orbitals of a k-point have."""
        k, most = self.kpoints[index] @ self.reciprocal, self._squared(self.job.keywords["cutoff"])
        # No wave beyond this one is near enough to −k.
        end = np.searchsorted(self._lengths, 1.001 * (most**0.5 + np.linalg.norm(k)))
        q = self.waves[:end] @ self.reciprocal + k
        return np.flatnonzero(np.einsum("gi,gi->g", q, q) <= most)

    @cached_property
    def plane_wave_counts(self) -> list[int]:
        return [len(self.plane_waves(index)) for index in range(len(self.kpoints))]

    def has_points_of(self, other: "Listing") -> bool:
        """Tell whether the k-points are the same, in the same cell."""
        pairs = (self.kpoints, other.kpoints), (self.structure.cell, other.structure.cell)
        return all(a.shape == b.shape and np.allclose(a, b, 0) for a, b in pairs)

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self.waves @ self.reciprocal, axis=1)

    def _squared(self, cutoff: float) -> float:
        return 2 * cutoff * (self.alat / (2 * np.pi)) ** 2


def make_listing(job: Job, energy: Any) -> Listing:
    """Take the cell and the positions from an energy, which may have made them symmetric."""
    pw, (cell, positions) = job.pw, solved_geometry(energy)
    structure = replace(
        from_atoms(job.atoms, job.keywords["species"]), cell=cell, positions=positions
    )
    # Where the spin is left open, the solve may tell any two atoms apart.
    is_open = pw.number("nspin", 1) == 2 and not job.atoms.has("initial_magmoms")
    is_open &= not pw.has("tot_magnetization")
    distinct = replace(structure, moments=np.arange(len(positions), dtype=float))
    found = operations(pw, distinct if is_open else structure)
    rows, keywords = sampling.listed_points(pw, found), job.keywords
    grids = sampling.fft_grids(pw, cell, found, keywords["cutoff"], keywords["density_cutoff"])
    alat = lattice(pw)[1] or float(np.linalg.norm(lattice(pw)[0][0]))
    return Listing(job, structure, alat, found, rows[:, :3], rows[:, 3], *grids)


def solved_geometry(energy: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell, in the vectors that the atoms had, and the positions."""
    to_given = np.linalg.inv(energy.layout.kpoints.change).round()
    return to_given @ np.asarray(energy.cell), np.asarray(energy.positions)
