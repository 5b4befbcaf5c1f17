"""Solve a spherical pseudo-atom, for a pseudopotential that brings no orbitals of its own."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from edft_jax.files.upf import Orbital
from edft_jax.systems.crystal.pseudopotentials.interface import Atom
from edft_jax.systems.crystal.pseudopotentials.radial import Mesh


class Accuracy(NamedTuple):
    wall: float  # In bohr.
    points: int
    iterations: int
    mixing: float


# A start needs no more than about 1%, and its wall stands in for the neighbours.
ROUGH = Accuracy(8.0, 240, 25, 0.35)
FINE = Accuracy(10.0, 400, 120, 0.2)
# Exchange is scaled by this, to stand in for correlation.
X_ALPHA = 1.15
# Enough for two shells of one angular momentum, however low the cutoff.
FEWEST_SINES = 8
POINTS_PER_SINE = 4
# (n, l) in the order in which they fill, by Madelung's rule.
FILLING = sorted(((n, ell) for n in range(1, 8) for ell in range(min(n, 4))), key=sum)


class Ion(NamedTuple):
    """A pseudopotential at some radii."""

    local: np.ndarray
    # For each l that has any: the projectors r p(r), one in each row, and their matrix.
    channels: dict[int, tuple[np.ndarray, np.ndarray]]
    core: np.ndarray | float = 0.0


def solve_atom(
    shells: Sequence[float], ion_at: Callable[[np.ndarray], Ion], cutoff: float | None
) -> Atom:
    """Iterate Xα on u = r R(r): roughly in the sines below a cutoff, or else in all that matter."""
    wall, points, iterations, mixing = FINE if cutoff is None else ROUGH
    step, count = wall / points, points // POINTS_PER_SINE
    if cutoff is not None:
        count = np.clip(int(math.sqrt(2 * cutoff) * wall / math.pi), FEWEST_SINES, count)
    r, q = (np.arange(points) + 0.5) * step, np.arange(1, count + 1) * math.pi / wall
    sines, ion = np.sin(np.outer(r, q)) * math.sqrt(2 / points), ion_at(r)
    bare = {}
    for ell in np.flatnonzero(shells).tolist():
        potential = ion.local + ell * (ell + 1) / (2 * r**2)
        bare[ell] = np.diag(q**2 / 2) + sines.T * potential @ sines
        if ell in ion.channels:
            p, h = ion.channels[ell]
            bare[ell] += step * (p @ sines).T @ h @ (p @ sines)

    charge = r**2 * np.exp(-2 * r)  # Electrons in each spherical layer.
    charge *= sum(shells) / charge.sum()
    for _ in range(iterations):
        hartree = np.cumsum(charge) / r + np.cumsum((charge / r)[::-1])[::-1] - charge / r
        density = charge / (4 * math.pi * r**2 * step) + ion.core
        screening = sines.T * (hartree - X_ALPHA * np.cbrt(3 / math.pi * density)) @ sines
        orbitals = []
        for ell, matrix in bare.items():
            states, room = sines @ np.linalg.eigh(matrix + screening)[1], 4 * ell + 2
            for u, left in zip(states.T, np.arange(shells[ell], 0, -room), strict=False):
                orbitals.append(Orbital(ell, min(left, room), u / math.sqrt(step)))
        charge += mixing * (sum(held * step * u**2 for _, held, u in orbitals) - charge)
    return Atom(Mesh(r, np.full(points, step)), charge / step, orbitals)


def valence_shells(number: int, charge: float) -> tuple[float, ...]:
    """Return the electrons of each angular momentum that are left outside an element's core."""
    held, left = {}, number
    for n, ell in FILLING:
        held[n, ell] = min(left, 4 * ell + 2)
        left -= held[n, ell]
    shells = [0.0] * 4
    for n, ell in sorted(held, reverse=True):
        shells[ell] += min(held[n, ell], max(charge - sum(shells), 0))
    return tuple(shells)
