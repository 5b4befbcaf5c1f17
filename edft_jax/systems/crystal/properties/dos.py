"""The density of states on any mesh, and how far the electrons fill it."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from edft_jax.result import Result
from edft_jax.support import checks, memory
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.kpoints import UNFOLDING_BYTES, KPoints, mesh
from edft_jax.systems.crystal.properties.bands import band_levels
from edft_jax.systems.crystal.properties.reference_level import (
    has_only_full_bands,
    reference_level,
    shown_bands,
)
from edft_jax.systems.crystal.start.transfer import operations

# In hartree, about 0.2 eV: the standard deviation of each level's Gaussian.
WIDTH = 0.0075
# A Gaussian is followed this many widths, in steps of this share of one.
TAIL, STEP = 4, 0.25
# In hartree. Bands that touch, as in graphene, differ by their errors.
LEAST_GAP = 1e-4
# A spin whose count is free has a gap if its curve holds whole bands, to this much of one.
WHOLE_BAND = 0.1


class DensityOfStates(NamedTuple):
    """With one row, or one entry, for each spin. A single one counts both spins."""

    energies: np.ndarray
    states: np.ndarray  # Per hartree and cell.
    fermi_level: np.ndarray  # The solve's own, if this mesh's lies past the end of the curve.
    at_fermi_level: np.ndarray  # 0 in a gap, and NaN past the end of the curve.
    reference_level: float


def density_of_states(
    problem: Any, result: Result, kpts: Any, count: int | None, width: float
) -> DensityOfStates:
    """Broaden the levels of a Γ-centred mesh, or the solve's own, as far up as none is missing."""
    energy, width = problem.energy, checks.positive("width", width)
    points = irreducible_mesh(energy, kpts)
    levels = band_levels(energy, result, points.irreducible(), shown_bands(result, count))
    levels = energy.spin.by_channel(levels)
    electrons, solved_mu = jax.device_get((problem.electrons, result.fermi_level))
    found = broadened(levels, points.shares(), electrons, width, energy.spin.degeneracy)
    if np.isnan(found.reference_level) or has_only_full_bands(result):
        found = found._replace(reference_level=reference_level(result, levels))
    mu = np.where(np.isnan(found.fermi_level), solved_mu, found.fermi_level)
    return found._replace(fermi_level=mu)


def broadened(
    levels: np.ndarray, shares: np.ndarray, electrons: Any, width: float, degeneracy: float
) -> DensityOfStates:
    """Fill `(spins, k, bands)` anew, since the solve's Fermi level may be far off on this mesh."""
    energies, curves = gaussians(levels, shares[:, None], width)
    lowest, step = energies[0], energies[1] - energies[0]
    held = (curves.cumsum(1) - curves / 2) * step

    wanted, states = np.atleast_1d(electrons) / degeneracy, degeneracy * curves
    groups = zip(wanted, np.split(levels, len(wanted)), np.split(held, len(wanted)), strict=True)
    tops, bottoms = np.transpose([_edges(*group, energies) for group in groups])
    mu, has_gap = np.resize(np.maximum((tops + bottoms) / 2, lowest), len(levels)), tops < bottoms
    if len(wanted) < len(levels):  # A half-metal has a gap in a single spin.
        seems_to = [_is_in_gap(*own, energies) for own in zip(mu, levels, held, strict=True)]
        has_gap = has_gap | (np.array(seems_to) & (sum(seems_to) == 1))
    at_mu = [np.interp(e, energies, own, right=np.nan) for e, own in zip(mu, states, strict=True)]
    # The middle of a gap that the spins share, or else the higher of their levels.
    zero = float(np.maximum(tops.max(), (tops.max() + bottoms.min()) / 2))
    return DensityOfStates(energies, states, mu, np.where(has_gap, 0, at_mu), zero)


def gaussians(
    levels: np.ndarray, weights: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return energies as far up as no level is missing, and each spin's sum of Gaussians there."""
    lowest, highest = levels.min() - TAIL * width, levels[..., -1].min() - TAIL * width
    points = max((highest - lowest) / (STEP * width), 1)
    memory.require(32 * points, "Take a larger width")
    energies = np.linspace(lowest, highest, math.ceil(points) + 1)
    curves = [
        np.sum(weights * np.exp(-(((e - levels) / width) ** 2) / 2), (1, 2)) for e in energies
    ]
    return energies, np.transpose(curves) / (math.sqrt(2 * math.pi) * width)


def irreducible_mesh(energy: Any, kpts: Any) -> KPoints:
    """Return a Γ-centred mesh, reduced by the symmetry in use; by default, the solve's own."""
    layout = jax.device_get(energy.layout)
    if kpts is None:
        return layout.kpoints
    W = np.array([sign * own for own, _, sign, _ in operations(energy).with_signs([1])])
    return mesh(checked_mesh("kpts", kpts), 0, energy.spin, layout.kpoints.change).merged(W)[0]


def checked_mesh(name: str, kpts: Any) -> Shape:
    sizes = checks.three_counts(name, kpts)
    memory.require(math.prod(sizes) * UNFOLDING_BYTES, f"Take a smaller {name}")
    return sizes


def _edges(
    wanted: float, levels: np.ndarray, held: np.ndarray, energies: np.ndarray
) -> tuple[float, float]:
    """Return the two sides of the gap above `wanted` bands; with no gap, the Fermi level twice."""
    tops = np.append(-np.inf, np.sort(levels.max(1), None))
    bottoms, full = np.sort(levels.min(1), None), round(wanted)
    is_whole = math.isclose(wanted, full) and full < len(bottoms)
    if is_whole and tops[full] + LEAST_GAP < bottoms[full] <= levels[..., -1].min():
        return tops[full], bottoms[full]
    level = float(np.interp(wanted, held.sum(0), energies, right=np.nan))
    return level, level


def _is_in_gap(mu: float, levels: np.ndarray, held: np.ndarray, energies: np.ndarray) -> bool:
    """Tell whether no band of one spin crosses the Fermi level."""
    below = (levels < mu).sum(-1)
    return bool(not np.ptp(below) and abs(np.interp(mu, energies, held) - below[0]) < WHOLE_BAND)
