"""A small interacting energy with blocks and complex orbitals, whose variants share one program."""

import jax.numpy as jnp
import numpy as np

import edft_jax as edft
from edft_jax.support.pytree import pytree

WEIGHTS = np.array([[0.25, 0.75], [0.25, 0.75]])  # Spin, then k-point.
ELECTRONS = np.array([2.0, 1.3])
SIZE, ORBITALS = 9, 5


@pytree
class Toy:
    H: np.ndarray
    unit: float
    offset: float  # Added and taken away again, which leaves its rounding error.
    self_interaction: float  # Makes the energy depend on more than X diag(f) X†.
    wall: float  # The energy is NaN below this.

    def __call__(self, X, f):
        shares = (X.conj() * X).real * f[..., None, :]
        density = jnp.einsum("sk,skmn->m", WEIGHTS, shares)
        levels = (X.conj() * (self.H @ X)).real.sum(-2)
        energy = jnp.sum(WEIGHTS[..., None] * f * levels) + density @ density
        energy -= self.self_interaction * jnp.sum(WEIGHTS[..., None, None] * shares**2)
        energy = jnp.where(energy < self.wall, jnp.nan, energy)
        return self.unit * (energy + self.offset) - self.unit * self.offset


def toy(seed=0, *, temperature=0.0, unit=1.0, offset=0.0, self_interaction=0.0, wall=-np.inf):
    """Return the problem, from a random start."""
    rng = np.random.default_rng(seed)

    def random(*shape):
        return rng.normal(size=(2, 2, *shape)) + 1j * rng.normal(size=(2, 2, *shape))

    H = random(SIZE, SIZE)
    H = 0.1 * (H + H.conj().mT) + np.diag(np.arange(SIZE))
    energy = Toy(H, unit, offset, self_interaction, wall)
    return edft.Problem(
        energy, random(SIZE, ORBITALS), ELECTRONS, temperature * unit, weights=WEIGHTS
    )
