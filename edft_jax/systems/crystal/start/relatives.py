"""The other problems that a crystal's orbitals may belong to. Their shape tells which.

If its spin was left open, a solve may end in a polarised problem: with the crystal's own space
group, or with the part that moves no atom, in which any collinear order can form. And a result may
have been stored for the structure as it was typed, without the symmetry that has been restored.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from edft_jax.problem.problem import Problem
from edft_jax.support.pytree import replace
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.discretisation import Discretisation
from edft_jax.systems.crystal.model.held_moments import Z_AXIS
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.spin import Spin

# In Bohr magnetons: moments that differ by less are alike.
SAME_MOMENT = 0.05


@dataclass(eq=False)
class Relatives:
    make_problem: Callable[[Model, Discretisation], Problem]
    model: Model
    chosen: Discretisation
    # The highest Stoner product at which polarised solves have come back with no moment.
    cleared: float = 0.0
    _built: dict[tuple[Discretisation, Spin], Problem] = field(default_factory=dict)

    def polarised(self, problem: Problem, moments: np.ndarray) -> Problem:
        """Return the problem with spin, which starts from these moments."""
        energy: Any = problem.energy
        if energy.spin.has_spinors:
            return self._with_settings_of(problem, self._along_z(moments))
        group, kind = energy.symmetry, self._any_order
        keeps_group = (
            group is not None and abs(group.scalars(moments) - moments).max() < SAME_MOMENT
        )
        if keeps_group and self._kpoints(kind) > len(problem.weights):
            kind = self.chosen
        relative = self._build(kind, moments)
        self._built[kind, Spin.COLLINEAR] = replace(relative, start=None)
        return self._with_settings_of(problem, relative)

    def problem_for(self, problem: Problem, blocks: Shape) -> Problem:
        """Return the problem that has these spins and k-points; this one, if there is no other."""
        relative = self._find(problem.energy, blocks)
        return problem if relative is None else self._with_settings_of(problem, relative)

    def energy_for(self, energy: Any, blocks: Shape) -> Any:
        """Do the same for an energy."""
        relative = self._find(energy, blocks)
        return energy if relative is None else self._at_geometry_of(energy, relative.energy)

    def _find(self, energy: Any, blocks: Shape) -> Problem | None:
        if len(blocks) not in (1, 2) or energy.spin.has_spinors:
            return None
        spin = Spin.NONE if len(blocks) == 1 else Spin.COLLINEAR
        if spin is energy.spin and self.chosen.as_typed:
            kinds, moments = [self.chosen.as_typed], self.model.structure.moments
        elif spin is Spin.COLLINEAR and energy.layout.stoner is not None:
            kinds, moments = [self._any_order, self.chosen], np.ones(len(energy.positions))
        else:
            return None
        for kind in kinds:
            if (kind, spin) not in self._built and self._kpoints(kind) == blocks[-1]:
                self._built[kind, spin] = replace(self._build(kind, moments), start=None)
            if (found := self._built.get((kind, spin))) and found.shape[:-2] == blocks:
                return found
        return None

    def _build(self, kind: Discretisation, moments: np.ndarray) -> Problem:
        """With no `as_typed`, a relative has none of its own."""
        return self.make_problem(self.model.with_moments(moments), replace(kind, as_typed=None))

    def _along_z(self, moments: np.ndarray) -> Problem:
        """Its orbitals look like the unpolarised ones, so it serves only as a trial."""
        vectors, chosen = np.outer(moments.round(2), Z_AXIS), self.chosen
        kpoints = replace(chosen.kpoints, signs=Spin.NONCOLLINEAR.k_signs)
        structure = replace(chosen.structure, moments=vectors)
        return self._build(replace(chosen, structure=structure, kpoints=kpoints), vectors)

    @cached_property
    def _any_order(self) -> Discretisation:
        structure = self.chosen.structure
        unlike = replace(structure, moments=np.arange(len(structure.species), dtype=float))
        return replace(self.chosen, structure=unlike)

    def _kpoints(self, kind: Discretisation) -> int:
        return kind.reduced()[0].block_count

    def _with_settings_of(self, problem: Problem, relative: Problem) -> Problem:
        """The problem may have been changed since it was built."""
        names = "electrons", "temperature", "entropy", "tolerance", "reservoir"
        energy = self._at_geometry_of(problem.energy, relative.energy)
        return replace(relative, energy=energy, **{name: vars(problem)[name] for name in names})

    def _at_geometry_of(self, energy: Any, other: Any) -> Any:
        other = other.with_negative_occupations() if energy.signed else other
        is_as_typed = other.spin == energy.spin
        if is_as_typed and energy.positions is self.chosen.structure.positions:
            return other
        return other.at(energy.cell, energy.positions)
