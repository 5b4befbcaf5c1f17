"""A crystal's physics, with nothing of how it is sampled."""

import warnings
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from edft_jax.problem.reservoir import Reservoir
from edft_jax.support.pytree import known_value
from edft_jax.systems.crystal.dispersion import settings
from edft_jax.systems.crystal.exact_exchange import settings as exchange_settings
from edft_jax.systems.crystal.model.bonds import make_bonds
from edft_jax.systems.crystal.model.boundaries import Boundaries, Sawtooth
from edft_jax.systems.crystal.model.deformation import Deformation, structure_and_deformation
from edft_jax.systems.crystal.model.electrodes import make_reservoir, with_surroundings
from edft_jax.systems.crystal.model.held_moments import (
    Z_AXIS,
    HeldMoments,
    make_held_moments,
    needs_spinors,
)
from edft_jax.systems.crystal.model.occupations import Electrons, count_electrons, initial_charge
from edft_jax.systems.crystal.model.species import Species, for_species, make_species
from edft_jax.systems.crystal.model.spin import Spin
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.pseudopotentials.interface import Pseudopotential
from edft_jax.systems.xc.functional import Functional


@dataclass(frozen=True, eq=False)
class Model:
    structure: Structure
    deformation: Deformation
    species: tuple[Species, ...]
    electrons: Electrons
    functional: Functional
    hubbard_projectors: str
    terms: tuple[Any, ...]  # Classes of `Term`. Each says whether this model has it.
    is_spin_open: bool  # Whether a solve may go on with spin, if that is lower.
    dispersion: dict[str, Any] | None = None
    field: Any = None
    reservoir: Reservoir | None = None
    held: HeldMoments | None = None
    exact_exchange: dict[str, Any] | None = None  # A hybrid's settings.
    masses: np.ndarray | None = None  # The atoms', in atomic mass units.

    @property
    def spin(self) -> Spin:
        is_polarised = self.electrons.moment is not None or bool(self.structure.moments.any())
        is_polarised |= self.held is not None or any(own.needs_spin for own in self.species)
        if self.structure.has_spinors:
            return Spin.NONCOLLINEAR if is_polarised else Spin.PAIRED
        return Spin.COLLINEAR if is_polarised else Spin.NONE

    @property
    def potentials(self) -> list[Pseudopotential]:
        """Each species'."""
        return [own.potential for own in self.species]

    @property
    def charges(self) -> np.ndarray:
        """Each ion's."""
        return np.array([own.charge for own in self.potentials], float)[self.structure.species]

    def with_moments(self, moments: np.ndarray) -> "Model":
        """Return the model that starts from these moments."""
        structure = replace(self.structure, moments=moments)
        return replace(self, structure=structure, is_spin_open=False)


def make_model(atoms: Any, given: SimpleNamespace, terms: tuple[Any, ...]) -> Model:
    """Make the model that `crystal`'s checked keywords ask for."""
    structure, deformation = structure_and_deformation(
        atoms, given.species, given.cell, given.positions
    )
    structure = with_surroundings(
        _with_fields(structure, given.sawtooth, given.external_forces), given
    )
    structure, held = _with_spin(structure, given)
    species, functional = make_species(structure, given)
    functional = exchange_settings.with_settings(functional, given.exact_exchange)
    if structure.has_spinors and any(own.needs_spin for own in species):
        along_z = np.tile(Z_AXIS, (len(atoms), 1))
        structure = replace(structure, held_vectors=(*structure.held_vectors, along_z))
    if given.hubbard_v is not None and len(given.hubbard_v):
        has_shell = np.array([bool(own.hubbard) for own in species])[structure.species]
        structure = replace(structure, bonds=make_bonds(given.hubbard_v, has_shell))
    valence = sum(species[kind].potential.charge for kind in structure.species)
    charge = initial_charge(atoms) if given.charge is None else given.charge
    electrons = count_electrons(
        valence, charge, given.magnetization, given.temperature, given.smearing or "fermi-dirac"
    )
    if given.occupations is not None:
        electrons = electrons.pinned_to(given.occupations, structure.has_spinors)
    if known_value(charge) != 0:
        _require_finite_field(structure.boundaries, given.charged_sheet)
    says_nothing = given.magnetization is None and given.occupations is None
    says_nothing &= held is None and not any(own.needs_spin for own in species)
    is_spin_open = says_nothing and not atoms.has("initial_magmoms")
    projectors = given.hubbard_projectors
    dispersion = given.dispersion and settings.completed(given.dispersion, functional)
    model = Model(
        structure,
        deformation,
        species,
        electrons,
        functional,
        projectors,
        terms,
        is_spin_open,
        dispersion,
        given.field,
        make_reservoir(structure, given, valence),
        held,
        functional.exact
        and exchange_settings.checked("exact_exchange", given.exact_exchange or {}),
        atoms.get_masses(),
    )
    if functional.exact and electrons.tetrahedra:
        raise ValueError(f"{functional.name} is not offered with tetrahedra; take a smearing")
    if structure.has_spinors:
        _require_spinors_suit(model, given)
    return model


