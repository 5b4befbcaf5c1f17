"""A solved crystal, set up again with only the symmetry that a perturbation leaves it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from edft_jax.problem.occupations.pinned import Pinned
from edft_jax.problem.problem import Problem, padded
from edft_jax.programs.program import program
from edft_jax.result import Result
from edft_jax.status import Status
from edft_jax.support import pytree
from edft_jax.support.arrays import resize
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.model.deformation import Deformation
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.problem import make_problem
from edft_jax.systems.crystal.properties.state import GroundState
from edft_jax.systems.crystal.start.transfer import find_transfer
from edft_jax.systems.crystal.symmetry.action import Action
from edft_jax.systems.crystal.symmetry.group import PRECISION, Symmetry, find_operations

# A crystal is an insulator if every occupation is this near to 0 or 1.
WHOLE = 1e-5
# This near, it has a gap that its smearing reaches across.
NEARLY_WHOLE = 0.05
# A state has a symmetry if that changes its density by less than this share of the highest.
SYMMETRIC = 3e-4


class Subgroup(NamedTuple):
    """The state with only the operations that some perturbations keep, and which those are."""

    members: list[int]
    problem: Problem
    result: Result


class Unperturbed:
    """An insulator keeps only its full bands, at zero temperature, unless `as_metal`.

    Attributes:
        model, discretisation: What sets it up, with the atoms where they were solved.
        action: That of the operations which the solved state really has.
    """

    def __init__(self, state: GroundState, as_metal: bool = False) -> None:
        _require_minimum(state)
        self.state, self.energy = state, cast(CrystalEnergy, state.problem.energy)
        self.model, self.discretisation = _at_solved_geometry(self.energy)
        f = np.asarray(state.result.occupations)
        counts = f.round().sum(-1)
        count, missing = np.asarray(state.problem.electrons), abs(f - f.round()).max()
        surplus = np.sum(np.asarray(state.problem.weights) * counts) - count.sum()
        self.has_gap = missing < NEARLY_WHOLE and not np.ptp(counts, axis=-1).any()
        self.has_gap &= abs(surplus) < WHOLE and state.problem.reservoir is None
        self.is_insulator = self.has_gap and missing < WHOLE and not as_metal
        self.bands = int(counts.max()) if self.is_insulator else f.shape[-1]
        self.occupations = (f.round() if self.is_insulator else f)[..., : self.bands]
        electrons = replace(self.model.electrons, counts=count, total=float(count.sum()))
        if self.is_insulator:
            electrons = replace(electrons, temperature=0.0, smearing="fermi-dirac")
        elif isinstance(state.problem.entropy, Pinned):
            raise ValueError("fractional occupations that are given have no response; free them")
        self.model = replace(self.model, electrons=electrons)
        group = self._group()
        if group is None:
            self.discretisation = replace(self.discretisation, symmetry=False)
        self.action = Action.of(group, self.model.structure.scaled_positions)

    @property
    def cell(self) -> np.ndarray:
        """The solved one, in the atoms' vectors. phonopy needs them reversed if left-handed."""
        cell = self.energy.layout.given_cell @ self.model.deformation.stretch
        return cell * np.sign(np.linalg.det(cell))

    @property
    def scaled_positions(self) -> np.ndarray:
        return np.asarray(self.energy.positions) @ np.linalg.inv(self.cell)

    @property
    def symmetry_saves_work(self) -> bool:
        """Whether the space group left any k-points out."""
        used = self.energy.layout.kpoints
        return used.block_count < used.merged(np.eye(3)[None])[0].block_count

    def with_smearing(self, problem: Problem) -> Problem:
        """Give a metal's new problem the state's smearing, which may not be its model's."""
        if self.is_insulator:
            return problem
        old, energy = self.state.problem, cast(CrystalEnergy, problem.energy)
        return pytree.replace(
            problem,
            energy=energy.with_negative_occupations() if self.energy.signed else energy,
            temperature=old.temperature,
            entropy=old.entropy,
        )

    def subgroups(self, patterns: np.ndarray) -> Iterator[Subgroup]:
        """Gather those that keep the same operations. Each pattern is a vector at every atom."""
        own, alike, marked = self.discretisation, defaultdict(list), {}
        uses_group = bool(own.symmetry) and self.symmetry_saves_work
        for index, pattern in enumerate(patterns):
            structure = replace(own.structure, pattern=pattern / (abs(pattern).max() or 1))
            kept = find_operations(structure, PRECISION) if uses_group else ()
            alike[key := b"".join(part.tobytes() for part in kept)].append(index)
            marked[key] = replace(own, structure=structure, symmetry=uses_group and own.symmetry)
        for key, members in alike.items():
            yield Subgroup(members, *self._carried_to(marked[key]))

    def _carried_to(self, discretisation: Discretisation) -> tuple[Problem, Result]:
        chosen = replace(discretisation, bands=self.bands)
        problem, old = self.with_smearing(make_problem(self.model, chosen)), self.state.result
        transfer = find_transfer(self.energy, problem.energy, np.eye(3))
        assert transfer is not None and transfer.is_lossless
        if not chosen.symmetry:  # It is likely one of many frames, which should share programs.
            problem = padded(problem, spare_orbitals=False)
        X, levels = (
            np.asarray(own)[..., : self.bands] for own in (old.orbitals, old.solver_levels)
        )
        known = {
            "orbitals": resize(transfer.orbitals(X), problem.shape),
            "occupations": transfer.by_band(self.occupations),
            "levels": transfer.by_band(levels),
            "fermi_level": np.asarray(old.fermi_level),
        }
        K = problem.preconditioner
        K = pytree.replace(K, waves=None) if self.is_insulator else K  # Nothing screens.
        energy = pytree.replace(problem.energy, layout=None)
        return (
            pytree.replace(problem, energy=energy, preconditioner=K, start=None),
            pytree.replace(old, **dict.fromkeys(vars(old)) | known),
        )

    def _group(self) -> Symmetry | None:
        """A solve that saved no k-point by symmetry was free to break it."""
        if not self.discretisation.symmetry:
            return None
        group = replace(self.discretisation, symmetry="always").reduced()[1]
        used = self.energy.symmetry
        if group is None or (used is not None and _is_same(group, used)):
            return group
        result = self.state.result
        density = np.asarray(self.energy.density(result.orbitals, result.occupations))
        density = density.reshape(-1, *density.shape[-3:])
        change = abs(np.asarray(_averaged(group, density)) - density).max()
        return group if change < SYMMETRIC * density.max() else None


