"""The points of the zone that a path in K_POINTS may name."""

import numpy as np

from edft_jax.files.pw.lattice import lattice
from edft_jax.files.pw.syntax import PwInput
from edft_jax.support.extras import require


def labelled_points(pw: PwInput) -> dict[str, np.ndarray]:
    cell = require("ase.cell").Cell(lattice(pw)[0])
    return dict(cell.bandpath(npoints=0).special_points)
