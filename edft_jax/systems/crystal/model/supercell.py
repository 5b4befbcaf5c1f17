"""The same crystal in a larger cell, `matrix` @ its own. The atoms come one cell after another."""

from dataclasses import replace

import numpy as np

from edft_jax.support import pytree
from edft_jax.systems.crystal.model.bonds import Bonds
from edft_jax.systems.crystal.model.lattice import TIE_BREAK, lattice_points
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.symmetry.group import atoms_at


def cells_within(matrix: np.ndarray) -> np.ndarray:
    """Return the lattice points in the supercell, beginning with its origin."""
    points = lattice_points(abs(matrix).sum(0))
    points = points[~np.floor(points @ np.linalg.inv(matrix) + TIE_BREAK).any(1)]
    return points[np.argsort(points.any(1), kind="stable")]


def repeated(model: Model, matrix: np.ndarray) -> Model:
    """The matrix must leave alone any axis along which the crystal is not periodic."""
    if model.exact_exchange is not None or model.held is not None:
        what = "a hybrid functional" if model.held is None else "constrained_moments"
        raise ValueError(f"a supercell is not offered with {what}; pass supercell=(1, 1, 1)")
    own, cells = model.structure, cells_within(matrix)
    count, electrons, reservoir = len(cells), model.electrons, model.reservoir
    structure = replace(
        own,
        cell=matrix @ own.cell,
        positions=np.concatenate((cells @ own.cell)[:, None] + own.positions),
        species=np.tile(own.species, count),
        moments=np.concatenate([own.moments] * count),
        boundaries=replace(own.boundaries, forces=own.boundaries.forces * count),
        bonds=own.bonds and _repeated_bonds(own.bonds, len(own.species), matrix, cells),
        held_vectors=tuple(np.tile(vectors, (count, 1)) for vectors in own.held_vectors),
    )
    electrons = replace(
        electrons,
        counts=count * electrons.counts,
        total=count * electrons.total,
        moment=electrons.moment and count * electrons.moment,
    )
    reservoir = reservoir and pytree.replace(
        reservoir, neutral=count * reservoir.neutral, capacitance=count * reservoir.capacitance
    )
    return replace(
        model, structure=structure, electrons=electrons, reservoir=reservoir, masses=None
    )


def _repeated_bonds(bonds: Bonds, atoms: int, matrix: np.ndarray, cells: np.ndarray) -> Bonds:
    inverse, rows = np.linalg.inv(matrix), []
    for home, cell in enumerate(cells):
        ends = (cell + bonds.pairs[:, 2:]) @ inverse
        other = atoms_at(cells @ inverse, ends)
        first, second = home * atoms + bonds.pairs[:, 0], other * atoms + bonds.pairs[:, 1]
        rows.append(np.column_stack([first, second, np.rint(ends - cells[other] @ inverse)]))
    return Bonds(np.concatenate(rows).astype(int), np.tile(bonds.V, len(cells)))
