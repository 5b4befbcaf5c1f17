"""The k-points and the FFT grids that pw.x would take. Both follow from its view of symmetry."""

import math
from typing import Any

import numpy as np

from edft_jax.files.pw import kpoints as card
from edft_jax.files.pw.lattice import lattice
from edft_jax.files.pw.syntax import PwInput
from edft_jax.pw.keywords import calculation
from edft_jax.pw.magnets import spin_of
from edft_jax.pw.symmetry import Operations, has_nosym, lattice_rotations, mesh_points, with_stars
from edft_jax.support import checks, memory
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis import kpoints
from edft_jax.systems.crystal.basis.grids import PRODUCT_CUTOFF, spanned_grid
from edft_jax.systems.crystal.basis.kpoints import UNFOLDING_BYTES
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.fft_sizes import quick_size


def symmetry(pw: PwInput) -> bool | str:
    """Return `crystal`'s symmetry. pw.x averages the density unless it has a field or `gamma`."""
    if pw.flag("nosym") or pw.flag("nosym_evc"):
        return False
    return True if has_nosym(pw) or card.is_gamma(pw) else "always"


def kpoint_keywords(pw: PwInput) -> dict[str, Any]:
    """Return `crystal`'s kpts and kshift.

    Unless nosym is set, pw.x takes each point to stand for its star under the lattice's rotations.
    """
    rotations = np.array(list(lattice_rotations(lattice(pw)[0]).values()), float)
    rotations = rotations[:1] if _is_as_given(pw) else rotations
    if mesh := _mesh(pw):
        asked = kpoints.mesh(*mesh, spin_of(pw))
        if _has_tetrahedra(pw) or (whole := asked.with_whole_stars(rotations)) is asked:
            return {"kpts": mesh.sizes, "kshift": mesh.shift.tolist()}
        return _as_rows(whole)
    if card.is_gamma(pw):
        return {"kpts": (1, 1, 1)}
    if not (rows := card.listed(pw))[:, 3].any():
        raise ValueError("K_POINTS has no weight above zero")
    return _as_rows(kpoints.listed(rows[rows[:, 3] > 0], spin_of(pw)).unfolded(rotations))


def listed_points(pw: PwInput, found: Operations) -> np.ndarray:
    """Return the rows of a scaled point and its weight that pw.x would list."""
    signs = (1,) if pw.flag("noinv") else spin_of(pw).k_signs
    own = found.W[: len(found.t)] * found.signs[:, None, None]
    # Tetrahedra need the points of the mesh alone.
    W = found.W[:1] if _is_as_given(pw) else own if _breaks_the_mesh(pw, found) else found.W
    rows = mesh_points(mesh, W, signs) if (mesh := _mesh(pw)) else card.listed(pw)
    rows = np.vstack([rows, card.additional(pw)])
    rows = rows if calculation(pw) == "bands" else with_stars(rows, W, own, signs)
    return rows / [1, 1, 1, rows[:, 3].sum() or 1]


def fft_grids(
    pw: PwInput, cell: np.ndarray, found: Operations, cutoff: float, density_cutoff: float
) -> tuple[Shape, Shape]:
    """Return nr1, nr2 and nr3, and the smooth grid: by default the least quick sizes that fit."""
    factors = [1, 1, 1] if pw.flag("use_all_frac") else found.grid_factors

    def grid(suffix: str, least: Shape) -> Shape:
        names = [f"nr{axis}{suffix}" for axis in (1, 2, 3)]
        if all(given := [pw.number(name, 0) for name in names]):
            return tuple(map(checks.whole_number, names, given))
        return tuple(k * quick_size(-(-n // k)) for n, k in zip(least, factors, strict=True))

    least, least_smooth = (
        spanned_grid(cell, own) for own in (density_cutoff / PRODUCT_CUTOFF, cutoff)
    )
    remedy = "Lower ecutwfc or ecutrho, which are in rydberg"
    memory.require(8 * math.prod(map(float, least)), remedy, about="at least")
    dense, smooth = grid("", least), grid("s", least_smooth)
    if np.less(smooth, least_smooth).any():
        raise ValueError("nr1s, nr2s and nr3s that alias the density are not offered")
    return dense, smooth if density_cutoff > PRODUCT_CUTOFF * cutoff else dense


def _mesh(pw: PwInput) -> card.Mesh | None:
    if (mesh := card.mesh(pw)) is not None:
        memory.require(math.prod(mesh.sizes) * UNFOLDING_BYTES, "Take fewer K_POINTS")
    elif _has_tetrahedra(pw) and calculation(pw) != "bands":
        raise ValueError("tetrahedra need K_POINTS automatic")
    return mesh


def _has_tetrahedra(pw: PwInput) -> bool:
    return pw.word("occupations", "fixed").startswith("tetrahedra")


def _breaks_the_mesh(pw: PwInput, found: Operations) -> bool:
    """Tell whether tetrahedra would miss some images of the mesh's points."""
    if not (_has_tetrahedra(pw) and (mesh := card.mesh(pw))):
        return False
    return not kpoints.mesh(*mesh, Spin.NONE).merged(found.W)[1].all()


def _is_as_given(pw: PwInput) -> bool:
    return has_nosym(pw) and not pw.flag("nosym_evc")


def _as_rows(points: kpoints.KPoints) -> dict[str, Any]:
    return {"kpts": np.column_stack([points.points, points.weights]).tolist()}
