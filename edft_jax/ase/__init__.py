"""The calculator for the Atomic Simulation Environment, and a filter for cell relaxations."""

from edft_jax.support.extras import require

require("ase")

from edft_jax.ase.calculator import EnsembleDFT  # noqa: E402
from edft_jax.ase.cell_filter import CellFilter  # noqa: E402

__all__ = ["CellFilter", "EnsembleDFT"]
