"""The method's variables: orbitals X, and a Hermitian matrix η whose eigenvalues fix f.

With η = U diag(e) U†, the free energy is evaluated at (XU, f(e)). X stays unrotated between steps,
so the memory needs no transport.

The width w is a level shift that makes f(e) continuous even at T = 0; see `filling.fill`. With
h = X†HX and R = HX − Xh, the residual r = h − diag(e + w (f − ½)) vanishes at self-consistency.
K is the problem's preconditioner.

The orbital part of a gradient or a step may be in single precision. It tends to zero, and its
rounding with it, so the minimum is as accurate as ever. X itself and all sums keep every digit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import (
    complement,
    dagger,
    diagonal_matrix,
    eigh,
    hermitian_part,
    inverse_root,
    overlap,
    pair_inner,
    reorthonormalise,
    squared_lengths,
    with_diagonal,
)
from edft_jax.methods.lbfgs import free_count, stiff_modes
from edft_jax.methods.lbfgs.stiff_modes import Screening
from edft_jax.problem.curvature.screening import potential
from edft_jax.problem.occupations.filling import depth_below_mu
from edft_jax.problem.occupations.pinned import Pinned
from edft_jax.problem.occupations.spectral import at_fixed_count, divided_differences
from edft_jax.problem.occupations.state import Occupations
from edft_jax.problem.point import Point
from edft_jax.problem.problem import Problem, preconditioned
from edft_jax.sharding.axes import ByBand, Matrices, Orbitals
from edft_jax.support import shapes
from edft_jax.support.pytree import pytree, replace
from edft_jax.support.rounding import single_precision

# Empty orbitals weigh this much in the objective, so that they converge once the rest has.
EMPTY_WEIGHT = {"float64": 1e-12, "float32": 1e-5}
# An entry of η is inert if changing it by one width moves the occupations by less than this.
INERT = 1e-8
# At T = 0, a start's occupation this near a bound counts as on it. Otherwise the slope would
# promise a gain that ends at the bound, and the first step would be rejected again and again.
NEARLY_WHOLE = 1e-3


class Vector(NamedTuple):
    """A gradient or a step."""

    X: Orbitals
    eta: Matrices
    electrons: Any = None  # If a reservoir frees their count.

    def widened(self) -> "Vector":
        """Return this in full precision, to be summed."""
        return self._replace(X=self.X.astype(self.eta.dtype))

    def rounded_like(self, other: "Vector") -> "Vector":
        return self._replace(X=self.X.astype(other.X.dtype))

    def dot(self, other: "Vector") -> Array:
        return pair_inner(self.widened().parts, other.widened().parts)

    @property
    def parts(self) -> list[Array]:
        return jax.tree.leaves(self)


@pytree
class Iterate:
    """An evaluated point in these coordinates, with its derivatives. All but D are unrotated."""

    e: ByBand
    U: Matrices
    D: Matrices  # The divided differences of f(e), in η's eigenbasis.
    r: Matrices  # Also the change that would make η self-consistent.
    g: Vector  # The gradient.
    Kg: Vector  # The preconditioned gradient.
    screening: Screening | None
    uptake: free_count.Uptake | None = None


@pytree
class Step:
    """A move s from the current iterate, which is `length` times the quasi-Newton step."""

    s: Vector
    slope: Array  # g·s
    length: Array

    def scaled(self, factor: Array) -> "Step":
        return jax.tree.map(lambda leaf: (factor * leaf).astype(leaf.dtype), self)


def tangent_dtype(problem: Problem) -> np.dtype:
    """Return the type of a `Vector`'s orbital part."""
    dtype = np.dtype(problem.dtype)
    return single_precision(dtype) if problem.preconditioner.allows_single_precision else dtype


def first_eigenvalues(problem: Problem, point: Point) -> Array:
    """Return an e that gives the point's occupations; at a bound, as near its level as allowed."""
    f = point.occupations
    e = point.fermi_level - depth_below_mu(problem, f, point.width)
    shifted = point.levels - point.width * (f - 0.5)
    if isinstance(problem.entropy, Pinned):
        return shifted
    margin = jnp.where(problem.temperature == 0, NEARLY_WHOLE, 0)
    e = jnp.where(f <= margin, jnp.maximum(e, shifted), e)
    return jnp.where(f >= 1 - margin, jnp.minimum(e, shifted), e)


