"""D3: C₆ and C₈ terms whose coefficients follow each atom's coordination, and a three-body term.

Grimme, Antony, Ehrlich and Krieg, J. Chem. Phys. 132, 154104. Becke and Johnson's damping is from
Grimme, Ehrlich and Goerigk, J. Comput. Chem. 32, 1456. `d3.npz` holds the Grimme group's reference
values, as simple-dftd3 1.7 has them; its matrices are lower triangles.
"""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.extras import require
from edft_jax.support.pytree import pytree, static
from edft_jax.systems.crystal.dispersion.neighbours import Neighbours, neighbours
from edft_jax.systems.crystal.model.structure import Structure

# In bohr, as in Grimme's program: for pairs, and for coordinations and triangles.
CUTOFF, SHORT_CUTOFF = 9000**0.5, 40.0
# How steeply a neighbour stops counting, and a reference's weight falls.
COUNTING, WEIGHTING = 16, 4
# The power of the zero damping of C₆. That of C₈ and of triangles is two more.
POWER = 14
# Triangles are damped within this times the pairs' radii.
TRIANGLE_SCALE = 4 / 3
DAMPING = "s6", "s8", "rs6", "rs8", "a1", "a2"


@pytree
class D3:
    damping: dict[str, Any]
    references: Any  # (atoms, references): true for those of the atom's element.
    coordinations: Any  # Of the references.
    c6: Any  # Between the references.
    covalent_radii: Any
    multipole_ratios: Any  # C₈ is 3 C₆ times those of both atoms.
    pair_radii: Any
    far: Neighbours
    near: Neighbours
    corners: int = static()  # Room for an atom's neighbours in triangles; 0 leaves those out.

    @classmethod
    def build(cls, structure: Structure, settings: Mapping[str, Any]) -> Self:
        data, numbers = _reference_data(), require("ase.data").atomic_numbers
        if unknown := [
            own for own in structure.elements if numbers[own] not in data["reference_elements"]
        ]:
            raise ValueError(f"D3 has no parameters for {', '.join(unknown)}")
        Z = np.array([numbers[own] for own in structure.elements])[structure.species]
        used, near = np.isin(data["reference_elements"], Z), neighbours(structure, SHORT_CUTOFF)
        return cls(
            {name: settings[name] for name in DAMPING if name in settings},
            Z[:, None] == data["reference_elements"][used],
            data["reference_coordinations"][used],
            data["c6"][np.ix_(used, used)],
            data["covalent_radii"][Z - 1],
            data["multipole_ratios"][Z - 1],
            data["pair_radii"][np.ix_(Z - 1, Z - 1)],
            neighbours(structure, settings.get("cutoff", CUTOFF)),
            near,
            near.most_above(structure) if settings["three_body"] else 0,
        )

    def __call__(self, cell: Array, positions: Array) -> Array:
        c6 = self._coefficients(cell, positions)
        ratios = 3 * jnp.outer(self.multipole_ratios, self.multipole_ratios)
        sums = self.far.pair_sums(cell, positions, self._damped, ratios, self.pair_radii)
        energy = -jnp.sum(c6 * sums) / 2
        if not self.corners:
            return energy
        by_pair = jnp.stack([jnp.sqrt(c6), (TRIANGLE_SCALE * self.pair_radii) ** ((POWER + 2) / 3)])
        return energy + self.near.triangle_sum(cell, positions, self.corners, _triangle, by_pair)

    def _coefficients(self, cell: Array, positions: Array) -> Array:
        """Return each pair's C₆."""

        def counted(r2: Array, bond: Array) -> Array:
            return jax.nn.sigmoid(COUNTING * (bond / jnp.sqrt(r2) - 1))

        bonds = self.covalent_radii[:, None] + self.covalent_radii
        own = self.near.pair_sums(cell, positions, counted, bonds).sum(1, keepdims=True)
        weights = jax.nn.softmax(
            -WEIGHTING * (own - self.coordinations) ** 2, where=self.references
        )
        return weights @ self.c6 @ weights.T

    def _damped(self, r2: Array, ratio: Array, radius: Array) -> Array:
        """Return a pair's attraction over its C₆."""
        p = self.damping
        if "a1" in p:
            floor = (p["a1"] * jnp.sqrt(ratio) + p["a2"]) ** 2
            return p["s6"] / (r2**3 + floor**3) + p["s8"] * ratio / (r2**4 + floor**4)
        sixth = r2**3 * (1 + 6 * ((p["rs6"] * radius) ** 2 / r2) ** (POWER // 2))
        eighth = r2**4 * (1 + 6 * ((p["rs8"] * radius) ** 2 / r2) ** (POWER // 2 + 1))
        return p["s6"] / sixth + p["s8"] * ratio / eighth


def _triangle(sides: tuple[Array, ...], products: Array) -> Array:
    """Return Axilrod, Teller and Muto's C₉ (1 + 3 cos α cos β cos γ) / (r r′ r″)³, damped."""
    (a, b, c), (c9, radii) = sides, products
    inverse = 1 / (a * b * c)
    angular = 1 + 3 / 8 * (a + b - c) * (a - b + c) * (b + c - a) * inverse
    damping = 1 + 6 * radii * jnp.exp((POWER + 2) / 6 * jnp.log(inverse))
    return c9 * angular * inverse * jnp.sqrt(inverse) / damping


@functools.cache
def _reference_data() -> dict[str, np.ndarray]:
    with resources.files(__package__).joinpath("d3.npz").open("rb") as file:
        data = dict(np.load(file))
    return data | {name: np.maximum(data[name], data[name].T) for name in ("c6", "pair_radii")}
