"""Each band's weight on the free atoms' orbitals, after Löwdin's orthogonalisation of those."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from edft_jax.geometry.stiefel import overlap
from edft_jax.problem.problem import LARGE_PROGRAM
from edft_jax.problem.start import State
from edft_jax.programs.program import program
from edft_jax.result import Result
from edft_jax.support import checks
from edft_jax.support.arrays import resize
from edft_jax.systems.crystal.basis.harmonics import harmonic_rotations
from edft_jax.systems.crystal.basis.kpoints import IDENTITY
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.species import LETTERS, shell_names
from edft_jax.systems.crystal.model.spin import PAULI
from edft_jax.systems.crystal.observables.atomic_orbitals import AtomicOrbitals, atomic_orbitals
from edft_jax.systems.crystal.observables.observable import Geometry
from edft_jax.systems.crystal.properties import dos
from edft_jax.systems.crystal.properties.bands import RESIDUAL, listed_points, potentials_of
from edft_jax.systems.crystal.properties.eigenstates import solve_at_each
from edft_jax.systems.crystal.properties.empty_levels import converged_states
from edft_jax.systems.crystal.properties.reference_level import reference_level

# The real harmonics, for m = −l, …, l.
HARMONICS = {
    "s": [""],
    "p": ["y", "z", "x"],
    "d": ["xy", "yz", "z2", "xz", "x2-y2"],
    "f": ["y(3x2-y2)", "xyz", "yz2", "z3", "xz2", "z(x2-y2)", "x(x2-3y2)"],
}
# In hartree. Weights are of first order in the orbitals' error, where levels are of second.
STATE_RESIDUAL = 1e-4

Groups = Mapping[str, tuple[Any, str | None]]


class Orbital(NamedTuple):
    atom: int
    species: str
    element: str
    shell: str  # Such as "3d".
    harmonic: str  # Such as "xy".


@dataclass(frozen=True, eq=False, repr=False)
class Projections:
    """What `GroundState.projections` returns, in hartree.

    Attributes:
        orbitals: Each one's `atom`, `species`, `element`, `shell` and `harmonic`.
        weights: `(spins, k, bands, orbitals)`. A band's sum to 1, less what the orbitals miss.
        levels: `(spins, k, bands)`.
        kpoints: In the reciprocal vectors of the atoms' cell.
        kpoint_weights: They sum to 1. None for listed points.
        occupations: Those of the levels, from 0 to 1. None unless the points are the solve's own.
        reference_level: The Fermi level, the middle of a gap, or the top of full bands.
        degeneracy: The electrons in a full band.
        spin_weights: For spinors, ⟨σ⟩ within each orbital, `(3, k, bands, orbitals)`.
    """

    orbitals: tuple[Orbital, ...]
    weights: np.ndarray
    levels: np.ndarray
    kpoints: np.ndarray
    kpoint_weights: np.ndarray | None
    occupations: np.ndarray | None
    reference_level: float
    degeneracy: float
    spin_weights: np.ndarray | None
    hartree: float = 1.0  # In the unit of these energies.

    def __repr__(self) -> str:
        return "Projections({} spins, {} k-points, {} bands, {} orbitals)".format(
            *self.weights.shape
        )

    def in_units(self, hartree: float) -> "Projections":
        """Return them in another unit of energy, given a hartree in that."""
        scale = hartree / self.hartree
        return replace(
            self,
            levels=scale * self.levels,
            reference_level=scale * self.reference_level,
            hartree=hartree,
        )

    @property
    def populations(self) -> np.ndarray:
        """The electrons in each orbital, `(spins, orbitals)`. A single spin counts both."""
        if self.occupations is None or self.kpoint_weights is None:
            raise ValueError("only the solve's own k-points and all its bands give charges")
        held = self.degeneracy * self.kpoint_weights[:, None] * self.occupations
        return np.einsum("skn,skno->so", held, self.weights)

    @property
    def charges(self) -> np.ndarray:
        """Löwdin's: the valence electrons on each atom."""
        return np.bincount([own.atom for own in self.orbitals], self.populations.sum(0))

    @property
    def shells(self) -> list[tuple[str, str]]:
        """Each species' shells, as arguments for the methods below."""
        return list(dict.fromkeys((own.species, own.shell) for own in self.orbitals))

    def grouped_weights(self, groups: Groups | None = None) -> dict[str, np.ndarray]:
        """Return `band_weights` by each label's atoms and orbital; by default, for each shell."""
        return {name: self.band_weights(*own) for name, own in self._groups(groups).items()}

    def grouped_states(
        self, groups: Groups | None = None, width: float | None = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Do the same for `density_of_states`, whose curves share their energies."""
        found = {
            name: self.density_of_states(*own, width) for name, own in self._groups(groups).items()
        }
        return next(iter(found.values()))[0], {name: own[1] for name, own in found.items()}

    def _groups(self, given: Groups | None) -> Groups:
        return given or {" ".join(own): own for own in self.shells}

    def band_weights(self, atoms: Any = None, orbital: str | None = None) -> np.ndarray:
        """Return the sum over some orbitals, `(spins, k, bands)`.

        Args:
            atoms: An index, an element or a species, a list of these, or a mask; by default all.
            orbital: Such as "d", "3d" or "pz"; by default all.
        """
        return self.weights @ self._chosen(atoms, orbital)

    def density_of_states(
        self, atoms: Any = None, orbital: str | None = None, width: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return energies, and each spin's states in those orbitals, as Gaussians of this width."""
        if self.kpoint_weights is None:
            raise ValueError("a density of states needs a mesh, and not listed k-points")
        weights = self.degeneracy * self.kpoint_weights[:, None] * self.band_weights(atoms, orbital)
        width = dos.WIDTH * self.hartree if width is None else checks.positive("width", width)
        return dos.gaussians(self.levels, weights, width)

    def _chosen(self, atoms: Any, orbital: str | None) -> np.ndarray:
        chosen, count = np.full(len(self.orbitals), atoms is None), self.orbitals[-1].atom + 1
        if np.asarray(atoms).dtype == bool:
            if np.shape(atoms) != (count,):
                raise ValueError(f"a mask of atoms needs one entry for each of the {count}")
            atoms = np.flatnonzero(atoms)
        for key in () if atoms is None else np.array(atoms, object).ravel():
            marks = [
                key in (own.atom, own.atom - count, own.species, own.element)
                for own in self.orbitals
            ]
            if not any(marks):
                raise ValueError(
                    f"atoms={key!r} is no index, element or species of these {count} atoms"
                )
            chosen |= marks
        if orbital is not None:
            n, letter, harmonic = re.findall(r"^(\d*)(.?)_?(.*)$", str(orbital).lower())[0]
            names = [(own.shell[:-1], own.shell[-1], own.harmonic) for own in self.orbitals]
            known = dict.fromkeys(
                own.shell for own, mark in zip(self.orbitals, chosen, strict=True) if mark
            )
            chosen &= [n in ("", a) and letter == b and harmonic in ("", c) for a, b, c in names]
            if not chosen.any():
                raise ValueError(f"orbital={orbital!r}: those atoms have {', '.join(known)}")
        return chosen


def projections(energy: CrystalEnergy, result: Result, kpts: Any, count: int) -> Projections:
    """On a mesh, the weights are averaged over the space group, as the whole mesh would give."""
    if (model := energy.layout.model) is None:
        raise TypeError(
            "projections need the problem as `crystal` made it, and not a copy from JAX"
        )
    atomic = atomic_orbitals(model, float(energy.layout.cutoff), (), is_orthogonalised=True)
    is_listed = hasattr(kpts, "kpts") or np.ndim(np.array(kpts, object)) == 2
    mesh, f = None if is_listed else dos.irreducible_mesh(energy, kpts), None
    points = listed_points(energy, kpts) if mesh is None else mesh.irreducible()
    if kpts is None:
        levels, P = _at_own_points(energy, result, atomic, count)
        f = energy.spin.by_channel(np.asarray(result.occupations))
        f = resize(f, (count,)) if count >= f.shape[-1] else None
    else:

        def project(_: int, at: CrystalEnergy, levels: np.ndarray, psi: np.ndarray) -> Any:
            return levels[:, :count], np.asarray(_of_orbitals(at, atomic, psi[:, None]))[
                :, 0, :, :count
            ]

        found = solve_at_each(
            energy, potentials_of(energy, result), points, count, RESIDUAL, project
        )
        levels, P = (np.stack(own, 1) for own in zip(*found, strict=True))
    group = None if is_listed else jax.device_get(energy.symmetry)
    orbitals, weights = zip(*_by_orbital(model, atomic, group, P.mT), strict=True)
    order = np.argsort([own.atom for own in orbitals], kind="stable")
    by_field, spin = np.stack(weights, -1)[..., order], energy.spin
    # Over a whole mesh, time reversal leaves no spin.
    moments = by_field[1:] * (is_listed or spin.is_magnetic) if spin.has_spinors else None
    return Projections(
        tuple(orbitals[index] for index in order),
        by_field[: spin.channels],
        levels,
        points,
        None if mesh is None else mesh.shares(),
        f,
        reference_level(result, levels),
        spin.degeneracy,
        moments,
    )


def _at_own_points(
    energy: CrystalEnergy, result: Result, atomic: AtomicOrbitals, count: int
) -> tuple[np.ndarray, np.ndarray]:
    levels, X = converged_states(energy, result, count, STATE_RESIDUAL)
    P = energy.run(
        lambda energy, state: _of_state(energy, atomic, state), X, np.zeros(levels.shape)
    )
    P = energy.spin.by_channel(np.asarray(P))[:, : X.shape[-3], :, :count]
    return energy.spin.by_channel(levels), P


def _by_orbital(model: Model, atomic: AtomicOrbitals, group: Any, P: np.ndarray) -> Any:
    """Yield each orbital with its weights, given the amplitudes `(spins, k, bands, columns)`."""
    structure, has_spinors = model.structure, model.spin.has_spinors
    P = np.concatenate([P[..., ::2], P[..., 1::2]]) if has_spinors else P

    def weights_of(own: np.ndarray, turn: np.ndarray = IDENTITY) -> np.ndarray:
        if not has_spinors:
            return abs(own) ** 2
        found = np.einsum("s...,pst,t...->p...", own.conj(), PAULI, own).real
        return np.concatenate([found[:1], np.tensordot(turn, found[1:], 1)])

    for kind, (name, element) in enumerate(zip(structure.names, structure.elements, strict=True)):
        atoms = np.flatnonzero(structure.species == kind)
        for index, shell in enumerate(shell_names(element, model.potentials[kind])):
            own = P[..., atomic.columns_of(kind, index)]
            weights = weights_of(own)
            if group is not None:
                turns = np.asarray(harmonic_rotations(group.rotations, LETTERS.index(shell[-1])))
                images = np.searchsorted(atoms, group.images[:, atoms])
                spins = group.spins if has_spinors else [IDENTITY] * len(turns)
                moves = zip(images, turns, spins, strict=True)
                turned = sum(weights_of(own[..., to, :] @ D.T, spin) for to, D, spin in moves)
                weights = group.translates[np.ix_(atoms, atoms)] @ turned / len(turns)
            for (place, m), atom in np.ndenumerate(np.broadcast_to(atoms[:, None], own.shape[-2:])):
                yield (
                    Orbital(int(atom), name, element, shell, HARMONICS[shell[-1]][m]),
                    weights[..., place, m],
                )


def _amplitudes(energy: CrystalEnergy, atomic: AtomicOrbitals, psi: Array) -> Array:
    S = None if energy.augmentation is None else energy.augmentation.overlap
    return overlap(
        atomic.duals(Geometry(energy.basis, energy.cell, energy.positions, overlap=S)), psi
    )


@program(large=LARGE_PROGRAM)
def _of_state(energy: CrystalEnergy, atomic: AtomicOrbitals, state: State) -> Array:
    energy, X = energy.tabulated(), state.orbitals
    table = energy.augmentation
    return _amplitudes(energy, atomic, X if table is None else table.overlap.orbitals(X)[0])


@program(large=LARGE_PROGRAM)
def _of_orbitals(energy: CrystalEnergy, atomic: AtomicOrbitals, psi: Array) -> Array:
    return _amplitudes(energy.tabulated(), atomic, psi)
