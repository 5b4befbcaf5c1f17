"""The k-points and the FFT grid that pw.x would take. Both follow from its view of symmetry."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from edft_jax.files.arithmetic import number
from edft_jax.files.pw.lattice import lattice
from edft_jax.files.pw.syntax import Card, PwInput, first_rows
from edft_jax.support import checks, memory
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis import kpoints
from edft_jax.systems.crystal.basis.grids import PRODUCT_CUTOFF, spanned_grid
from edft_jax.systems.crystal.basis.kpoints import UNFOLDING_BYTES
from edft_jax.systems.crystal.model.boundaries import PERIODIC
from edft_jax.systems.crystal.model.lattice import is_whole
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.symmetry.group import PRECISION, find_operations
from edft_jax.systems.fft_sizes import quick_size

# How near to whole numbers a rotation of the lattice must come.
LATTICE_PRECISION = 1e-6
# pw.x keeps an operation only if it translates by one over these along each axis.
DENOMINATORS = 1, 2, 3, 4, 6


def symmetry(pw: PwInput) -> bool | str:
    """Return `crystal`'s symmetry. pw.x averages the density unless it has a field or `gamma`."""
    if pw.flag("nosym") or pw.flag("nosym_evc"):
        return False
    return True if _has_nosym(pw) or _card(pw).option == "gamma" else "always"


def _card(pw: PwInput) -> Card:
    return pw.cards.get("k_points", Card("gamma", []))


def _has_nosym(pw: PwInput) -> bool:
    return pw.flag("nosym") or pw.flag("tefield", "control")


def kpoint_keywords(pw: PwInput) -> dict[str, Any]:
    """Return `crystal`'s kpts and kshift.

    Unless nosym is set, pw.x takes each point to stand for its star under the lattice's rotations.
    """
    card, (cell, alat) = _card(pw), lattice(pw)
    is_as_given = _has_nosym(pw) and not pw.flag("nosym_evc")
    rotations = np.eye(3)[None] if is_as_given else lattice_rotations(cell)
    if card.option == "gamma":
        return {"kpts": (1, 1, 1)}
    if card.option == "automatic":
        sizes, shift = _mesh(card)
        memory.require(math.prod(sizes) * UNFOLDING_BYTES, "Take fewer K_POINTS")
        asked = kpoints.mesh(sizes, shift, Spin.NONE)
        whole = asked.with_whole_stars(rotations)
        return {"kpts": sizes, "kshift": shift.tolist()} if whole is asked else _as_rows(whole)
    if card.option not in ("tpiba", "crystal", ""):
        raise ValueError(f"K_POINTS {card.option} is not offered: a ground state needs weights")
    rows = _listed(card)
    if card.option != "crystal":
        if alat is None:
            raise ValueError(
                "K_POINTS are in 2π/alat, which &system and CELL_PARAMETERS both define"
            )
        rows[:, :3] = rows[:, :3] @ cell.T / alat
    return _as_rows(kpoints.listed(rows, Spin.NONE).unfolded(rotations))


def mesh_size(pw: PwInput) -> Shape | None:
    """Return that of K_POINTS automatic, even if the images of its points have been added."""
    return _mesh(_card(pw))[0] if _card(pw).option == "automatic" else None


def _as_rows(points: kpoints.KPoints) -> dict[str, Any]:
    return {"kpts": np.column_stack([points.points, points.weights]).tolist()}


def lattice_rotations(cell: np.ndarray) -> np.ndarray:
    """Return the lattice's W, among those of a cube and a hexagonal prism along the axes."""
    signs = np.array(list(itertools.product((1, -1), repeat=3)))[:, None] * np.eye(3)
    sixth = np.array([[0.5, 0.75**0.5, 0], [-(0.75**0.5), 0.5, 0], [0, 0, 1]])
    turns = [*itertools.permutations(np.eye(3)), sixth, sixth.T]
    W = (cell @ (np.array(turns)[:, None] @ signs).reshape(-1, 3, 3) @ np.linalg.inv(cell)).mT
    return W[is_whole(W, LATTICE_PRECISION, (1, 2))].round()


def fft_grid(pw: PwInput, structure: Structure, cutoff: float, density_cutoff: float) -> Shape:
    """Return nr1, nr2 and nr3: by default the least quick sizes that fit the translations."""
    names = [f"nr{axis}" for axis in (1, 2, 3)]
    smooth = [pw.number(f"{name}s", 0) for name in names]
    if all(smooth) and np.less(smooth, spanned_grid(structure.cell, cutoff)).any():
        raise ValueError("nr1s, nr2s and nr3s that alias the density are not offered")
    if all(given := [pw.number(name, 0) for name in names]):
        return tuple(map(checks.whole_number, names, given))
    least = spanned_grid(structure.cell, density_cutoff / PRODUCT_CUTOFF)
    remedy = "Lower ecutwfc or ecutrho, which are in rydberg"
    memory.require(8 * math.prod(map(float, least)), remedy, about="at least")
    factors = _grid_factors(pw, structure)
    return tuple(k * quick_size(-(-n // k)) for n, k in zip(least, factors, strict=True))


def _grid_factors(pw: PwInput, structure: Structure) -> list[int]:
    """Return what each size must be a multiple of. A supercell's translations do not count."""
    if _has_nosym(pw) or any(map(pw.flag, ("nosym_evc", "force_symmorphic", "use_all_frac"))):
        return [1, 1, 1]
    W, t = find_operations(replace(structure, boundaries=PERIODIC), PRECISION)
    if (np.eye(3) == W).all((1, 2)).sum() > 1:
        return [1, 1, 1]
    is_known = (W[:, None] == lattice_rotations(structure.cell)).all((2, 3)).any(1)
    steps = abs(t - t.round())[is_known]
    matches = abs(steps[..., None] - 1 / np.array(DENOMINATORS) % 1) < PRECISION
    kept = matches[matches.any(2).all(1)]
    return np.lcm.reduce(np.array(DENOMINATORS)[kept.argmax(2)]).tolist()


def _mesh(card: Card) -> tuple[Shape, np.ndarray]:
    words = [word for row in card.rows for word in row][:6]
    if len(words) < 6 or not all(map(str.isdecimal, words)) or set(words[3:]) - {"0", "1"}:
        raise ValueError("K_POINTS automatic needs three counts, then three shifts of 0 or 1")
    sizes = tuple(checks.whole_number("a count in K_POINTS", int(word)) for word in words[:3])
    return sizes, np.array(words[3:], float) / 2


def _listed(card: Card) -> np.ndarray:
    first, *lines = card.rows or [["0"]]
    rows = first_rows(lines, number(first[0]), 4, "K_POINTS")
    table = np.array([[number(word) for word in row[:4]] for row in rows])
    if table[:, 3].min() < 0 or not (table := table[table[:, 3] > 0]).size:
        raise ValueError("K_POINTS has a negative weight, or none above zero")
    return table
