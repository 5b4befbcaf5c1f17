"""A slab's potential, and the atoms' orbitals in the bands and the density of states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from edft_jax.plot.results import new_axes
from edft_jax.plot.spectrum import ENERGY, draw_bands, in_ev, require_path, valence_bottom
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.support.units import ANGSTROM
from edft_jax.systems.crystal.properties.dos import WIDTH
from edft_jax.systems.crystal.properties.projections import Groups
from edft_jax.systems.crystal.properties.reference_level import reference_level
from edft_jax.systems.crystal.properties.state import GroundState

# In points²: the dot of a band that lies wholly in the orbitals.
WHOLE_DOT = 40


def potential(
    problem: Problem, result: Result, axis: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot an electron's electrostatic energy, averaged over planes: by default, across a slab."""
    (heights, values), ax = GroundState(problem, result).planar_potential(axis), ax or new_axes()
    ax.plot(heights / ANGSTROM, in_ev(values - reference_level(result)), lw=1.2)
    ax.axhline(0, color="0.4", lw=0.8, ls="--")
    ax.margins(x=0)
    ax.set(xlabel="height (Å)", ylabel=ENERGY)
    return ax


def projected_dos(
    problem: Problem,
    result: Result,
    kpts: Any = None,
    *,
    groups: Groups | None = None,
    count: int | None = None,
    width: float = WIDTH,
    ax: Axes | None = None,
) -> Axes:
    """Plot the density of states in some of the atoms' orbitals. The rest is as in `dos`.

    `groups` gives each curve's label its atoms and orbital, such as {"d band": ("Pt", "d")}. By
    default there is one for each species' shells.
    """
    found = GroundState(problem, result).projections(kpts, count)
    energies, curves = found.grouped_states(groups, width)
    ax = draw_projected(ax or new_axes(), energies := energies - found.reference_level, curves)
    bottom = valence_bottom(in_ev(found.levels - found.reference_level))
    ax.set(
        xlabel=ENERGY, ylabel="states per eV and cell", xlim=(bottom, max(in_ev(energies[-1]), 0))
    )
    ax.axvline(0, color="0.4", lw=0.8, ls="--")
    is_shown = in_ev(energies) >= bottom
    top = 1.1 * max(own[:, is_shown].max(initial=1e-3) for own in curves.values()) / in_ev(1.0)
    ax.set_ylim(top * (1 - len(found.levels)), top)
    return ax


def band_weights(
    problem: Problem,
    result: Result,
    path: Any,
    *,
    groups: Groups | None = None,
    count: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the bands with dots whose areas are their weights; see `bands` and `projected_dos`."""
    found = GroundState(problem, result).projections(require_path(path), count)
    weights = found.grouped_weights(groups)
    ax = draw_bands(ax or new_axes(), path, found.levels, found.reference_level)
    return draw_weights(ax, path, found.levels - found.reference_level, weights)


def draw_projected(ax: Axes, energies: np.ndarray, states: Mapping[str, Any]) -> Axes:
    """Spin down points down."""
    for index, (name, own) in enumerate(states.items(), 1):
        signed = np.array([[1], [-1]])[: len(own)] * own / in_ev(1.0)
        ax.plot(in_ev(energies), signed.T, color=f"C{index}", lw=1.2)[0].set_label(name)
    ax.legend(fontsize="small")
    return ax


def draw_weights(ax: Axes, path: Any, levels: np.ndarray, weights: Mapping[str, Any]) -> Axes:
    x = np.broadcast_to(path.get_linear_kpoint_axis()[0][:, None], levels.shape)
    for index, (name, own) in enumerate(weights.items(), 1):
        sizes = WHOLE_DOT * np.ravel(own)
        ax.scatter(
            x.ravel(), in_ev(levels).ravel(), sizes, f"C{index}", alpha=0.5, lw=0, label=name
        )
    for handle in ax.legend(fontsize="small").legend_handles[-len(weights) :]:
        handle.set(sizes=[WHOLE_DOT])  # type: ignore[union-attr]
    return ax
