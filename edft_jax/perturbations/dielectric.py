"""An insulator in a uniform electric field E, which adds E·r to the electrons' Hamiltonian."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import overlap
from edft_jax.perturbations.position import atomic_curvature, position_operator
from edft_jax.perturbations.solving import each_side, respond
from edft_jax.perturbations.unperturbed import Unperturbed
from edft_jax.problem.problem import Problem
from edft_jax.programs.program import program
from edft_jax.response.orbitals import LARGE_RESPONSE, moved_orbitals, response_hessian
from edft_jax.result import Result
from edft_jax.solve.minimize import minimize
from edft_jax.support.pytree import replace
from edft_jax.support.units import ANGSTROM, EV
from edft_jax.systems.crystal.model.lattice import volume
from edft_jax.systems.crystal.properties.state import GroundState
from edft_jax.systems.crystal.symmetry.action import directions

# An elementary charge, in debye per Å.
DEBYE_PER_ANGSTROM = 4.803204713


class Infrared(NamedTuple):
    frequencies: np.ndarray  # Of the transverse modes at Γ, in THz.
    intensities: np.ndarray  # In (D/Å)² per atomic mass unit, for each cell.


@dataclass(frozen=True, eq=False)
class Dielectric:
    """An insulator's response to a field.

    Attributes:
        epsilon: ε∞, the permittivity with the atoms held still, `(3, 3)`.
        born_charges: `[atom, i, j]` is the force along j for a unit field along i. They sum to the
            cell's charge.
        excess_charge: What had to be taken off their sum for that, `(3, 3)`. It falls to zero as
            the k-mesh and the cutoff converge.
    """

    epsilon: np.ndarray
    born_charges: np.ndarray
    excess_charge: np.ndarray

    @property
    def nac_params(self) -> dict[str, Any]:
        """What phonopy needs for the splitting of longitudinal modes."""
        factor = 1 / (EV * ANGSTROM)  # e²/(4π ε₀), in eV Å.
        return {"born": self.born_charges, "dielectric": self.epsilon, "factor": factor}

    def infrared(self, phonon: Any) -> Infrared:
        """Return the strength with which each mode of `edft_jax.phonons` absorbs."""
        if len(masses := phonon.primitive.masses) != len(self.born_charges):
            raise ValueError(f"these phonons are of {len(masses)} atoms, and so of another crystal")
        phonon = copy.copy(phonon)  # The caller's keeps its last results.
        phonon.run_qpoints([[0, 0, 0]], with_eigenvectors=True)
        moves = phonon.qpoints.eigenvectors[0].reshape(len(masses), 3, -1)
        dipoles = np.einsum("aij,ajm,a->mi", self.born_charges, moves, masses**-0.5)
        intensities = DEBYE_PER_ANGSTROM**2 * np.sum(abs(dipoles) ** 2, 1)
        return Infrared(phonon.qpoints.frequencies[0], intensities)


def dielectric(state: GroundState, *, progress: bool | None = None) -> Dielectric:
    """Return a converged insulator's ε∞ and Born charges.

    Along an axis that is not periodic the field is the one outside, so that a molecule's
    polarisability is (ε − 1) Ω / 4π.
    """
    crystal = Unperturbed(state)
    if not crystal.has_gap:
        raise ValueError(
            "a dielectric response needs an insulator, and this state has partly filled bands or "
            "a held Fermi level; if it has a gap, lower the temperature"
        )
    if crystal.model.exact_exchange is not None:
        raise ValueError("a dielectric response is not offered with a hybrid functional")
    if not crystal.is_insulator:  # Any free charge would screen the field completely.
        cold = state.problem.replace(temperature=0.0, entropy="fermi-dirac")
        result = minimize(cold, start=state.result, progress=progress)
        if not (crystal := Unperturbed(GroundState(cold, result))).is_insulator:
            raise ValueError("a dielectric response needs an insulator, and these bands overlap")
    atoms = len(crystal.model.structure.species)
    fields = directions(crystal.action.rotations, crystal.symmetry_saves_work)
    found = respond(crystal, _respond, np.repeat(fields[:, None], atoms, 1), progress, len(fields))
    susceptibility, charges = crystal.action.by_field(fields, *found)
    excess = charges.sum(0) - state.charge * np.eye(3)
    epsilon = np.eye(3) + 2 * np.pi * (susceptibility + susceptibility.T)
    return Dielectric(epsilon, charges - excess / atoms, excess)


@program(large=LARGE_RESPONSE)
def _respond(problem: Problem, result: Result, patterns: Array) -> tuple[Array, Array, Array]:
    """Return the polarisation and the forces for each unit field."""
    problem, result = _with_complex_orbitals(problem, result)
    energy: Any = problem.energy
    hessian, X, f = response_hessian(problem, result), result.orbitals, result.occupations
    rX, by_k, has_position = position_operator(hessian)

    def gradient(X: Array) -> Array:
        return jax.grad(lambda R: energy.at(energy.cell, R)(X, f))(energy.positions)

    def to_field(field: Array) -> tuple[Array, Array, Array]:
        V = jnp.tensordot(field, rX, 1)
        # V has only the full bands' columns. It is Hermitian, which gives the others'.
        dX, converged = moved_orbitals(hessian, V + X @ overlap(V, X))
        by_band = 2 * jnp.sum(rX.conj() * dX, -2).real * problem.weights[..., None]
        dipole = -by_band.reshape(3, -1).sum(1)
        slopes = jax.jvp(gradient, (X,), (dX,))[1]
        slopes += atomic_curvature(energy, X, f, field, jnp.tensordot(field, by_k, 1))
        forces = energy.part("ewald").charges[:, None] * field - slopes
        if (group := energy.symmetry) is not None:
            dipole, forces = (dipole @ group.rotations).mean(0), group.vectors(forces)
        return dipole / volume(energy.cell), forces, converged & has_position.all()

    return each_side(to_field, patterns[:, 0])


def _with_complex_orbitals(problem: Problem, result: Result) -> tuple[Problem, Result]:
    """Orbitals that are real at Γ do not stay so as k moves."""
    energy: Any = problem.energy
    if not (basis := energy.basis).real:
        return problem, result
    # The box is centred on G = 0, so −G lies at the mirrored place.
    mirror = jnp.flip(basis.sources[0]).at[basis.slots[0]].get(mode="fill", fill_value=-1)
    X = result.orbitals
    # cos + sin = ((1 − i) exp(i G·r) + (1 + i) exp(−i G·r)) / 2
    X = (0.5 - 0.5j) * X + (0.5 + 0.5j) * X[..., mirror, :] * basis.used[0, :, None]
    energy = replace(energy, basis=replace(basis, real=False))
    return replace(problem, energy=energy, dtype=X.dtype), replace(result, orbitals=X)
