"""Warn PySCF's later methods, which take every orbital to be full or empty, of fractions."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from edft_jax.support.extras import require

scf = require("pyscf.scf")

# The ways into those methods. Every factory, such as `mp.MP2(mf)`, calls the first, and every
# response, such as TDDFT or a Hessian, the second. The rest are the object's own shortcuts.
ENTRANCES = (
    "remove_soscf gen_response MP2 DFMP2 CISD QCISD CCSD DFCCSD CCSDT CCSDTQ Hessian stability"
)


class WarnsOfFractions:
    """A mixin with a method for each of `ENTRANCES`, which warns and then calls PySCF's."""

    def _finalize(self: Any) -> Any:
        """A method's class can be called directly too, so the log says it in any case."""
        if largest_fraction(self):
            require("pyscf.lib").logger.note(self, "%s", _message("A post-SCF method", self))
        return super()._finalize()  # type: ignore[misc]


def largest_fraction(mf: Any) -> float:
    """Return how far from whole an orbital's occupation is, at most."""
    if mf.mo_occ is None:
        return 0.0
    is_paired = isinstance(mf, scf.hf.RHF) and not isinstance(mf, scf.rohf.ROHF)
    f = np.hstack(mf.mo_occ) / (2 if is_paired else 1)
    return float(abs(f - f.round()).max())


def _message(method: str, mf: Any) -> str:
    return (
        f"{method} takes every orbital to be full or empty, but this ensemble has fractional "
        f"occupations (off by up to {largest_fraction(mf):.2g}), so its result will be wrong; "
        "give it a determinant, from PySCF's own SCF or newton()"
    )


def _with_warning(name: str) -> Callable[..., Any]:
    def method(mf: Any, *arguments: Any, **keywords: Any) -> Any:
        if largest_fraction(mf):
            warnings.warn(_message("this PySCF method", mf), RuntimeWarning, stacklevel=2)
        require("pyscf.__all__")  # Importing a method is what attaches its shortcut.
        return getattr(super(WarnsOfFractions, mf), name)(*arguments, **keywords)

    return method


for _name in ENTRANCES.split():
    setattr(WarnsOfFractions, _name, _with_warning(_name))
