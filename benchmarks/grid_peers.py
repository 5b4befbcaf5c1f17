"""What a user would pick instead for a grid model. Each stops once it is within reach of a goal.

All begin from the same orbitals as edft_jax, and return the lowest free energy that they found.
"""

import contextlib
import functools
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pymanopt
from scipy import fft, optimize, sparse, special
from scipy.sparse import linalg

from benchmarks.numpy_model import NumpyModel, entropy, entropy_slope, occupy

MAX_CYCLES = 40
MAX_EVALUATIONS = 3000


@dataclass(frozen=True)
class Task:
    model: NumpyModel
    X: np.ndarray
    electrons: float
    temperature: float
    goal: float

    @functools.cached_property
    def kinetic(self) -> np.ndarray:
        points = self.model.shape[0]
        line = (points + 1) ** 2 * (1 - np.cos(np.pi * np.arange(1, points + 1) / (points + 1)))
        return functools.reduce(np.add.outer, [line] * len(self.model.shape))[..., None]

    def precondition(self, R: np.ndarray) -> np.ndarray:
        """Apply (−L/2 + 20)⁻¹ by sine transforms."""
        axes = tuple(range(len(self.model.shape)))
        modes = fft.dstn(R.reshape(*self.model.shape, -1), 1, axes=axes, workers=-1)
        return fft.idstn(modes / (self.kinetic + 20), 1, axes=axes, workers=-1).reshape(R.shape)

    def logits(self) -> np.ndarray:
        return np.where(np.arange(self.X.shape[1]) < self.electrons, 2.0, -2.0)


def scf(task: Task, eigensolver: Any) -> float:
    """Anderson mixing of the density, judged by the variational free energy of each output."""
    model, X, T = task.model, task.X, task.temperature
    levels = np.sum(X * (model.bare @ X), 0)
    density = X**2 @ occupy(levels, task.electrons, T)
    outputs, residuals, lowest = [], [], np.inf
    for cycle in range(MAX_CYCLES):
        potential = model.hartree(density)
        levels, X = eigensolver(task, model.bare + sparse.diags_array(potential), X, cycle)
        f = occupy(levels, task.electrons, T)
        output = X**2 @ f
        A = levels @ f + (model.hartree(output) / 2 - potential) @ output - T * entropy(f)
        if (lowest := min(lowest, A)) < task.goal:
            break
        outputs, residuals = [*outputs[-5:], output], [*residuals[-5:], output - density]
        weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1])[0]
        density = output - weights @ np.diff(outputs, axis=0)
    return lowest


def shift_invert(task: Task, H: Any, X: np.ndarray, cycle: int) -> Any:
    shift = np.min(np.sum(X * (H @ X), 0)) - 5
    # This ordering suits a symmetric matrix, and halves the fill of SciPy's default.
    factors = linalg.splu(
        (H - shift * sparse.eye_array(len(X))).tocsc(),
        "MMD_AT_PLUS_A",
        options={"SymmetricMode": True},
    )
    inverse = linalg.LinearOperator(H.shape, factors.solve, dtype=float)
    return linalg.eigsh(H, X.shape[1], sigma=shift, OPinv=inverse, v0=X.sum(1), tol=1e-5)


def lobpcg(task: Task, H: Any, X: np.ndarray, cycle: int) -> Any:
    """A few preconditioned iterations a cycle, from the last orbitals, as plane-wave codes do."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return linalg.lobpcg(
            H, X, M=task.precondition, tol=0.1 ** (2 + cycle), maxiter=2, largest=False
        )


class _Reached(Exception):
    pass


def with_pymanopt(task: Task) -> float:
    """Preconditioned Riemannian conjugate gradients, with analytic gradients and f = σ(t − μ)."""
    m, n = task.X.shape
    stiefel = pymanopt.manifolds.Stiefel(m, n)
    manifold = pymanopt.manifolds.Product([stiefel, pymanopt.manifolds.Euclidean(n)])
    values: list[float] = []
    latest: dict[str, Any] = {}

    def evaluate(X: np.ndarray, t: np.ndarray) -> dict[str, Any]:
        if latest.get("X") is not X:
            span = (t.min() - 40, t.max() + 40)
            mu = optimize.brentq(
                lambda mu: special.expit(t - mu).sum() - task.electrons, *span, xtol=1e-14
            )
            f = special.expit(t - mu)
            E, (by_X, levels) = task.model.value_and_gradient(X, f)
            by_f, room = levels - task.temperature * entropy_slope(f), f * (1 - f) + 1e-300
            values.append(E - task.temperature * entropy(f))
            latest.update(X=X, gradient=(by_X, room * (by_f - room @ by_f / room.sum())))
            if values[-1] < task.goal or len(values) >= MAX_EVALUATIONS:
                raise _Reached
        return latest

    @pymanopt.function.numpy(manifold)
    def cost(X: np.ndarray, t: np.ndarray) -> float:
        evaluate(X, t)
        return values[-1]

    @pymanopt.function.numpy(manifold)
    def gradient(X: np.ndarray, t: np.ndarray) -> Any:
        return evaluate(X, t)["gradient"]

    def precondition(point: Any, vector: Any) -> Any:
        return type(vector)([stiefel.projection(point[0], task.precondition(vector[0])), vector[1]])

    problem = pymanopt.Problem(
        manifold, cost, euclidean_gradient=gradient, preconditioner=precondition
    )
    solver = pymanopt.optimizers.ConjugateGradient(
        max_iterations=MAX_EVALUATIONS, min_gradient_norm=0, min_step_size=0, verbosity=0
    )
    with contextlib.suppress(_Reached):
        solver.run(problem, initial_point=[task.X, task.logits()])
    return min(values)


@jax.jit
def with_optax(problem: Any, logits: jax.Array, goal: float) -> jax.Array:
    """`optax.lbfgs` in one compiled loop, on X = orthonormalised W and f = σ(t − μ)."""

    def free_energy(parameters: Any) -> jax.Array:
        W, t = parameters

        def halve(_: int, bracket: jax.Array) -> jax.Array:
            too_many = jax.nn.sigmoid(t - bracket.mean()).sum() > problem.electrons
            return bracket.at[1 - too_many].set(bracket.mean())

        bracket = jax.lax.fori_loop(0, 60, halve, jnp.array([t.min() - 40, t.max() + 40]))
        mu = jax.lax.stop_gradient(bracket.mean())
        f = jax.lax.stop_gradient(jax.nn.sigmoid(t - mu))
        mu += f * (1 - f) @ (t - jax.lax.stop_gradient(t)) / (f @ (1 - f) + 1e-300)  # Its slope.
        X = W @ jnp.linalg.inv(jnp.linalg.cholesky(W.T @ W)).T
        return problem.free_energy(X, jax.nn.sigmoid(t - mu))

    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(free_energy)

    def step(carry: Any) -> Any:
        parameters, state, lowest = carry
        value, grad = value_and_grad(parameters, state=state)
        updates, state = solver.update(
            grad, state, parameters, value=value, grad=grad, value_fn=free_energy
        )
        return optax.apply_updates(parameters, updates), state, jnp.fmin(lowest, value)

    def unfinished(carry: Any) -> jax.Array:
        return (carry[2] >= goal) & (optax.tree.get(carry[1], "count") < MAX_EVALUATIONS)

    start = (problem.orbitals, logits)
    return jax.lax.while_loop(unfinished, step, (start, solver.init(start), jnp.inf))[2]
