"""How a pw.x input treats spin, and the moments that it starts from."""

import numpy as np

from edft_jax.files.pw.syntax import PwInput


def has_spinors(pw: PwInput) -> bool:
    if (nspin := pw.number("nspin", 1)) not in (1, 2, 4):
        raise ValueError(f"nspin = {nspin}; write 1 or 2, or set noncolin")
    if nspin == 2 and pw.flag("noncolin"):
        raise ValueError("noncolin and nspin = 2 exclude each other; keep one")
    if pw.flag("lspinorb") and not (pw.flag("noncolin") or nspin == 4):
        raise ValueError("lspinorb needs noncolin = .true.")
    return pw.flag("noncolin") or nspin == 4


def starting_moments(pw: PwInput, valence: np.ndarray) -> np.ndarray | None:
    """Return each species' moment in Bohr magnetons, or None if the spin is left to the solve."""
    names = [f"starting_magnetization({i + 1})" for i in range(len(valence))]
    is_collinear = not has_spinors(pw) and pw.number("nspin", 1) == 2
    if is_collinear and not any(map(pw.has, names)):
        return None
    given = np.array([pw.number(name, 0) for name in names])
    # They are shares of the valence charge, unless one reaches 1. Then all are moments.
    sizes = given * (valence if abs(given).max() < 1 else 1)
    if not has_spinors(pw):
        return 1.0 * is_collinear * sizes
    return sizes[:, None] * unit_vector(*np.radians(angles(pw, len(valence)))).round(15) + 0.0


def unit_vector(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return np.transpose([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def angles(pw: PwInput, species: int) -> np.ndarray:
    """Return angle1 and angle2 of each species, in degrees."""
    return np.array(
        [[pw.number(f"angle{n}({i + 1})", 0) for i in range(species)] for n in (1, 2)], float
    )