def _require_minimum(state: GroundState) -> None:
    if not isinstance(state, GroundState):
        raise TypeError(f"state is a {type(state).__name__}; pass a GroundState, or calc.state")
    if not state.result.converged:
        message = Status(int(state.result.status)).message
        raise ValueError(f"a response needs a converged state, and this one is not: {message}")
    layout = cast(CrystalEnergy, state.problem.energy).layout
    if layout.tetrahedra:
        raise ValueError("tetrahedra give no minimum, and so no response; take a smearing")
    if layout.model is None:
        raise ValueError("JAX has rebuilt this problem; pass the one that edft_jax.crystal made")


def _at_solved_geometry(energy: Any) -> tuple[Model, Discretisation]:
    """A calculator moves the atoms of a problem, and keeps the rest."""
    model, own = energy.layout.model, energy.layout.discretisation
    stretch = np.linalg.solve(own.structure.cell, energy.cell)
    structure = replace(
        own.structure, positions=np.asarray(energy.positions) @ np.linalg.inv(stretch)
    )
    model = replace(
        model,
        structure=replace(structure, moments=model.structure.moments),
        deformation=Deformation(stretch, is_exact=True),
        is_spin_open=False,
    )
    return model, replace(own, structure=structure, as_typed=None)


def _is_same(group: Symmetry, other: Symmetry) -> bool:
    return all(
        np.array_equal(getattr(group, name), getattr(other, name))
        for name in ("images", "translates")
    )


@program()
def _averaged(group: Symmetry, density: Array) -> Array:
    return group.fields(density)
