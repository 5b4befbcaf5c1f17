"""PAW's one-centre energies: E = Σₐ (E_H + E_xc)[n¹] − (E_H + E_xc)[ñ¹].

In each sphere, n¹ is the all-electron density that the occupancies give, and ñ¹ is the smooth one
with its augmentation charge. Exchange and correlation see each one's core too. The kinetic and
ionic parts are linear in the occupancies, and so are in the nonlocal term's D.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.support.pytree import pytree, replace, static
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.basis.harmonics import solid_harmonics, sphere_rule, surface_gradients
from edft_jax.systems.crystal.basis.quadrature import integral
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.spin import PAULI, charges
from edft_jax.systems.crystal.observables.observable import Observed
from edft_jax.systems.crystal.pseudopotentials.interface import OnSiteAtom
from edft_jax.systems.crystal.terms.term import Term
from edft_jax.systems.crystal.terms.xc import signed_energy, with_core
from edft_jax.systems.xc.functional import Functional

# As in pw.x, the angular rule is exact to this many times the density's highest L, and with a
# gradient to this much more.
DEGREE_FACTOR, GRADIENT_DEGREE = 3, 2


@pytree
class Sphere:
    """One species' `OnSiteAtom`, with its quadrature. Radial functions come with their slopes."""

    couplings: Any
    repulsion: Any
    pairs: Any  # (side, L, pair, value or slope, r)
    cores: Any  # (side, value or slope, r)
    r: Any
    harmonics: Any  # (value or slope along θ or φ, directions, LM)
    angular_weights: Any
    radial_weights: Any
    small: Any  # (pair, value or slope, r), and `_radial_flip`; or None.
    index: int = static()  # Among the occupancies.

    def energy(self, functional: Functional, rho: Array) -> Array:
        c = jnp.tensordot(rho, self.couplings)  # (spins, atoms, pair, LM)
        by_momentum = [c[..., L**2 : (L + 1) ** 2] for L in range(len(self.repulsion))]
        hartree = sum(
            jnp.sum(charges(own).sum(0) * (V @ charges(own).sum(0))) / 2
            for V, own in zip(self.repulsion, by_momentum, strict=True)
        )
        expansions = [
            jnp.einsum("sapm,xpdr->dsmxar", own, self.pairs[:, L])
            for L, own in enumerate(by_momentum)
        ]
        n = jnp.concatenate(expansions, 2)  # (value or slope, spins, LM, side, atoms, r)
        if self.small is not None and len(rho) == len(PAULI):
            pairs, flip = self.small
            n = n.at[:, 1:, :, 0].add(jnp.einsum("smtn,tapn,pdr->dsmar", flip, c[1:], pairs))
        shape = n.shape[-3:]

        def by_radius(array: Array) -> Array:
            """Put the radii of all the spheres in one row."""
            return jnp.broadcast_to(array, (*array.shape[:-3], *shape)).reshape(
                *array.shape[:-3], -1
            )

        points = jax.tree.map(by_radius, (n, self.cores.swapaxes(0, 1)[:, :, None], self.r))
        weights = by_radius(np.array([1, -1])[:, None, None] * self.radial_weights)
        shared = functional, self.harmonics, self.angular_weights
        return hartree + integral(
            _over_directions, shared, points, weights, len(self.angular_weights)
        )


def _over_directions(shared: tuple[Any, ...], point: tuple[Array, ...]) -> Array:
    """Integrate exchange and correlation at each radius, for n `(value or slope, spins, LM, r)`."""
    (functional, harmonics, weights), (n, core, r) = shared, point
    # The repeat and the barrier keep XLA from fusing the functional into a slow transpose.
    Y, *slopes = harmonics[:, None].repeat(n.shape[1], 1)
    values, outward = (with_core(Y @ part, own) for part, own in zip(n, core, strict=True))
    gradient = jnp.stack([outward, *(slope @ (n[0] / r) for slope in slopes)], 1)
    return weights @ signed_energy(functional, *lax.optimization_barrier((values, gradient)))


@pytree
class OnSite(Term):
    name: ClassVar = "on-site"
    keeps_symmetry: ClassVar = True

    functional: Functional
    spheres: tuple[Sphere, ...]

    @classmethod
    def build(cls, model: Model, discretisation: Discretisation) -> Self | None:
        atoms = [model.potentials[kind].on_site() for kind in discretisation.augmentations(model)]
        uses_gradient = model.functional.uses_gradient
        spheres = tuple(_sphere(atom, i, uses_gradient) for i, atom in enumerate(atoms) if atom)
        return cls(model.functional, spheres) if spheres else None

    def for_model(self) -> Self:
        return replace(self, functional=self.functional.semilocal())

    def for_start(self) -> Self:
        return self.for_model()

    def energy(self, table: None, seen: Observed) -> Array:
        parts = [own.energy(self.functional, seen.occupancies[own.index]) for own in self.spheres]
        return jnp.stack(parts).sum()


def _sphere(atom: OnSiteAtom, index: int, uses_gradient: bool) -> Sphere:
    def with_slopes(values: np.ndarray) -> np.ndarray:
        """Three-point differences are pw.x's. Their error in the core is part of its energies."""
        return np.stack([values, np.gradient(values, r, axis=-1)], -2)

    (r, radial_weights), highest = atom.mesh, len(atom.repulsion) - 1
    degree = DEGREE_FACTOR * highest + GRADIENT_DEGREE * (uses_gradient and highest > 0)
    points, weights = sphere_rule(degree)
    harmonics = np.stack([solid_harmonics(points, highest), *surface_gradients(points, highest)])
    return Sphere(
        atom.couplings,
        atom.repulsion,
        with_slopes(atom.pairs),
        with_slopes(atom.cores),
        r,
        harmonics,
        weights,
        radial_weights * r**2,
        None if atom.small is None else (with_slopes(atom.small), _radial_flip(highest)),
        index,
    )


def _radial_flip(highest: int) -> np.ndarray:
    """Return −2 r̂ r̂ᵀ between harmonics: a small component's spin is reflected along r̂.

    After Dal Corso, Phys. Rev. B 82, 075116.
    """
    points, weights = sphere_rule(2 * highest + 2)
    Y = solid_harmonics(points, highest)
    return -2 * np.einsum("p,ps,pm,pt,pn->smtn", weights, points, Y, points, Y, optimize=True)
