"""A source of electrons at a fixed Fermi level, which frees a problem's count."""

from typing import Any

from edft_jax.support.pytree import pytree


@pytree
class Reservoir:
    """What is minimised is then the grand potential, A − μ (N − N₀)."""

    fermi_level: Any
    neutral: Any  # N₀
    capacitance: Any  # About dN/dμ. It only scales the steps.

    def work(self, electrons: Any) -> Any:
        """Return μ (N − N₀)."""
        return self.fermi_level * (electrons.sum() - self.neutral)
