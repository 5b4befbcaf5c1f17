"""What PySCF's other methods must be told, or given, when they use an ensemble.

They can be built in many ways that the ensemble never sees, such as `mp.MP2(mf)`. All of them read
`mo_occ` or call `kernel`, so those two look at who is asking.
"""

import re
import sys
import warnings
from types import FrameType
from typing import Any

import numpy as np

from edft_jax.support.extras import require

lib, scf = require("pyscf.lib"), require("pyscf.scf")

# The parts of PySCF that weigh orbitals by their occupations, or only copy those.
WEIGHS_ORBITALS = re.compile(
    r"pyscf\.(scf\.(u?hf|addons)|(\w+\.)?grad\.[ru](hf|ks)(pu)?|(lib|dft)\..+|tools\.molden)"
)


def warn_of_fractions(mf: Any, mo_occ: Any, reader: FrameType) -> None:
    """Warn if the occupations are fractional and the reader takes each to be full or empty."""
    module = _module(reader)
    if mo_occ is None or not module.startswith("pyscf.") or WEIGHS_ORBITALS.fullmatch(module):
        return
    if (fraction := largest_fraction(mf, mo_occ)) > 0:
        warn_user(
            f"{module} takes every orbital to be full or empty, but this ensemble has fractional "
            f"occupations (off by up to {fraction:.2g}), so its result will be wrong; give it a "
            "determinant, from PySCF's own SCF or newton()"
        )


def largest_fraction(mf: Any, mo_occ: Any) -> float:
    """Return how far from whole an orbital's occupation is, at most."""
    is_paired = isinstance(mf, scf.hf.RHF) and not isinstance(mf, scf.rohf.ROHF)
    f = np.hstack(mo_occ) / (2 if is_paired else 1)
    return float(abs(f - f.round()).max())


def is_called_for_a_gradient(mf: Any, caller: FrameType) -> bool:
    """Tell whether `kernel`'s caller is a scanner whose own caller also takes the gradient."""
    outer = caller.f_back
    if outer is None or not isinstance(mf, lib.SinglePointScanner):
        return False
    owner = outer.f_locals.get("self")
    if isinstance(owner, lib.GradScanner):
        return owner.base is mf
    return _module(outer) == "pyscf.pbc.tools.pyscf_ase"  # PySCF's calculator for ASE.


def warn_user(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the user's own line, however deep in PySCF this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _module(frame).startswith(("pyscf.", "edft_jax.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")
