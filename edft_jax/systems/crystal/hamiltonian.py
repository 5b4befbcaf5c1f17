"""The Kohn-Sham Hamiltonian at a fixed density: the energy, linearised about that density."""

import jax
import jax.numpy as jnp
from jax import Array

from edft_jax.support.pytree import pytree
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.observables.observable import Observables
from edft_jax.systems.crystal.terms.term import total


@pytree
class Hamiltonian:
    """H, with Σ ⟨ψ|H|ψ⟩ = potentials · observables(ψ)."""

    energy: CrystalEnergy
    # The energy's derivative by each of `observe_bands`: for the density, V times a point's volume.
    potentials: Observables

    def __call__(self, X: Array) -> Array:
        """Return HX. X has the blocks and rows of orbitals, and any columns."""
        unit_occupations = jnp.ones((*X.shape[:-2], X.shape[-1])) / self.energy.weights[:, None]
        _, pull_back = jax.vjp(lambda X: self.energy.observe_bands(X, unit_occupations), X)
        # JAX returns the conjugate of the gradient, which is 2HX.
        return pull_back(self.potentials)[0].conj() / 2


def hamiltonian_at(
    energy: CrystalEnergy, observed: Observables, xc_density: Array | None = None
) -> Hamiltonian:
    """Return the Hamiltonian that these observables make, such as `energy.observe(X, f)`.

    Exchange and correlation may be given a density of their own.
    """
    energy = energy.tabulated()

    def of_observables(seen: Observables) -> Array:
        terms = energy.energies(seen)
        if xc_density is not None:
            own = seen._replace(density=seen.density - observed.density + xc_density)
            terms["xc"] = energy.energies(own)["xc"]
        return total(terms)

    _, pull_back = jax.vjp(energy.completed, observed)
    return Hamiltonian(energy, *pull_back(jax.grad(of_observables)(observed)))
