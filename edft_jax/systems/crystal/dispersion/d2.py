"""D2: E = −(s₆/2) Σ √(C₆ C₆′) / r⁶, damped within the sum of two radii.

Grimme, J. Comput. Chem. 27, 1787.
"""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.extras import require
from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.dispersion.neighbours import Neighbours, neighbours
from edft_jax.systems.crystal.model.structure import Structure

STEEPNESS = 20
# In bohr, as in pw.x.
CUTOFF = 200.0
# Grimme's C₆ in Ry bohr⁶ and radii in bohr, to pw.x's digits. Each holds up to the next element.
# fmt: off
ELEMENTS = {
    "H": (4.857, 1.892), "He": (2.775, 1.912), "Li": (55.853, 1.559), "Be": (55.853, 2.661),
    "B": (108.584, 2.806), "C": (60.710, 2.744), "N": (42.670, 2.640), "O": (24.284, 2.536),
    "F": (26.018, 2.432), "Ne": (21.855, 2.349), "Na": (198.087, 2.162), "Mg": (198.087, 2.578),
    "Al": (374.319, 3.097), "Si": (320.200, 3.243), "P": (271.980, 3.222), "S": (193.230, 3.180),
    "Cl": (175.885, 3.097), "Ar": (159.927, 3.014), "K": (374.666, 2.806), "Ca": (374.666, 2.785),
    "Sc": (374.666, 2.952), "Ga": (589.405, 3.118), "Ge": (593.221, 3.264), "As": (567.896, 3.326),
    "Se": (438.498, 3.347), "Br": (432.600, 3.305), "Kr": (416.642, 3.264), "Rb": (855.833, 3.076),
    "Sr": (855.833, 3.035), "Y": (855.833, 3.097), "In": (1294.678, 3.160),
    "Sn": (1342.899, 3.409), "Sb": (1333.532, 3.555), "Te": (1101.101, 3.575),
    "I": (1092.775, 3.575), "Xe": (1040.391, 3.555), "Cs": (10937.246, 3.405),
    "Ba": (7874.678, 3.330), "La": (6114.381, 3.251), "Ce": (4880.348, 3.313),
    "Hf": (3646.454, 3.378), "Ta": (2818.308, 3.349), "Hg": (1990.022, 3.322),
    "Tl": (1986.206, 3.752), "Pb": (2191.161, 3.673), "Bi": (2204.274, 3.586),
    "Po": (1917.830, 3.789), "At": (1983.327, 3.762), "Rn": (1964.906, 3.636),
}
# fmt: on


@pytree
class D2:
    s6: Any
    c6: Any  # Each atom's.
    radii: Any
    pairs: Neighbours

    @classmethod
    def build(cls, structure: Structure, settings: Mapping[str, Any]) -> Self:
        c6, radii = np.transpose(species_parameters(structure, settings))[:, structure.species]
        return cls(settings["s6"], c6, radii, neighbours(structure, settings.get("cutoff", CUTOFF)))

    def __call__(self, cell: Array, positions: Array) -> Array:
        def damped(r2: Array, contact: Array) -> Array:
            return jax.nn.sigmoid(STEEPNESS * (jnp.sqrt(r2) / contact - 1)) / r2**3

        sums = self.pairs.pair_sums(cell, positions, damped, self.radii[:, None] + self.radii)
        return -self.s6 / 2 * jnp.sqrt(self.c6) @ sums @ jnp.sqrt(self.c6)


def species_parameters(structure: Structure, settings: Mapping[str, Any]) -> list[list[float]]:
    """Return each species' C₆ and radius. The settings may give either, by species or element."""
    numbers, found = require("ase.data").atomic_numbers, []
    for name, element in zip(structure.names, structure.elements, strict=True):
        rows = [row for first, row in ELEMENTS.items() if numbers[first] <= numbers[element]]
        c6, radius = rows[-1] if numbers[element] <= numbers["Rn"] else (np.nan, np.nan)
        pairs = (settings.get("c6", {}), c6 / 2), (settings.get("radii", {}), radius)
        found.append([given.get(name, given.get(element, usual)) for given, usual in pairs])
        if np.isnan(found[-1]).any():
            raise ValueError(
                f"D2 has no parameters for {element}; give its c6 and radius, or use D3"
            )
    return found
