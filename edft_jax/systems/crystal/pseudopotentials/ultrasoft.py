"""An ultrasoft pseudopotential (Vanderbilt, Phys. Rev. B 41, 7892), or a PAW dataset.

PAW (Blöchl, Phys. Rev. B 50, 17953) is the same on the grid, and adds energies within each sphere.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from edft_jax.files.upf import Projector
from edft_jax.files.upf_augmentation import multipoles
from edft_jax.systems.crystal.basis.harmonics import by_column, gaunt
from edft_jax.systems.crystal.pseudopotentials.interface import Augmentation, OnSiteAtom, Projectors
from edft_jax.systems.crystal.pseudopotentials.numerical import Numerical
from edft_jax.systems.crystal.pseudopotentials.radial import Mesh, intervals_for, spline

# In electrons per bohr³. Where the two core densities differ by less, their energies cancel.
SAME_CORE = 1e-10
# The sphere's mesh keeps this many points more, so that differences at its edge are centred.
EXTRA_POINTS = 3


@dataclass(frozen=True, eq=False)
class Ultrasoft(Numerical):
    def __post_init__(self) -> None:
        if not self._has_orbitals:
            raise ValueError("it is ultrasoft or PAW, but has no occupied orbitals to start from")

    @property
    def is_augmented(self) -> bool:
        return True

    def projectors(self, cutoff: float) -> Projectors:
        return Projectors([], np.zeros(0), spline(self._mesh, [], [], 0))

    def augmentation(self, cutoff: float, density_cutoff: float) -> Augmentation:
        return _augmentation(self, intervals_for(cutoff), intervals_for(density_cutoff))

    def overlap(self) -> tuple[list[Projector], np.ndarray]:
        return self.data.projectors, self._mean_over_j(self._Q[0] @ self._mesh.weights)

    def on_site(self) -> OnSiteAtom | None:
        return None if self.data.partial_waves is None else _on_site(self)

    def _norm(self, ell: int, j: float, u: np.ndarray) -> float:
        """⟨u|S|u⟩."""
        weights = self._mesh.weights
        parts = (self._js == j) * np.array(
            [weights @ (p.values * u) * (p.momentum == ell) for p in self.data.projectors]
        )
        return float(weights @ u**2 + parts @ (self._Q[0] @ weights) @ parts)

    @property
    def _Q(self) -> np.ndarray:
        assert self.data.Q is not None
        return self.data.Q

    @property
    def _momenta(self) -> list[int]:
        return [projector.momentum for projector in self.data.projectors]

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations_with_replacement(range(len(self._momenta)), 2))

    @functools.cached_property
    def _couplings(self) -> np.ndarray:
        """`(column, column, pair, LM)`: two columns' product, by radial pair and harmonic."""
        radial, harmonic = by_column(self._momenta)
        ends = np.sort(np.stack(np.meshgrid(radial, radial), -1))
        is_pair = (ends[:, :, None] == self._pairs).all(-1)
        return (
            is_pair[..., None] * gaunt(max(self._momenta))[np.ix_(harmonic, harmonic)][:, :, None]
        )


@functools.lru_cache(maxsize=32)
def _augmentation(potential: Ultrasoft, intervals: int, density_intervals: int) -> Augmentation:
    data, mesh, momenta, Q = potential.data, potential._mesh, potential._momenta, potential._Q
    radial, harmonic = by_column(momenta)

    def between_columns(matrix: np.ndarray) -> np.ndarray:
        return matrix[np.ix_(radial, radial)] * np.equal.outer(harmonic, harmonic)

    charges = sorted(
        (L, pair, i, j)
        for pair, (i, j) in enumerate(potential._pairs)
        for L in multipoles(momenta[i], momenta[j])
    )
    charge_momenta, pairs = [charge[0] for charge in charges], np.array(charges)[:, 1]
    functions = [Q[L, i, j] / np.where(mesh.r > 0, mesh.r, np.inf) for L, _, i, j in charges]
    charge, LM = by_column(charge_momenta)
    held = np.zeros(len(momenta)) if data.partial_waves is None else data.partial_waves.occupations
    return Augmentation(
        momenta=momenta,
        radials=spline(
            mesh, momenta, [projector.values for projector in data.projectors], intervals
        ),
        D=between_columns(data.D),
        # Not the file's own integrals, whose rounding would leave the cell charged.
        q=between_columns(Q[0] @ mesh.weights),
        free=(held.clip(0) / (2 * np.array(momenta) + 1))[radial],
        charge_momenta=charge_momenta,
        charge_radials=spline(mesh, charge_momenta, functions, density_intervals),
        couplings=potential._couplings[:, :, pairs[charge], LM],
        js=data.projector_js,
    )


@functools.lru_cache(maxsize=32)
def _on_site(potential: Ultrasoft) -> OnSiteAtom:
    data, waves = potential.data, potential.data.partial_waves
    assert waves is not None
    cores = np.stack([waves.core, 0 * waves.core if data.core is None else data.core])
    differing = np.flatnonzero(abs(cores[0] - cores[1]) > SAME_CORE).max(initial=0)
    kept = slice(int(data.r[0] == 0), max(waves.end, differing) + EXTRA_POINTS)
    first, second = np.transpose(potential._pairs)
    Q = potential._Q[: waves.highest + 1, first, second]
    inside = np.arange(len(data.r)) < waves.end
    products = [phi[first] * phi[second] * inside for phi in (waves.all_electron, waves.pseudo)]
    small = None if waves.small is None else waves.small[first] * waves.small[second] * inside
    products[0] += 0 if small is None else small
    pairs = np.stack([products[0] + 0 * Q, products[1] + Q])[..., kept]
    mesh = Mesh(data.r[kept], potential._mesh.weights[kept])
    repulsion = [_repulsion(mesh, data.dr[kept], side) for side in pairs]
    couplings = potential._couplings[..., : len(Q) ** 2]
    return OnSiteAtom(
        mesh,
        couplings,
        pairs / mesh.r**2,
        cores[:, kept],
        repulsion[0] - repulsion[1],
        None if small is None else small[:, kept] / mesh.r**2,
    )


def _repulsion(mesh: Mesh, dr: np.ndarray, charges: np.ndarray) -> np.ndarray:
    """Return 4π/(2L + 1) ∬ a(r) b(r′) r<ᴸ / r>ᴸ⁺¹, for r² n(r) shaped `(L, functions, r)`."""
    from scipy.interpolate import CubicSpline

    index, L = np.arange(len(dr)), np.arange(len(charges))[:, None, None]
    within = CubicSpline(index, charges * mesh.r**L * dr, -1).antiderivative()(index)
    half = (charges * mesh.weights / mesh.r ** (L + 1)) @ within.swapaxes(1, 2)
    return 4 * np.pi / (2 * L + 1) * (half + half.swapaxes(1, 2))
