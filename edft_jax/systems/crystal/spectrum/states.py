"""The density of states, and the level that energies are measured from."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.support import checks, memory
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.keywords import three_counts
from edft_jax.systems.crystal.kpoints import UNFOLDING_BYTES, Sampling, merged
from edft_jax.systems.crystal.spectrum.bands import bands, solved_crystal

# If every f(1 − f) is below this, the Fermi level lies in a gap.
WHOLE_OCCUPATION = 1e-12
# With a fixed moment this is enough: each spin's own may lie outside the gap that they share.
NEARLY_WHOLE_OCCUPATION = 1e-2
# In hartree, about 0.2 eV: the standard deviation of each level's Gaussian.
WIDTH = 0.0075
# A Gaussian is followed this many widths, in steps of this share of one.
TAIL, STEP = 4, 0.25
EMPTY_BANDS = 4
# In hartree. Bands that touch, as in graphene, differ by their errors.
LEAST_GAP = 1e-4


class DensityOfStates(NamedTuple):
    energies: np.ndarray
    states: np.ndarray  # For each spin, per hartree and cell. A single row counts both spins.
    at_fermi_level: np.ndarray  # For each spin: 0 in a gap, and NaN past the end of the curve.
    reference_level: float


def density_of_states(
    problem: Problem,
    result: Result,
    kpts: Any = None,
    count: int | None = None,
    width: float = WIDTH,
) -> DensityOfStates:
    """Broaden the levels of a Γ-centred mesh, or the solve's own, as far up as none is missing."""
    model = jax.device_get(solved_crystal(problem, result).model)
    width, mesh = checks.positive("width", width), model.mesh
    if kpts is not None:
        sampling = Sampling(checked_mesh("kpts", kpts), np.zeros(3), mesh.change)
        turns = np.eye(3)[None] if model.symmetry is None else model.symmetry.rotations
        W = np.rint(model.cell @ turns @ np.linalg.inv(model.cell)).mT
        mesh = merged(sampling, sampling.first_equivalent(W)[0])
    levels = bands(problem, result, mesh.irreducible(np.eye(3)), shown_bands(result, count))
    levels = levels.reshape(model.spins, *levels.shape[-2:])
    lowest, highest = levels.min() - TAIL * width, levels[..., -1].min() - TAIL * width
    points = max((highest - lowest) / (STEP * width), 1)
    memory.require(32 * points, "Take a larger width")
    energies = np.linspace(lowest, highest, math.ceil(points) + 1)
    weights = mesh.shares() * (2 / model.spins) / (math.sqrt(2 * math.pi) * width)
    states = [weights @ np.exp(-(((e - levels) / width) ** 2) / 2).sum(-1).T for e in energies]
    curves, f = np.transpose(states), np.asarray(result.occupations)
    mu = np.broadcast_to(result.fermi_level, model.spins)
    spins = zip(mu, curves, levels, f.reshape(model.spins, -1, f.shape[-1]), strict=True)
    at_fermi_level = [
        0.0 if _has_gap(own, held) else np.interp(level, energies, curve, right=np.nan)
        for level, curve, own, held in spins
    ]
    return DensityOfStates(
        energies, curves, np.array(at_fermi_level), reference_level(result, levels)
    )


def _has_gap(levels: np.ndarray, f: np.ndarray) -> bool:
    """Tell whether one spin fills whole bands, and the next lies above them on the finer mesh."""
    full = (f > 0.5).sum(-1)
    if np.ptp(full) or abs(f * (1 - f)).max() > NEARLY_WHOLE_OCCUPATION:
        return False
    filled, empty = np.split(levels, full[:1], -1)
    return bool(empty.size and filled.max(initial=-np.inf) + LEAST_GAP < empty.min())


def checked_mesh(name: str, kpts: Any) -> Shape:
    sizes = three_counts(name, kpts)
    memory.require(math.prod(sizes) * UNFOLDING_BYTES, f"Take a smaller {name}")
    return sizes


def shown_bands(result: Result, count: int | None) -> int:
    """By default take the solve's, and some empty ones if it has none."""
    if count is not None:
        return count
    f = np.asarray(result.occupations)
    return f.shape[-1] + int(f[..., -1].max() > 0.5) * max(EMPTY_BANDS, f.shape[-1] // 2)


def has_only_full_bands(result: Result) -> bool:
    return bool((np.asarray(result.occupations) > 0.5).all())


def reference_level(result: Result, elsewhere: np.ndarray | None = None) -> float:
    """Return the Fermi level. Across a gap it is the middle, as ASE needs.

    With only full bands it is their top, which the levels `elsewhere` in the zone may raise.
    """
    mu, levels, f = jax.device_get((result.fermi_level, result.levels, result.occupations))
    if elsewhere is not None and has_only_full_bands(result):
        return max(reference_level(result), float(elsewhere[..., : f.shape[-1]].max()))
    full, empty = levels[f > 0.5].max(initial=-np.inf), levels[f <= 0.5].min(initial=np.inf)
    most = NEARLY_WHOLE_OCCUPATION if np.ndim(mu) else WHOLE_OCCUPATION
    if abs(f * (1 - f)).max() <= most and -np.inf < full <= empty < np.inf:
        return float(full + empty) / 2
    # With a fixed moment each spin has its own, unless it has no electrons.
    return float(mu[f.reshape(2, -1).any(1)].max() if np.ndim(mu) else mu)
