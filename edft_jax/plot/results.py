"""Pictures of any solve: its convergence, levels, density and orbitals."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from edft_jax.problem.problem import Problem, matched_to
from edft_jax.result import Result
from edft_jax.systems.crystal.model.spin import charges


def convergence(
    result: Result,
    *,
    reference: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the free energy's error against evaluations, with a cross at each restart.

    Args:
        result: One solve.
        reference: The exact free energy; by default the lowest of this solve.
        label: The line's name in the legend.
        ax: Axes to share with other solves.
    """
    _require_one(result)
    ax = ax or new_axes()
    steps = slice(int(result.steps) + 1)
    A, evaluations, restarts = (
        np.asarray(column)[steps]
        for column in (
            result.history.free_energy,
            result.history.evaluations,
            result.history.restarts,
        )
    )
    error = A - (A.min() if reference is None else reference)
    error = np.maximum(error, np.finfo(A.dtype).eps * max(abs(A[-1]), np.finfo(A.dtype).tiny))
    (line,) = ax.semilogy(evaluations, error, marker="." if len(A) < 50 else "", label=label)
    restarted = np.diff(restarts, prepend=0) > 0
    if restarted.any():
        ax.plot(evaluations[restarted], error[restarted], "x", color=line.get_color(), ms=5)
    ax.set(xlabel="evaluations", ylabel="free energy above the minimum")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if label is not None:
        ax.legend()
    return ax


def levels(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot each level as a bar, filled as far as it is occupied; blocks stand side by side."""
    _require_one(result)
    ax = ax or new_axes()
    n = result.levels.shape[-1]
    e, f = np.reshape(result.levels, (-1, n)), np.reshape(result.occupations, (-1, n))
    # One block is drawn as a staircase, so that degenerate levels stay apart.
    x = np.arange(n)[None] + 1 if len(e) == 1 else np.arange(len(e))[:, None] + 0 * e
    left = x.ravel() - 0.4
    ax.hlines(e.ravel(), left, left + 0.8, color="0.75", lw=3, label="empty")
    ax.hlines(e.ravel(), left, left + 0.8 * f.ravel(), color="C0", lw=3, label="occupied")
    for i, mu in enumerate(np.ravel(result.fermi_level)):
        ax.axhline(mu, color="C3", lw=0.8, ls="--", label=None if i else "Fermi level")
    if len(e) == 1 and n <= 20:
        for at, level, share in zip(x[0], e[0], f[0], strict=True):
            if 0.005 <= share <= 0.995:
                above: Any = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center"}
                ax.annotate(f"{share:.2f}"[1:], (at, level), fontsize="small", **above)
    ax.set(xlabel="orbital" if len(e) == 1 else "block (spin, k-point)", ylabel="level")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.legend(fontsize="small", loc="upper left" if len(e) == 1 else "best")
    return ax


def density(problem: Problem, result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the density of a grid model or crystal; in three dimensions, its mean along z."""
    _require_one(result)
    matched_to(problem, "result", result)
    values = np.asarray(problem.density(result.orbitals, result.occupations))
    if _is_matrix(problem, values):
        raise ValueError(
            "a molecule has no grid to draw on; write a cube file with PySCF's cubegen"
        )
    values = charges(values).sum(0) if values.ndim == 4 else values
    ax = ax or new_axes()
    name = "density, mean along z" if values.ndim == 3 else "density"
    image = _draw(ax, problem, values.mean(2) if values.ndim == 3 else values, cmap="viridis")
    if image is None:
        ax.set_ylabel(name)
    else:
        ax.figure.colorbar(image, ax=ax, label=name)
    return ax


def orbitals(
    problem: Problem, result: Result, which: Sequence[int] | None = None, *, axes: Any = None
) -> np.ndarray:
    """Plot orbitals of a grid model, one to an axes; in three dimensions, their strongest z plane.

    Args:
        problem: A grid model, or a problem with one block whose rows are points on a line.
        result: Its solve.
        which: Indices from 0; by default the occupied ones and the next, at most twelve.
        axes: One for each.
    """
    _require_one(result)
    matched_to(problem, "result", result)
    X, f = np.asarray(result.orbitals), np.asarray(result.occupations)
    charge = np.asarray(problem.density(X, f))
    if X.ndim != 2 or charge.size != len(X):
        raise ValueError("only orbitals on a grid can be drawn, not plane waves, bases or blocks")
    which = (
        range(min(int(np.sum(f > 1e-3)) + 1, len(f), 12))
        if which is None
        else np.ravel(which).tolist()
    )
    if not which or not all(isinstance(i, int) and 0 <= i < len(f) for i in which):
        raise ValueError(f"which={which}: pass indices from 0 to {len(f) - 1}")
    if axes is None:
        columns = min(len(which), 4)
        rows = -(-len(which) // columns)
        figure = plt.figure(figsize=(2.4 * columns, 2.5 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(which))]
    axes = np.ravel(axes)
    if len(axes) < len(which):
        raise ValueError(f"axes has {len(axes)} entries for {len(which)} orbitals; pass one each")
    for i, ax in zip(which, axes, strict=False):
        peak = X[abs(X[:, i]).argmax(), i]
        psi = (X[:, i] * abs(peak) / peak).real.reshape(charge.shape)
        if psi.ndim == 3:
            psi = psi[..., np.sum(psi**2, (0, 1)).argmax()]
        _draw(ax, problem, psi, cmap="RdBu_r", vmin=-abs(peak), vmax=abs(peak))
        ax.set_title(f"level {result.levels[i]:.4g}, f = {f[i]:.3f}", fontsize="medium")
    return axes


def _draw(ax: Axes, problem: Problem, values: np.ndarray, **style: Any) -> Any:
    """Draw a line or a map, and return the map."""
    in_box = hasattr(problem.energy, "potential")
    x, *y = (np.arange(1, n + 1) / (n + 1) if in_box else np.arange(n) / n for n in values.shape)
    if not y:
        ax.plot(x if in_box else np.arange(len(x)), values)
        ax.set_xlabel("x" if in_box else "row")
        return None
    names = ("x", "y") if in_box else ("along the first cell vector", "along the second")
    ax.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    return ax.pcolormesh(x, y[0], values.T, **style)


def _is_matrix(problem: Problem, values: np.ndarray) -> bool:
    return values.ndim > 1 and not any(hasattr(problem.energy, a) for a in ("potential", "cell"))


def new_axes() -> Axes:
    return plt.subplots(figsize=(5, 3.6), layout="constrained")[1]


def _require_one(result: Result) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; pass what minimize returned")
    if np.ndim(result.steps):
        raise ValueError("result holds a batch; pick one with jax.tree.map(lambda a: a[i], result)")
