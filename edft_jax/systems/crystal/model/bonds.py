"""Pairs of atoms between whose shells there is a Hubbard V."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

# In hartree, about 1 meV. Bonds whose V differ by less may be exchanged by a symmetry.
SAME_V = 4e-5

# Two atoms, and the cell vectors by which the second is moved.
Bond = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Bonds:
    """Each is listed from both of its ends. One from an atom to itself adds to that atom's U."""

    pairs: np.ndarray  # Rows like a `Bond`.
    V: np.ndarray

    def vectors(self, scaled: np.ndarray) -> np.ndarray:
        """Return the step from each first atom to its second, in cell vectors."""
        return scaled[self.pairs[:, 1]] + self.pairs[:, 2:] - scaled[self.pairs[:, 0]]

    def images(self, scaled: np.ndarray, W: np.ndarray, atoms: np.ndarray) -> np.ndarray:
        """Return the bond that a rotation makes of each, or −1. It takes atom a to `atoms[a]`."""
        ends = atoms[self.pairs[:, :2]]
        cells = self.vectors(scaled) @ W.T - scaled[ends[:, 1]] + scaled[ends[:, 0]]
        moved = np.column_stack([ends, np.rint(cells)]).astype(int).tolist()
        index = {tuple(pair): i for i, pair in enumerate(self.pairs.tolist())}
        found = np.array([index.get(tuple(pair), -1) for pair in moved])
        return np.where(abs(self.V[found] - self.V) < SAME_V, found, -1)


def make_bonds(rows: np.ndarray, has_shell: np.ndarray) -> Bonds:
    """Take rows of a bond and its V. If its two ends are given unlike values, take their mean."""
    values: dict[Bond, list[float]] = defaultdict(list)
    for (i, j, *cells), V in zip(rows[:, :5].astype(int).tolist(), rows[:, 5], strict=True):
        for atom in i, j:
            if atom not in range(len(has_shell)):
                raise ValueError(f"hubbard_v names atom {atom}, of {len(has_shell)} counted from 0")
            if not has_shell[atom]:
                raise ValueError(f"hubbard_v needs the shell of atom {atom}; give it a U, even 0")
        values[i, j, *cells].append(V)
        values[j, i, *(-n for n in cells)].append(V)
    return Bonds(np.array(list(values)), np.array([np.mean(own) for own in values.values()]))
