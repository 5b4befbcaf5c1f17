"""A rough spherical GTH atom, whose density and orbitals start a crystal."""

import functools
import math

import numpy as np

from edft_jax.files.gth import GTHParameters
from edft_jax.systems.crystal.pseudopotentials.interface import Atom

# A wall at this radius, in bohr, stands in for the neighbours.
WALL = 8.0
# The radial grid, and linear mixing of the density. A start needs no more than about 1%.
POINTS, ITERATIONS, MIXING = 240, 25, 0.35
# Exchange is scaled by this, to stand in for correlation.
X_ALPHA = 1.15
# Enough for two shells of one angular momentum, however low the cutoff.
FEWEST_SINES = 8
# Transforms are tabulated at these wave numbers, and are negligible beyond.
WAVE_NUMBERS = np.linspace(0.001**0.5, 30**0.5, 160) ** 2


@functools.lru_cache(maxsize=128)
def solve_atom(potential: GTHParameters, cutoff: float) -> Atom:
    """Iterate Xα on u = r R(r), in the sines that the crystal's cutoff allows."""
    from scipy.special import spherical_jn  # Slow to import, and needed by crystals alone.

    step = WALL / POINTS
    r = (np.arange(POINTS) + 0.5) * step
    count = np.clip(int(math.sqrt(2 * cutoff) * WALL / math.pi), FEWEST_SINES, POINTS // 4)
    q = np.arange(1, count + 1) * math.pi / WALL
    sines = np.sin(np.outer(r, q)) * math.sqrt(2 / POINTS)
    shells = {ell: electrons for ell, electrons in enumerate(potential.shells) if electrons}
    bare = {ell: np.diag(q**2 / 2) + _ionic(potential, ell, r, sines) for ell in shells}

    charge = r**2 * np.exp(-2 * r)  # Electrons in each spherical layer.
    charge *= sum(potential.shells) / charge.sum()
    for _ in range(ITERATIONS):
        hartree = np.cumsum(charge) / r + np.cumsum((charge / r)[::-1])[::-1] - charge / r
        exchange = -X_ALPHA * np.cbrt(3 / math.pi * charge / (4 * math.pi * r**2 * step))
        screening = sines.T * (hartree + exchange) @ sines
        occupied = []
        for ell, electrons in shells.items():
            states = sines @ np.linalg.eigh(bare[ell] + screening)[1]
            room = 4 * ell + 2
            for u, left in zip(states.T, range(electrons, 0, -room), strict=False):
                occupied.append((ell, min(left, room), u))
        charge += MIXING * (sum(held * u**2 for _, held, u in occupied) - charge)

    qr = np.outer(WAVE_NUMBERS, r)
    bessel = {ell: spherical_jn(ell, qr) / WAVE_NUMBERS[:, None] ** ell for ell in {0, *shells}}
    orbitals = [bessel[ell] @ (r * u) * math.sqrt(step) for ell, _, u in occupied]
    return Atom(WAVE_NUMBERS, bessel[0] @ charge, [ell for ell, _, _ in occupied], orbitals)


def _ionic(potential: GTHParameters, ell: int, r: np.ndarray, sines: np.ndarray) -> np.ndarray:
    """Return the pseudopotential and the centrifugal term, between sines."""
    x = r / potential.radius
    local = np.exp(-(x**2) / 2) * np.polyval(potential.coefficients[::-1], x**2)
    local += (
        ell * (ell + 1) / (2 * r**2)
        - sum(potential.shells) * np.vectorize(math.erf)(x / math.sqrt(2)) / r
    )
    matrix = sines.T * local @ sines
    if ell < len(potential.channels) and (channel := potential.channels[ell]).h:
        powers = ell + 1 + 2 * np.arange(len(channel.h))[:, None]
        p = r**powers * np.exp(-((r / channel.radius) ** 2) / 2)
        p = p / np.linalg.norm(p, axis=1, keepdims=True) @ sines
        matrix += p.T @ np.array(channel.h) @ p
    return matrix