def iterate_at(
    problem: Problem, point: Point, e: Array, U: Array, last: Iterate, step: Step
) -> Iterate:
    """The gradient is (2 R diag f, −D ∘ r), and the preconditioned gradient (K R, −r)."""
    X, f, K = point.orbitals, point.occupations, problem.preconditioner
    weights, D = problem.weights[..., None], divided_differences(problem, e, f, point.width)
    r = with_diagonal(hermitian_part(point.h), point.levels - point.width * (f - 0.5) - e)
    R, screening = point.R, None
    if (modes := K.stiff_modes()) is not None:
        assert last.screening is not None
        move = step.s.X, dagger(last.U) @ U
        screening = stiff_modes.screening_at(problem, modes, point, D, last.screening, *move)
        u = screening.dielectric.screen(problem, r)[1]
        R = stiff_modes.screened_residual(modes, screening, point, u)
    scale = 2 * weights * (f + EMPTY_WEIGHT[f.dtype.name])
    g_X = _tangent_product(problem, R, scale[..., None] * dagger(U))
    Kg_X = _tangent_product(problem, preconditioned(problem, R, X, point.levels), dagger(U))
    g = Vector(g_X, _unrotate(U, _eta_gradient(problem, screening, D, r)))
    Kg = Vector(Kg_X, -_unrotate(U, at_fixed_count(problem, D, r)))
    shapes.assert_trees_all_equal_shapes(g, Kg, Vector(X, U))
    if problem.reservoir is None:
        return Iterate(e, U, D, _unrotate(U, r), g, Kg, screening)
    uptake = free_count.uptake_at(problem, point, e, D)
    g = g._replace(electrons=uptake.gradient(problem, screening, r, uptake.excess))
    Kg = Kg._replace(electrons=free_count.preconditioned(problem, point, e, uptake, D, g.electrons))
    return Iterate(e, U, D, _unrotate(U, r), g, Kg, screening, uptake)


def gradient_in_new_metric(problem: Problem, old: Iterate, new: Iterate) -> Vector:
    """Return the gradient at `old` as it would be with the divided differences of `new`."""
    r = _rotate(new.U, old.r)
    g = Vector(old.g.X, _unrotate(new.U, _eta_gradient(problem, new.screening, new.D, r)))
    if old.uptake is None or new.uptake is None:
        return g
    return g._replace(electrons=new.uptake.gradient(problem, new.screening, r, old.uptake.excess))


def screened_hamiltonian(problem: Problem, point: Point, at: Iterate) -> Array:
    """Return h without the part of the potential that the occupations are about to screen."""
    h = hermitian_part(point.h)
    if at.screening is None:
        return h
    u = at.screening.dielectric.screen(problem, _rotate(at.U, at.r))[1]
    return h - potential(u, at.screening.dielectric.M, h)


def with_inert_entries_solved(problem: Problem, at: Iterate, width: Array, s: Vector) -> Vector:
    """Set η to h directly, by the step r, where df/de ≈ 0 and the gradient says nothing."""
    r, D = _rotate(at.U, at.r), at.D
    active = (D * width > INERT) * at_fixed_count(problem, D, _rotate(at.U, s.eta) - r)
    return s._replace(eta=_unrotate(at.U, r + active))


def retract(
    problem: Problem, point: Point, at: Iterate, step: Step, filling: Occupations
) -> tuple[Step, Array, Occupations, Array, Array]:
    """Take the step, turning no orbital by more than 45°; return it with the new X, f, e and U."""
    dX = complement(point.orbitals.astype(step.s.X.dtype), step.s.X)
    longest = jnp.sqrt(squared_lengths(dX).max())
    step = replace(step, s=step.s._replace(X=dX)).scaled(jnp.minimum(1, 1 / longest))
    problem = free_count.after_step(problem, step.s.electrons)
    dX, change = _tangent_product(problem, step.s.X, at.U), _rotate(at.U, step.s.eta)
    X = point.orbitals + dX
    Z = inverse_root(overlap(X, X))
    if at.screening is None or (modes := problem.preconditioner.stiff_modes()) is None:
        e, V = eigh(diagonal_matrix(at.e) + change)
        f, e = filling.refilled(problem, e, point.width, point.fermi_level)
    else:
        move = stiff_modes.Move(at.e, change, dX, Z)
        e, V, f = stiff_modes.relax(problem, modes, at.screening, point, move, step.slope, filling)
    return step, X @ (Z @ V), f, e, reorthonormalise(at.U @ V)


def _tangent_product(problem: Problem, Z: Array, A: Array) -> Array:
    dtype = tangent_dtype(problem)
    return Z.astype(dtype) @ A.astype(dtype)


def _eta_gradient(problem: Problem, screening: Screening | None, D: Array, r: Array) -> Array:
    if screening is not None:
        return stiff_modes.screened_gradient(problem, screening, r)
    return -problem.weights[..., None, None] * D * at_fixed_count(problem, D, r)


def _rotate(U: Array, A: Array) -> Array:
    return dagger(U) @ A @ U


def _unrotate(U: Array, A: Array) -> Array:
    return U @ A @ dagger(U)
