"""Orbitals to the density on the grid. `density.py` chooses among the other files' kernels."""
