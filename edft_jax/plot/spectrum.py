"""A crystal's bands and density of states, in eV from the Fermi level."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from edft_jax.plot.results import new_axes
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.support.extras import require
from edft_jax.systems.crystal.properties.dos import WIDTH, DensityOfStates
from edft_jax.systems.crystal.properties.reference_level import reference_level, shown_bands
from edft_jax.systems.crystal.properties.state import GroundState

ENERGY = "energy from the Fermi level (eV)"
SPINS: dict[int, list[Any]] = {1: [(None, "C0")], 2: [("spin up", "C0"), ("spin down", "C3")]}
# In eV. Semicore levels, below a gap this wide, would squeeze the rest into a corner.
CORE_GAP = 15


def bands(
    problem: Problem,
    result: Result,
    path: Any,
    *,
    count: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a crystal's band structure.

    Args:
        problem: What `crystal` made.
        result: Its minimum.
        path: An ASE `BandPath`, such as `atoms.cell.bandpath("GXWKGL", npoints=80)`.
        count: Bands for each spin; by default the result's, and more if those are all full.
        ax: Axes to draw on.
    """
    levels = GroundState(problem, result).bands(require_path(path), shown_bands(result, count))
    return draw_bands(ax or new_axes(), path, levels, reference_level(result, levels))


def dos(
    problem: Problem,
    result: Result,
    kpts: Any = None,
    *,
    count: int | None = None,
    width: float = WIDTH,
    ax: Axes | None = None,
) -> Axes:
    """Plot a crystal's density of states, as far up as no band is missing.

    Args:
        problem: What `crystal` made.
        result: Its minimum.
        kpts: The size of a Γ-centred mesh; by default, the solve's own k-points.
        count: Bands for each spin; by default the result's, and more if those are all full.
        width: The standard deviation of each level's Gaussian, in hartree.
        ax: Axes to draw on.
    """
    found = GroundState(problem, result).density_of_states(kpts, count, width)
    return draw_dos(ax or new_axes(), found)


def require_path(path: Any) -> Any:
    if not isinstance(path, require("ase.dft.kpoints").BandPath):
        raise TypeError(f"path is a {type(path).__name__}; pass what atoms.cell.bandpath returns")
    return path


def draw_bands(ax: Axes, path: Any, levels: np.ndarray, fermi_level: float) -> Axes:
    x, ticks, names = path.get_linear_kpoint_axis()
    levels = in_ev(levels.reshape(-1, *levels.shape[-2:]) - fermi_level)
    jumps = np.flatnonzero(np.diff(x) == 0) + 1  # No line crosses a break in the path.
    for own, (label, colour) in zip(levels, SPINS[len(levels)], strict=True):
        broken = np.insert(x, jumps, np.nan), np.insert(own, jumps, np.nan, 0)
        ax.plot(*broken, color=colour, lw=1.2)[0].set_label(label)
    labels: dict[float, list[str]] = {}
    for tick, name in zip(ticks, names, strict=True):
        labels.setdefault(tick, []).append("Γ" if name == "G" else name)
    ax.set_xticks(list(labels), ["|".join(own) for own in labels.values()], parse_math=False)
    ax.grid(axis="x", color="0.85")
    ax.axhline(0, color="0.4", lw=0.8, ls="--")
    ax.margins(x=0)
    ax.set(ylabel=ENERGY, ylim=(valence_bottom(levels), max(levels[..., -1].min(), 1)))
    return _with_legend(ax, len(levels))


def draw_dos(ax: Axes, found: DensityOfStates) -> Axes:
    """Spin down points down, and each spin is shaded as far as it is filled."""
    x, states = in_ev(found.energies - found.reference_level), found.states / in_ev(1.0)
    spins = zip((1, -1), states, found.fermi_level, SPINS[len(states)], strict=False)
    for sign, own, mu, (label, colour) in spins:
        ax.plot(x, sign * own, color=colour, lw=1.2, label=label)
        filled = np.minimum(x, in_ev(mu - found.reference_level))
        ax.fill_between(filled, sign * np.interp(filled, x, own), color=colour, alpha=0.25, lw=0)
    bottom = valence_bottom(np.append(x[states.max(0) > 1e-3 * states.max()], 0))
    top = 1.1 * states[:, x >= bottom].max(initial=1e-3)
    ax.axvline(0, color="0.4", lw=0.8, ls="--")
    ax.set(xlabel=ENERGY, xlim=(bottom, max(x[-1], 0)))
    ax.set(ylabel="states per eV and cell", ylim=(top * (1 - len(states)), top))
    return _with_legend(ax, len(states))


def valence_bottom(levels: np.ndarray) -> float:
    below = np.sort(np.append(levels[levels < 0], 0))
    return below[np.flatnonzero(np.diff(below, prepend=-np.inf) > CORE_GAP)[-1]] - 1


def _with_legend(ax: Axes, spins: int) -> Axes:
    if spins == 2:
        ax.legend(fontsize="small")
    return ax


def in_ev(energies: Any) -> Any:
    return energies * require("ase.units").Hartree
