"""How many electrons a cell has, of each spin, and by what rule they fill the levels."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from edft_jax.files.text import FILE_PRECISION
from edft_jax.problem.occupations.pinned import Pinned
from edft_jax.problem.occupations.smearing import SMEARINGS
from edft_jax.support import checks
from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import is_traced, known_value
from edft_jax.systems.crystal.basis.tetrahedra import TETRAHEDRA

# In hartree: the smearing on the way to the tetrahedra's solution, which does not depend on it.
TETRAHEDRA_WIDTH = 0.01
# The last digit of partial charges that are typed to two or three decimals.
TYPED_UNITS = 1e-2, 1e-3
# Given occupations may miss the electron count and the moment by this much.
TYPED_COUNT = 1e-4


@dataclass(frozen=True)
class Electrons:
    """The first three are a `Problem`'s, and may be traced. The rest choose sizes and a start."""

    counts: Any  # One, or with a fixed moment one for each spin.
    temperature: Any
    smearing: str | Pinned
    total: float
    moment: float | None
    is_known: bool  # Under `jit` the two numbers may be those of a neutral cell with no moment.
    tetrahedra: str | None = None  # The method that corrects the smeared occupations.

    @property
    def is_pinned(self) -> bool:
        return isinstance(self.smearing, Pinned)

    def fewest_bands(self, components: int) -> int:
        """Those that hold the fuller spin; above zero temperature, with some room."""
        majority = components * (self.total + abs(self.moment or 0)) / 2
        is_warm = is_traced(self.temperature) or self.temperature > 0
        return math.floor(majority) + 1 if is_warm else math.ceil(majority)

    def pinned_to(self, f: np.ndarray, has_spinors: bool) -> "Electrons":
        """Give every k-point these occupations, `(spins, bands)`."""
        if has_spinors and len(f) > 1:
            raise ValueError("spinors have no occupations for each spin; give one row")
        total, moment = f.sum() * 2 / (len(f) + has_spinors), float(f[0].sum() - f[-1].sum())
        if abs(total - self.total) > TYPED_COUNT:
            raise ValueError(
                f"the occupations sum to {total:g}, but the charge leaves {self.total:g} electrons"
            )
        if self.moment is not None and abs(moment - self.moment) > TYPED_COUNT:
            raise ValueError(f"the occupations fix the magnetization at {moment:g}; leave it out")
        if len(f) == 1:
            return Electrons(total, self.temperature, Pinned(f), total, None, True)
        return Electrons(f.sum(1), self.temperature, Pinned(f[:, None]), total, moment, True)


def count_electrons(
    valence: float, charge: Any, magnetization: Any, temperature: Any, smearing: str
) -> Electrons:
    """Take the charge away from the atoms' valence, and split the rest by the moment."""
    counts, known_charge, moment = valence - charge, known_value(charge), None
    total, is_known = valence - (known_charge or 0), known_charge is not None
    if total <= 0:
        raise ValueError(
            f"charge={known_charge:g} leaves none of the {valence:g} valence electrons"
        )
    if magnetization is not None:
        xp = numpy_for(counts, magnetization)
        counts = xp.stack([counts + magnetization, counts - magnetization]) / 2
        is_known &= known_value(magnetization) is not None
        moment = known_value(magnetization) or 0.0
        if is_known and abs(moment) > total:
            raise ValueError(f"magnetization={moment:g} is more than the {total:g} electrons have")
    if smearing in TETRAHEDRA:
        return Electrons(counts, TETRAHEDRA_WIDTH, "gaussian", total, moment, is_known, smearing)
    if smearing in SMEARINGS and known_value(temperature) == 0:
        message = f"{smearing} smearing does nothing at temperature 0, which is also its width"
        warnings.warn(message, stacklevel=6)
    return Electrons(counts, temperature, smearing, total, moment, is_known)


def polarised(mean: np.ndarray, atom: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return each spin's occupation of atomic orbitals, from their mean and each orbital's atom.

    An atom's open shells share as much of its moment as they can hold.
    """
    mean = mean.clip(0, 1)
    room = np.minimum(mean, 1 - mean)
    most = 2 * np.bincount(atom, room, len(moments))
    share = moments.clip(-most, most) / np.where(most > 0, most, 1)
    return mean + np.outer([1, -1], share[atom] * room)


def with_directions(mean: np.ndarray, atom: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Do the same for moments that are vectors, and return the factors of `PAULI`."""
    sizes = np.linalg.norm(moments, axis=1)
    up, down = polarised(mean, atom, sizes)
    axes = moments / np.where(sizes > 0, sizes, 1)[:, None]
    return np.vstack([up + down, (up - down) * axes[atom].T]) / 2


def initial_charge(atoms: Any) -> float:
    """Add up ASE's initial charges. Partial ones miss a whole number by their rounding."""
    charges = checks.real_array("the initial charges", atoms.get_initial_charges())
    total, rounding = float(charges.sum()), FILE_PRECISION
    if charges.min() < 0 < charges.max():
        units = [
            unit for unit in TYPED_UNITS if np.allclose(charges / unit, np.rint(charges / unit))
        ]
        rounding += max(units, default=FILE_PRECISION) * np.count_nonzero(charges) ** 0.5
    return round(total) if abs(total - round(total)) < rounding else total
