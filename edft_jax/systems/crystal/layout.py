"""How a crystal was set up, and the larger sizes that its programs are compiled for."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from edft_jax.problem.occupations.entropy import ENTROPIES
from edft_jax.problem.occupations.smearing import Smearing
from edft_jax.problem.padding import pad_start, with_spare_weights
from edft_jax.problem.problem import Problem
from edft_jax.problem.start import Recipe
from edft_jax.support.arrays import with_room
from edft_jax.support.pytree import aside, pytree, replace, static
from edft_jax.systems.crystal.basis.capacity import Capacity, common_capacities
from edft_jax.systems.crystal.basis.kpoints import KPoints
from edft_jax.systems.crystal.basis.plane_waves import PADDING_LEVEL
from edft_jax.systems.crystal.curvature.preconditioner import PlaneWavePreconditioner
from edft_jax.systems.crystal.start.relatives import Relatives
from edft_jax.systems.crystal.start.stoner import Stoner

# Spare bands lie at `PADDING_LEVEL`. They stay empty only below this temperature.
WARMEST_WITH_SPARE_BANDS = PADDING_LEVEL / 100


@pytree
class Layout:
    """What the host needs to know of a crystal's energy. A padded energy has none."""

    cutoff: Any
    cell: Any  # That in which the cutoff chooses the plane waves.
    kpoints: KPoints
    radii: Any  # Each atom's, which say where a vacuum begins.
    table_bytes: Any
    capacities: Any  # The needed `Capacity` and an ample one, flat.
    stoner: Stoner | None  # If the user left the spin open.
    adds_bands: bool = static()
    tetrahedra: str | None = static()
    relatives: Relatives | None = aside(default=None)
    model: Any = aside(default=None)
    discretisation: Any = aside(default=None)
    meshes: Any = aside(default=None)  # A hybrid's.

    @property
    def given_cell(self) -> np.ndarray:
        """The same lattice, in the vectors that the atoms had."""
        return np.linalg.inv(self.kpoints.change).round() @ np.asarray(self.cell)

    def sizes(self) -> tuple[Capacity, ...]:
        """Return the needed capacity, and an ample one."""
        return tuple(map(Capacity.from_flat, jax.device_get(self.capacities)))


def family(energy: Any) -> Hashable:
    """Return what crystals must have in common to share programs, whatever their `Capacity`."""
    bands = None if energy.layout.adds_bands else energy.layout.sizes()[0].bands
    shapes = tuple(map(np.shape, jax.tree.leaves((energy.parts, energy.symmetry, energy.exchange))))
    return energy.basis.grid, energy.basis.real, energy.spin, bands, shapes


def padded_energy(energy: Any, capacity: Capacity) -> Any:
    """Return the same energy at these sizes."""
    spare = capacity.kpoints - len(energy.basis.kpoints)
    basis = replace(energy.basis, band_grid=capacity.band_grid)
    return replace(
        energy.at(energy.cell, energy.positions),
        parts=tuple(part.padded(capacity) for part in energy.parts),
        augmented=energy.augmented and energy.augmented.padded(capacity.charge_chunks),
        basis=basis.padded(capacity.rows, capacity.box, spare),
        layout=None,
        padded_to=(family(energy), capacity.flat()),
    )


def padded_problem(problem: Problem, capacity: Capacity, spare_orbitals: bool) -> Problem:
    """Return the same problem at these sizes, as far as its start and its entropy allow."""
    K, start, (*spins, k, m, n) = problem.preconditioner, problem.start, problem.shape
    if not isinstance(K, PlaneWavePreconditioner) or K.waves is None:
        return problem
    # Spare orbitals must start empty, each on a row of its own, and stay so.
    has_occupations = isinstance(start, Recipe) or start.occupations is not None
    has_builtin_entropy = getattr(problem.entropy, "func", None) in ENTROPIES.values()
    has_builtin_entropy |= isinstance(problem.entropy, Smearing)
    is_cold = has_builtin_entropy and problem.temperature < WARMEST_WITH_SPARE_BANDS
    system: Any = problem.energy
    rows = system.spin.components * capacity.rows
    has_room = n < capacity.bands <= n + rows - m
    spare = spare_orbitals and has_occupations and is_cold and has_room
    has_count_for_each_kpoint = not spins and np.ndim(problem.electrons)
    if has_count_for_each_kpoint or not spare_orbitals:
        capacity = capacity._replace(kpoints=k)
    shape = (*spins, capacity.kpoints, rows, capacity.bands if spare else n)
    energy = padded_energy(problem.energy, capacity)
    by_wave = with_room(K.kinetic[:, :: system.spin.components], energy.basis.used.shape)
    kinetic = energy.basis.by_row(energy.basis.with_padding_raised(by_wave))
    waves = K.waves.padded(capacity.waves, capacity.wave_reach, energy.basis)
    return replace(
        problem,
        energy=energy,
        weights=with_spare_weights(problem.weights, capacity.kpoints),
        preconditioner=replace(K, kinetic=kinetic, waves=waves, bands=np.float64(n)),
        start=start.padded(shape) if isinstance(start, Recipe) else pad_start(start, shape),
        shape=shape,
    )


def padded_alike(problems: Sequence[Any]) -> list[Problem]:
    """Return crystals of one family, such that they will share their programs."""
    common = common_capacities([own.energy.layout.sizes()[0] for own in problems])
    layouts = (
        replace(own.energy.layout, capacities=np.array([capacity.flat()] * 2))
        for own, capacity in zip(problems, common, strict=True)
    )
    return [
        replace(own, energy=replace(own.energy, layout=layout))
        for own, layout in zip(problems, layouts, strict=True)
    ]
