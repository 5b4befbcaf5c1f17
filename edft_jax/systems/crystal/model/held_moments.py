"""What `constrained_moments` asks of the atoms' moments, and of the cell's."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import is_traced, known_value, pytree
from edft_jax.support.rounding import TINY
from edft_jax.systems.crystal.model.structure import Structure

Z_AXIS = np.array([0.0, 0.0, 1.0])
# The keys that need non-collinear spin, whatever their values.
ANGULAR = "directions", "polar_angles", "total_polar_angle"
# In radians: this near to its summit, the penalty is flat.
FLAT = 1e-3


@pytree
class HeldMoments:
    """Each target is None unless it is asked for. A moment has one component, or three."""

    strength: Any
    moments: Any = None  # (atoms, components), and 1 for each atom that is held.
    directions: Any = None  # (atoms, 3): zero for an atom that is free.
    polar_angles: Any = None  # In degrees, for each atom; and 1 for each that is held.
    total: Any = None
    total_polar_angle: Any = None

    def penalty(self, m: Array, total: Array) -> Array:
        deviations = []
        if self.moments is not None:
            deviations.append((m - self.moments[0]) * self.moments[1][:, None])
        if self.directions is not None:  # The part of m across its axis.
            deviations.append(jnp.cross(m, _unit(self.directions)))
        if self.polar_angles is not None:
            angles, is_held = self.polar_angles
            deviations.append((_unit(m)[:, 2] - jnp.cos(jnp.radians(angles))) * is_held)
        if self.total is not None:
            deviations.append(total - self.total)
        if self.total_polar_angle is not None:
            angle = jnp.arctan2(jnp.sqrt(jnp.sum(total[:2] ** 2) + TINY), total[2])
            deviations.append(angle - jnp.radians(self.total_polar_angle))
        return self.strength * sum(jnp.sum(own**2) for own in deviations)

    def vectors(self, atoms: int) -> list[np.ndarray]:
        """List the vectors on each atom that a symmetry must keep."""
        found = [self.moments and self.moments[0], self.directions, self.total]
        if self.polar_angles is not None or self.total_polar_angle is not None:
            found.append(Z_AXIS)
        if is_traced(found):  # A derivative may turn them any way, and no operation keeps these.
            return list(np.arange(1.0, atoms + 1)[:, None] * np.eye(3)[:, None])
        return [np.broadcast_to(own, (atoms, 3)) for own in jax.tree.leaves(found)]


def needs_spinors(given: Mapping[str, Any]) -> bool:
    targets = given.get("total", 0), *given.get("moments", {}).values()
    return any(name in given for name in ANGULAR) or any(map(np.ndim, targets))


def make_held_moments(structure: Structure, given: Mapping[str, Any]) -> HeldMoments:
    """Take the checked keyword, whose settings are by species. With spinors a number is along z."""
    axis, count = Z_AXIS if structure.has_spinors else np.ones(1), len(structure.species)

    def as_moment(value: Any) -> Any:
        return value if np.ndim(value) else value * axis

    def by_atom(values: Mapping[str, Any], absent: Any) -> tuple[Any, np.ndarray]:
        names = [structure.names[kind] for kind in structure.species]
        rows = [values.get(name, absent) for name in names]
        return numpy_for(*rows).array(rows, np.float64), np.isin(names, list(values)) * 1.0

    found = dict(given)
    if "moments" in given:
        moments = {name: as_moment(own) for name, own in given["moments"].items()}
        found["moments"] = by_atom(moments, 0 * axis)
    if "polar_angles" in given:
        found["polar_angles"] = by_atom(given["polar_angles"], 0.0)
    if "total" in given:
        found["total"] = as_moment(given["total"])
    if isinstance(directions := given.get("directions"), str):
        found["directions"] = structure.moments
    elif directions is not None and directions.shape != (count, 3):
        raise ValueError(f"the directions have shape {directions.shape}; pass ({count}, 3)")
    if directions is not None and not structure.moments.any():
        raise ValueError("holding the moments' directions needs initial moments")
    if (known_value(given["strength"]) or 0) < 0:
        raise ValueError("the strength that holds the moments must not be negative")
    if structure.has_spinors and not is_traced(found):
        _require_a_torque(structure.moments, found)
    return HeldMoments(**found)


def _require_a_torque(m: np.ndarray, held: Mapping[str, Any]) -> None:
    """Refuse a start on a summit of the penalty, from which no moment would turn."""

    def sits_on_a_pole(vectors: np.ndarray, angles: Any) -> np.ndarray:
        cosines = _unit(vectors)[..., 2]
        return (abs(cosines) > 1 - FLAT**2) & (abs(cosines - np.cos(np.radians(angles))) > FLAT)

    is_stuck = []
    if (axes := held.get("directions")) is not None:
        is_stuck.append(m.any(1) & axes.any(1) & (abs(np.sum(_unit(m) * _unit(axes), 1)) < FLAT))
    if "polar_angles" in held:
        is_stuck.append(sits_on_a_pole(m, held["polar_angles"][0]) * held["polar_angles"][1])
    if "total_polar_angle" in held:
        is_stuck.append(sits_on_a_pole(m.sum(0), held["total_polar_angle"]))
    if any(map(np.any, is_stuck)):
        raise ValueError(
            "a held moment starts where no torque would turn it: across its direction, or along z "
            "with another polar angle. Give initial moments that are vectors near their targets"
        )


def _unit(vectors: Any) -> Any:
    return vectors / ((vectors**2).sum(-1, keepdims=True) + TINY) ** 0.5
