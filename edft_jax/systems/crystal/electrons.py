"""How many electrons a cell has, given its charge, and how many of each spin."""

from typing import Any, NamedTuple

import jax
import numpy as np

from edft_jax.files.text import FILE_PRECISION
from edft_jax.support import checks
from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import is_traced

# The last digit of partial charges that are typed to two or three decimals.
TYPED_UNITS = 1e-2, 1e-3


class Counts(NamedTuple):
    """The electrons for a `Problem`, and plain numbers for its sizes and its start."""

    electrons: Any  # One count, or with a fixed moment one for each spin.
    total: float
    moment: float | None
    is_known: bool  # Under `jit` the two numbers may be those of a neutral cell with no moment.

    @property
    def majority(self) -> float:
        """The electrons of the fuller spin, at the least."""
        return (self.total + abs(self.moment or 0)) / 2


def count_electrons(valence: float, charge: Any, magnetization: Any) -> Counts:
    """Take the charge away from the atoms' valence, and split the rest by the moment."""
    charge = checks.scalar("charge", charge)
    electrons, known_charge, moment = valence - charge, known_value(charge), None
    total, is_known = valence - (known_charge or 0), known_charge is not None
    if total <= 0:
        raise ValueError(
            f"charge={known_charge:g} leaves none of the {valence:g} valence electrons"
        )
    if magnetization is not None:
        fixed = checks.scalar("magnetization", magnetization)
        electrons = numpy_for(electrons, fixed).stack([electrons + fixed, electrons - fixed]) / 2
        is_known &= known_value(fixed) is not None
        moment = known_value(fixed) or 0.0
        if is_known and abs(moment) > total:
            raise ValueError(f"magnetization={moment:g} is more than the {total:g} electrons have")
    return Counts(electrons, total, moment, is_known)


def polarised(mean: np.ndarray, atom: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return each spin's occupation of atomic orbitals, from their mean and each orbital's atom.

    An atom's open shells share as much of its moment as they can hold.
    """
    mean = mean.clip(0, 1)
    room = np.minimum(mean, 1 - mean)
    most = 2 * np.bincount(atom, room, len(moments))
    share = moments.clip(-most, most) / np.where(most > 0, most, 1)
    return mean + np.outer([1, -1], share[atom] * room)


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


def known_value(number: Any) -> float | None:
    """Return a number's value, which `grad` shows but `jit` and `vmap` do not."""
    if is_traced(number) and is_traced(number := jax.lax.stop_gradient(number)):
        return None
    return float(np.asarray(number))
