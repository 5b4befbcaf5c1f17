"""How many bands a crystal needs."""

import math

import numpy as np

from edft_jax.problem.footprint import HUGE
from edft_jax.problem.occupations.smearing import TAILS
from edft_jax.support.pytree import known_value
from edft_jax.systems.crystal.model.lattice import reciprocal, reduction
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.pseudopotentials.interface import F_SHELL

# Empty bands besides the thermal ones: at least this share of the full ones, and this many more.
SPARE_SHARE, SPARE_BANDS = 0.1, 3
# Plane waves come in rows along a cell's longest axis, so a k-point of a slab can hold many more
# electrons than the mean: up to about this share of the row through the Fermi sphere's centre.
ROW_SHARE = 0.4


def band_count(model: Model, asked: int | None, cell: np.ndarray | None = None) -> int:
    """Return the count that was asked for, or the default for this cell or the model's own."""
    electrons, components = model.electrons, model.spin.components
    if asked is None:
        return components * _default_bands(model, model.structure.cell if cell is None else cell)
    if asked < (fewest := electrons.fewest_bands(components)) and electrons.is_known:
        raise ValueError(
            f"bands={asked} is too few for {electrons.total:g} electrons"
            f"{f' with the moment {electrons.moment:g}' if electrons.moment else ''}"
            f"{' above zero temperature' * (known_value(electrons.temperature) != 0)}; "
            f"pass at least {fewest}, or leave bands out"
        )
    return asked


def holes(model: Model) -> float:
    """Count the empty bands of open d and f shells. They are narrow, so all lie near μ."""
    atoms = [model.potentials[kind] for kind in model.structure.species]
    partly = [(ell, held) for atom in atoms for ell, held in enumerate(atom.shells) if ell >= 2]
    # An empty d shell makes wide bands, most of which lie well above μ.
    empty = [shell.momentum for atom in atoms for shell in atom.empty_shells]
    return 7 * empty.count(F_SHELL) + sum(-held % (4 * ell + 2) / 2 for ell, held in partly)


def _default_bands(model: Model, cell: np.ndarray) -> int:
    """Cover the majority spin, open d and f shells, and the smearing's tail for free electrons."""
    electrons, temperature = model.electrons, known_value(model.electrons.temperature)
    if not electrons.is_known:
        raise ValueError("the default band count needs the charge and the moment; pass bands")
    if temperature is None:
        raise ValueError("the default band count needs the temperature's value; pass bands")
    filled, tail = electrons.total / 2, TAILS[str(electrons.smearing)] * temperature
    fermi_energy = (6 * math.pi**2 * filled / abs(np.linalg.det(cell))) ** (2 / 3) / 2
    thermal = filled * ((1 + min(tail / fermi_energy, HUGE)) ** 1.5 - 1)
    initial = float(np.linalg.norm(model.structure.moments.sum(0)))
    moment = initial if electrons.moment is None else electrons.moment
    vectors = reciprocal(cell)
    spacing = np.linalg.norm(reduction(vectors) @ vectors, axis=1).min()
    row = 2 * math.sqrt(2 * fermi_energy) / spacing
    spare = max(holes(model), abs(moment) / 2, SPARE_SHARE * filled, ROW_SHARE * row - SPARE_BANDS)
    return math.ceil(filled + spare + thermal) + SPARE_BANDS
