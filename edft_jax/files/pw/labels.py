"""The labels of a path in K_POINTS, after Setyawan and Curtarolo, Comput. Mater. Sci. 49, 299."""

import numpy as np

from edft_jax.files.pw.lattice import LATTICES, lattice
from edft_jax.files.pw.syntax import PwInput
from edft_jax.support.extras import require

# By ibrav: ASE's lattice, and which of the conventional edges it takes.
ALONG_AXES = {
    1: ("CUB", [0]),
    2: ("FCC", [0]),
    3: ("BCC", [0]),
    6: ("TET", [0, 2]),
    7: ("BCT", [0, 2]),
    9: ("ORCC", [0, 1, 2]),
    -9: ("ORCC", [0, 1, 2]),
    10: ("ORCF", [0, 1, 2]),
    11: ("ORCI", [0, 1, 2]),
}


def labelled_points(pw: PwInput) -> dict[str, np.ndarray]:
    """Return each, scaled, in the part of the zone that pw.x takes."""
    ibrav, cell, lattices = pw.number("ibrav", 0), lattice(pw)[0], require("ase.lattice")
    if pw.word("point_label_type", "sc", "control") != "sc":
        raise ValueError("point_label_type is not offered, but for 'SC'; write the coordinates")
    if ibrav == 4:
        kind, to_scaled = lattices.HEX(1, 1), np.array([[1, 0, 0], [1, -1, 0], [0, 0, 1]])
    elif ibrav == 5:
        kind = lattices.RHL(1, require("ase.cell").Cell(cell).angles()[0])
        to_scaled = np.roll(np.eye(3), kind.variant == "RHL2", 1)
    elif ibrav == 8:
        kind, to_scaled = lattices.ORC(1, 2, 3), np.eye(3)
    elif ibrav in ALONG_AXES:
        name, chosen = ALONG_AXES[int(ibrav)]
        edges = np.linalg.solve(np.divide(LATTICES[int(ibrav)][1], 2), cell)
        try:
            kind = getattr(lattices, name)(*np.linalg.norm(edges[chosen], axis=1))
        except lattices.UnconventionalLattice:
            raise ValueError(
                "labels in K_POINTS need a < b < c here; write the coordinates"
            ) from None
        to_scaled = kind.tocell().reciprocal() @ cell.T
    else:
        raise ValueError(
            f"labels in K_POINTS are not offered for ibrav = {ibrav}; write the coordinates"
        )
    # pw.x marks a Greek letter with a g.
    names = {"G": "gG"} | ({"S": "gS", "S1": "gS1"} if ibrav == 7 else {})
    return {names.get(name, name): k @ to_scaled for name, k in kind.get_special_points().items()}
