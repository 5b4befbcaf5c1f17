"""Molecules in a Gaussian basis, over PySCF's integrals and grid."""

from edft_jax.systems.molecule.build import molecule

__all__ = ["molecule"]
