"""What an operation of the space group does to spin: a moment m at r becomes m O at its image.

O is improper if the operation includes time reversal, which also reverses k. Spin-orbit coupling
ties O to the rotation in space, which gives the magnetic space group. Without it any O will do that
maps the moments onto each other, which gives the larger spin space group.
"""

import numpy as np

from edft_jax.systems.crystal.model.structure import Structure

# Moments are mapped onto each other if they agree to this share of the largest.
ALIKE = 1e-5


def spin_rotations(structure: Structure, W: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Return each operation's O, given where it takes the atoms; NaN if there is none."""
    R = np.linalg.inv(structure.cell) @ W.mT @ structure.cell
    axial, vectors = R * np.linalg.det(R).round()[:, None, None], structure.spin_vectors
    if not vectors.any():
        return axial
    before, after = vectors.reshape(-1, 3), vectors[images].reshape(len(W), -1, 3)
    if structure.spin_orbit:
        turns = axial * np.sign(np.sum(before @ axial * after, (1, 2)) + ALIKE**2)[:, None, None]
    else:  # Directions in which no moment points are left alone, so that the turns form a group.
        inverse = np.linalg.pinv(before, ALIKE)
        turns = inverse @ after + np.eye(3) - inverse @ before
    fits = abs(before @ turns - after).max((1, 2)) < ALIKE * abs(before).max()
    fits &= abs(turns @ turns.mT - np.eye(3)).max((1, 2)) < ALIKE
    return np.where(fits[:, None, None], turns, np.nan)


def spin_mirror(structure: Structure) -> np.ndarray | None:
    """Return the reflection in a plane that holds all the moments, if that alone is a symmetry."""
    vectors = structure.spin_vectors.reshape(-1, 3)
    if structure.spin_orbit or not vectors.any():
        return None
    squares, axes = np.linalg.eigh(vectors.T @ vectors)
    is_flat = squares[0] < ALIKE**2 * squares[-1]
    return np.eye(3) - 2 * np.outer(axes[:, 0], axes[:, 0]) if is_flat else None


def time_signs(turns: np.ndarray) -> np.ndarray:
    """Return −1 for each O that includes time reversal, and 1 for the others."""
    return np.linalg.det(turns).round()
