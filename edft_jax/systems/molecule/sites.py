"""A molecule's atoms as its start sees them: in an order and a frame that the geometry alone sets.

So the answer depends neither on the order in which atoms are listed nor on how they are turned.
A Hamiltonian that is given as matrices has no atoms, and each basis function is a site.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edft_jax.support.extras import require

# In bohr: lengths that agree to this many decimals count as equal.
DECIMALS = 4
# An atom is all but free at this many times the covalent length from every other.
BROKEN_BOND = 1.3
# In bohr: an atom this far off the line of the others can set an axis.
OFF_LINE = 0.1
# Relative to the strongest coupling: enough to split equal modes, and no others.
RAMP = 1e-3


@dataclass(frozen=True)
class Sites:
    """All in the canonical order."""

    functions: list[np.ndarray]  # The indices of each site's basis functions.
    coupling: np.ndarray  # Positive between neighbours.
    is_free: np.ndarray
    frame: np.ndarray  # Each column is a function in the canonical order and frame.

    def by_function(self, values: np.ndarray) -> np.ndarray:
        """Give each basis function its site's value."""
        spread = np.zeros(len(self.frame))
        for functions, value in zip(self.functions, values, strict=True):
            spread[functions] = value
        return spread

    def alternating(self) -> np.ndarray:
        """Return signs that oppose neighbours: those of the coupling's lowest mode."""
        # The ramp splits equal modes, which rounding would otherwise choose between.
        ramp = np.diag(np.linspace(0, RAMP, len(self.coupling))) * self.coupling.max()
        mode = np.linalg.eigh(self.coupling + ramp).eigenvectors[:, 0]
        return np.where((mode > 0) == (mode[0] > 0), 1, -1)


def has_atoms(mol: Any, size: int) -> bool:
    """Tell whether matrices of this size are over the molecule's own basis."""
    return mol.natm > 0 and mol.nao_nr() == size


def find_sites(mol: Any, core: np.ndarray) -> Sites:
    """`core` is the one-electron Hamiltonian."""
    size = core.shape[-1]
    if not has_atoms(mol, size):
        hopping = abs(core).reshape(-1, size, size).mean(0) * (1 - np.eye(size))
        return Sites(list(np.arange(size)[:, None]), hopping, np.zeros(size, bool), np.eye(size))
    positions, slices = mol.atom_coords(), mol.aoslice_by_atom()[:, 2:]
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    numbers = np.array([require("pyscf.gto").charge(symbol) for symbol in mol.elements])
    kinds = np.stack([-numbers, np.diff(slices)[:, 0], (distances @ numbers).round(DECIMALS)], 1)
    axes, origin = _body_frame(kinds, positions, distances)
    order = _sorted(np.column_stack([kinds, ((positions - origin) @ axes.T).round(DECIMALS)]))

    radii = require("pyscf.data.radii").COVALENT[numbers]
    others = ~np.eye(mol.natm, dtype=bool)
    stretch = (distances / (radii[:, None] + radii)).min(
        1, where=others & (numbers > 0), initial=np.inf
    )
    functions = [np.arange(*slices[atom]) for atom in order]
    # PySCF cannot turn Cartesian functions.
    turn = np.eye(size) if mol.cart else mol.ao_rotation_matrix(axes)
    return Sites(
        functions,
        (np.exp(-distances) * others)[np.ix_(order, order)],
        (stretch > BROKEN_BOND)[order] & (mol.natm > 1),
        turn[:, np.concatenate(functions)],
    )


def _body_frame(
    kinds: np.ndarray, positions: np.ndarray, distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return axes, as rows, and an origin: the first three atoms that are not in line set them."""
    keys, axes = kinds, np.zeros((0, 3))
    atom = origin = _sorted(keys)[0]
    for _ in range(2):
        keys = np.column_stack([keys, distances[atom].round(DECIMALS)])
        # Where the atoms run out, a Cartesian axis is as good as any.
        vectors = np.concatenate([positions - positions[origin], np.eye(3)[::-1]])
        vectors -= vectors @ axes.T @ axes
        lengths = np.linalg.norm(vectors, axis=1)
        chosen = next(i for i in [*_sorted(keys), -3, -2, -1] if lengths[i] > OFF_LINE)
        atom, axes = max(chosen, 0), np.vstack([axes, vectors[chosen] / lengths[chosen]])
    z, y = axes
    return np.array([np.cross(y, z), y, z]), positions[origin]


def _sorted(keys: np.ndarray) -> np.ndarray:
    return np.lexsort(keys.T[::-1])
