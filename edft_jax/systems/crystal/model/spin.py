"""How a crystal treats spin, and what that means for its arrays and its k-points.

A spinor has two rows of X for each plane wave, up and then down. So `Basis.by_wave` can show it to
any operator that ignores spin as two ordinary orbitals.
"""

import enum
from typing import Any

import numpy as np

from edft_jax.support.shapes import Shape

# The unit matrix, and Pauli's three.
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Spin(enum.Enum):
    NONE = 1
    COLLINEAR = 2
    PAIRED = 3  # Spinors in Kramers pairs, which have no magnetization.
    NONCOLLINEAR = 4

    @property
    def has_spinors(self) -> bool:
        return self in (Spin.PAIRED, Spin.NONCOLLINEAR)

    @property
    def is_magnetic(self) -> bool:
        return self in (Spin.COLLINEAR, Spin.NONCOLLINEAR)

    @property
    def channels(self) -> int:
        """The sets of orbitals."""
        return 2 if self is Spin.COLLINEAR else 1

    @property
    def components(self) -> int:
        """Those of one orbital."""
        return 2 if self.has_spinors else 1

    @property
    def fields(self) -> int:
        """Those of a density: (n), (n↑, n↓), or (n, m_x, m_y, m_z)."""
        return 4 if self is Spin.NONCOLLINEAR else self.channels

    @property
    def axes(self) -> Shape:
        """The axes of X and f that come before the k-points."""
        return (2,) if self is Spin.COLLINEAR else ()

    @property
    def degeneracy(self) -> float:
        """The electrons in a full orbital."""
        return 2.0 if self is Spin.NONE else 1.0

    @property
    def k_signs(self) -> tuple[int, ...]:
        """Time reversal gives −k the levels and the density of k, unless it turns moments over."""
        return (1,) if self is Spin.NONCOLLINEAR else (1, -1)

    def by_channel(self, array: Any) -> Any:
        """Give an array like X or f a first axis for the channels, even if there is just one."""
        return array.reshape(self.channels, *array.shape[len(self.axes) :])

    def shares(self, polarisation: np.ndarray) -> np.ndarray:
        """Return each field's share of some atoms' electrons, `(fields, atoms)`."""
        if self.has_spinors:
            zeta = polarisation.T / np.linalg.norm(polarisation, axis=1).clip(1)
            return np.vstack([np.ones(len(polarisation)), zeta])[: self.fields]
        zeta = polarisation.clip(-1, 1)
        return np.array([1 + zeta, 1 - zeta][: self.channels]) / self.channels


def charges(fields: Any) -> Any:
    """Return those of a density's fields that add up to its electrons."""
    return fields[:1] if len(fields) == len(PAULI) else fields


def magnetization(fields: Any) -> Any:
    """Return n↑ − n↓, or a non-collinear density's three components."""
    return fields[1:] if len(fields) == len(PAULI) else fields[0] - fields[-1]


def by_spins(N: np.ndarray) -> np.ndarray:
    """Take the four factors of `PAULI` to a block for each pair of spins, `(2, 2, ...)`."""
    return np.tensordot(PAULI, N, (0, 0))


def by_pauli(blocks: np.ndarray) -> np.ndarray:
    """Undo `by_spins`."""
    return np.tensordot(PAULI.mT, blocks) / 2


def spinor_rotation(turn: np.ndarray) -> np.ndarray:
    """Return the matrix that takes a spinor with the moment m to one with `turn` @ m.

    If `turn` is improper, the matrix acts on the spinor's conjugate, which has m_y reversed.
    """
    from scipy.spatial.transform import Rotation  # Slow to import.

    proper = turn * [1, np.sign(np.linalg.det(turn)), 1]
    *axis, cosine = Rotation.from_matrix(proper).as_quat()
    return cosine * PAULI[0] - 1j * np.tensordot(axis, PAULI[1:], 1)