def _with_spin(
    structure: Structure, given: SimpleNamespace
) -> tuple[Structure, HeldMoments | None]:
    """Make the moments vectors if anything needs spinors, and say what holds them."""
    asked = dict(given.constrained_moments or {})
    for name in asked.keys() & {"moments", "polar_angles"}:
        asked[name] = for_species("a moment", asked[name], structure)
    asked = {name: own for name, own in asked.items() if not isinstance(own, dict) or own}
    if (given.spin_orbit or needs_spinors(asked)) and not structure.has_spinors:
        structure = replace(structure, moments=np.outer(structure.moments, Z_AXIS))
    held = make_held_moments(structure, asked) if len(asked) > 1 else None
    vectors = held.vectors(len(structure.species)) if held and structure.has_spinors else ()
    return replace(structure, spin_orbit=bool(given.spin_orbit), held_vectors=tuple(vectors)), held


def _require_spinors_suit(model: Model, given: SimpleNamespace) -> None:
    functional, shells = model.functional, [own.hubbard for own in model.species if own.hubbard]
    is_beyond_gga = functional.uses_tau or functional.kernel is not None
    refused = {
        "a fixed magnetization; hold the total in constrained_moments": given.magnetization
        is not None,
        "exact exchange for ultrasoft or PAW atoms": functional.exact is not None
        and any(own.is_augmented for own in model.potentials),
        "Hubbard's V": model.structure.bonds is not None,
        "a shell's starting eigenvalues": any(own.eigenvalues is not None for own in shells),
        f"{functional.name or 'a functional of tau'} in a magnet": is_beyond_gga
        and model.spin.is_magnetic,
    }
    if found := [what for what, is_asked in refused.items() if is_asked]:
        raise ValueError(
            f"non-collinear spin and spin-orbit coupling are not offered with {found[0]}"
        )


def _with_fields(
    structure: Structure, sawtooth: Sawtooth | None, forces: np.ndarray | None
) -> Structure:
    if forces is not None and forces.shape != structure.positions.shape:
        raise ValueError(f"external_forces has shape {forces.shape}; pass one row for each atom")
    if sawtooth is not None:
        past_the_top = (structure.scaled_positions[:, sawtooth.axis] - sawtooth.top) % 1
        if (past_the_top < sawtooth.width).any():
            message = (
                "an atom lies where the field is reversed; move its top (emaxpos) to the vacuum"
            )
            warnings.warn(message, stacklevel=6)
    rows = () if forces is None else tuple(map(tuple, forces.tolist()))
    boundaries = replace(structure.boundaries, sawtooth=sawtooth, forces=rows)
    return replace(structure, boundaries=boundaries)


def _require_finite_field(boundaries: Boundaries, allows_sheet: bool) -> None:
    if boundaries.has_metal:
        return
    if boundaries.has_field:
        raise ValueError("a field would carry a charged slab off; pass charge=0, or esm='bc2'")
    kind = {1: None if allows_sheet else "slab", 2: "wire"}.get(len(boundaries.open_axes))
    if kind:
        raise ValueError(
            f"a charged {kind} has an infinite energy in its field; pass charge=0 if the initial "
            "charges gave it one, or set atoms.pbc = True (--pbc T T T) for a uniform background"
            + ". esm='bc3' adds a counter-electrode; charged_sheet=True gives pw.x's finite energy"
            * (kind == "slab")
        )
