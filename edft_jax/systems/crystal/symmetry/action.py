"""How a space group acts on vectors at the atoms: a few perturbations give all the rest."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from edft_jax.systems.crystal.symmetry.group import Symmetry, atoms_at

# Three orthonormal directions, far from the axes and their planes, and a tensor with no symmetry.
GENERAL = np.array([[2, 2, 1], [-2, 1, 2], [1, -2, 2]]) / 3
LOPSIDED = np.array([[1, 0.3, 0.7], [0.3, 2.1, 0.2], [0.7, 0.2, 4.3]])
# Setting a solve up costs about this share of solving it with no symmetry.
SET_UP = 0.1
# The images of the chosen directions must have this mean square along every axis.
LEAST_REACH = 0.03
DECIMALS = 3


@dataclass(frozen=True, eq=False)
class Action:
    """Operation g takes a vector v at atom a to v @ rotations[g] at atom images[g, a]."""

    rotations: np.ndarray
    images: np.ndarray

    @classmethod
    def of(cls, group: Symmetry | None, scaled: np.ndarray) -> Self:
        """List all of a group's operations, for atoms at these scaled positions."""
        if group is None:
            return cls(np.eye(3)[None], np.arange(len(scaled))[None])
        steps = scaled[group.translates[0] > 0] - scaled[0]
        return cls(group.rotations, group.images).with_translations(scaled, steps)

    def with_translations(self, scaled: np.ndarray, steps: np.ndarray) -> Self:
        """Follow each operation by each of these steps."""
        shifts = np.array([atoms_at(scaled, scaled + step) for step in steps])
        images = shifts[:, self.images].reshape(-1, len(scaled))
        rotations = np.tile(self.rotations, (len(shifts), 1, 1))
        keys = np.column_stack([images, rotations.reshape(-1, 9).round(DECIMALS)])
        distinct = np.unique(keys + 0.0, axis=0, return_index=True)[1]
        return type(self)(rotations[distinct], images[distinct])

    def displacements(self, saves_work: bool) -> np.ndarray:
        """Return unit moves of one atom each, `(moves, atoms, 3)`, whose images span all moves."""
        atoms, found = np.eye(self.images.shape[1]), []
        for atom in np.unique(self.images.min(0)):
            site = self.rotations[self.images[:, atom] == atom]
            found += [np.outer(atoms[atom], own) for own in directions(site, saves_work)]
        return np.array(found)

    def force_constants(self, displacements: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the Hessian, `(atoms, atoms, 3, 3)`, from its products with those moves."""
        moved, sources = abs(displacements).sum(-1).argmax(1), np.argsort(self.images)
        rows = []
        for atom in range(self.images.shape[1]):
            g, move = np.nonzero(self.images[:, moved] == atom)
            causes = (displacements[move, moved[move], None] @ self.rotations[g])[:, 0]
            effects = products[move[:, None], sources[g]] @ self.rotations[g]
            rows.append(np.tensordot(np.linalg.pinv(causes), effects, 1).swapaxes(0, 1))
        return np.array(rows)

    def by_field(
        self, fields: np.ndarray, of_cell: np.ndarray, at_atoms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Complete two responses to uniform fields: a vector `(3, 3)`, and `(atoms, 3, 3)`."""
        inverse = np.linalg.pinv((fields[:, None, None] @ self.rotations).reshape(-1, 3))
        turned = at_atoms[:, np.argsort(self.images)] @ self.rotations
        return (
            inverse @ (of_cell[:, None, None] @ self.rotations).reshape(-1, 3),
            np.tensordot(inverse, np.concatenate(turned), 1).swapaxes(0, 1),
        )


def directions(rotations: np.ndarray, saves_work: bool) -> np.ndarray:
    """Return the cheapest directions whose images span space.

    If symmetry `saves_work`, a solve is cheaper by the number of rotations that keep its direction.
    """
    rotations = rotations[np.unique(rotations.round(DECIMALS) + 0.0, axis=0, return_index=True)[1]]
    squares, axes = np.linalg.eigh(rotations + rotations.mT)
    onto_kept = axes * (squares > 2 - 10.0**-DECIMALS)[:, None] @ axes.mT
    principal = np.linalg.eigh(np.mean(rotations.mT @ LOPSIDED @ rotations, 0))[1]
    candidates = {}
    for own in (GENERAL @ principal.T @ onto_kept).reshape(-1, 3):
        if (length := np.linalg.norm(own)) > LEAST_REACH:
            star = own / length @ rotations
            order = np.sum(abs(star - own / length).max(1) < 10.0**-DECIMALS) if saves_work else 1
            spread = star.T @ star / len(star)
            candidates[order, *spread.round(DECIMALS).flat] = own / length, 1 / order, spread

    def rank(choice: tuple) -> tuple[bool, float, float]:
        _, costs, spreads = zip(*choice, strict=True)
        reach = np.linalg.eigvalsh(sum(spreads))[0]
        return reach < LEAST_REACH, round(sum(costs) + SET_UP * len(costs), DECIMALS), -reach

    choices = (own for n in (1, 2, 3) for own in itertools.combinations(candidates.values(), n))
    return np.array([own[0] for own in min(choices, key=rank)])
