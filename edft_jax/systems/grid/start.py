"""The lowest orbitals of a grid model without the electrons' repulsion."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.eigensolver import lowest_eigenvectors
from edft_jax.problem.start import Recipe, Start
from edft_jax.programs.program import program
from edft_jax.support.pytree import pytree, replace
from edft_jax.systems.grid import box
from edft_jax.systems.grid.energy import discretisation

# The most iterations, and the residual to reach in level spacings: for a start, and for levels
# that are to be printed.
START_ITERATIONS, START_ACCURACY = 30, 1e-2
LEVEL_ITERATIONS, LEVEL_ACCURACY = 200, 1e-5
# Spare orbitals quicken the highest level that is wanted.
SPARE_ORBITALS = 3
# A little of every mode, so that no symmetry hides a low level.
NOISE = 0.01


@pytree
class BareOrbitals(Recipe):
    """The paper's start: the lowest orbitals without the electrons' repulsion."""

    def compute_start(self, problem: Any) -> Start:
        v, K = problem.energy.potential, problem.preconditioner
        levels, X = _lowest_orbitals(v, K, self.shape[1], START_ITERATIONS, START_ACCURACY)
        return Start(X, levels=levels)


def lowest_levels(potential: Array, count: int) -> np.ndarray:
    """Return the lowest eigenvalues of −L/2 + potential."""
    n = count + SPARE_ORBITALS
    K = discretisation(potential.shape, n)[-1]
    return np.asarray(_lowest_orbitals(potential, K, n, LEVEL_ITERATIONS, LEVEL_ACCURACY)[0])[
        :count
    ]


@program(static=("n",))
def _lowest_orbitals(
    potential: Array, K: box.BoxPreconditioner, n: int, iterations: int, accuracy: float
) -> tuple[Array, Array]:
    shape, K = potential.shape, replace(K, floor=potential.mean())
    modes = np.argpartition(box.mode_energies(shape), n - 1, axis=None)[:n]

    def hamiltonian(X: Array) -> Array:
        return box.kinetic(X, shape) + potential.reshape(-1, 1) * X

    index = jnp.arange(potential.size)[:, None]
    # A chirp with an irrational rate for each orbital, which compiles sooner than random numbers.
    noise = jnp.sin((index + 1.0) ** 2 * jnp.sqrt(jnp.arange(n) + 2.5))
    damping = K.spacing / jnp.maximum(K.energies.reshape(-1, 1) - K.top, K.spacing)
    amplitudes = (index == modes) + NOISE * noise * damping**2
    X = box.each_orbital(box.sine_transform, amplitudes, shape)
    return lowest_eigenvectors(hamiltonian, K.orbitals, X, iterations, accuracy * K.spacing)[:2]
