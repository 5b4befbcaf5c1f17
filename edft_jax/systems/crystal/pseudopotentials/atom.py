"""Solve a spherical pseudo-atom, for the orbitals that a pseudopotential does not bring."""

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
    accuracy = FINE if cutoff is None else ROUGH
    box = _Box(accuracy, ion_at, cutoff)
    bare = {ell: box.bare(ell) for ell in np.flatnonzero(shells).tolist()}
    charge = box.r**2 * np.exp(-2 * box.r)  # Electrons in each spherical layer.
    charge *= sum(shells) / charge.sum()
    for _ in range(accuracy.iterations):
        screening, orbitals = box.screening(charge), []
        for ell, matrix in bare.items():
            states, room = box.sines @ np.linalg.eigh(matrix + screening)[1], 4 * ell + 2
            for u, left in zip(states.T, np.arange(shells[ell], 0, -room), strict=False):
                orbitals.append(Orbital(ell, min(left, room), u / math.sqrt(box.step)))
        charge += accuracy.mixing * (
            sum(held * box.step * u**2 for _, held, u in orbitals) - charge
        )
    return Atom(Mesh(box.r, np.full(len(box.r), box.step)), charge / box.step, orbitals)


def bound_orbital(ell: int, atom: Atom, ion_at: Callable[[np.ndarray], Ion]) -> Orbital | None:
    """Return the lowest orbital of an empty channel, on the atom's mesh, if the atom binds one."""
    box = _Box(ROUGH, ion_at, None)
    charge = box.step * np.interp(box.r, atom.mesh.r, atom.density, right=0)
    levels, states = np.linalg.eigh(box.bare(ell) + box.screening(charge))
    u = box.sines @ states[:, 0] / math.sqrt(box.step)
    return Orbital(ell, 0, np.interp(atom.mesh.r, box.r, u, right=0)) if levels[0] < 0 else None


class _Box:
    """An ion within a spherical wall. Matrices are between the sines that vanish there."""

    def __init__(
        self, accuracy: Accuracy, ion_at: Callable[[np.ndarray], Ion], cutoff: float | None
    ) -> None:
        wall, points = accuracy.wall, accuracy.points
        self.step, count = wall / points, points // POINTS_PER_SINE
        if cutoff is not None:
            count = np.clip(int(math.sqrt(2 * cutoff) * wall / math.pi), FEWEST_SINES, count)
        self.r = (np.arange(points) + 0.5) * self.step
        self.q, self.ion = np.arange(1, count + 1) * math.pi / wall, ion_at(self.r)
        self.sines = np.sin(np.outer(self.r, self.q)) * math.sqrt(2 / points)

    def bare(self, ell: int) -> np.ndarray:
        potential = self.ion.local + ell * (ell + 1) / (2 * self.r**2)
        matrix = np.diag(self.q**2 / 2) + self.sines.T * potential @ self.sines
        if ell in self.ion.channels:
            p, h = self.ion.channels[ell]
            matrix += self.step * (p @ self.sines).T @ h @ (p @ self.sines)
        return matrix

    def screening(self, charge: np.ndarray) -> np.ndarray:
        r = self.r
        hartree = np.cumsum(charge) / r + np.cumsum((charge / r)[::-1])[::-1] - charge / r
        density = charge / (4 * math.pi * r**2 * self.step) + self.ion.core
        return self.sines.T * (hartree - X_ALPHA * np.cbrt(3 / math.pi * density)) @ self.sines


def valence_shells(number: int, charge: float) -> tuple[float, ...]:
    """Return the electrons of each angular momentum that are left outside an element's core."""
    held, shells = _configuration(number), [0.0] * 4
    for n, ell in sorted(held, reverse=True):
        shells[ell] += min(held[n, ell], max(charge - sum(shells), 0))
    return tuple(shells)


def outer_shell(number: int, momentum: int) -> int:
    """Return n of an element's last occupied shell with this angular momentum, or of its first."""
    held = _configuration(number)
    return max((n for n, ell in held if ell == momentum and held[n, ell]), default=momentum + 1)


def _configuration(number: int) -> dict[tuple[int, int], int]:
    held, left = {}, number
    for n, ell in FILLING:
        held[n, ell] = min(left, 4 * ell + 2)
        left -= held[n, ell]
    return held
