"""`ensemble(mf)`: a PySCF mean-field object that minimises the free energy instead of iterating."""

from edft_jax.pyscf.mixin import Ensemble as Ensemble
from edft_jax.pyscf.mixin import ensemble

__all__ = ["ensemble"]
