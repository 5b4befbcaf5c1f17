"""Each kind of atom: its pseudopotential, and any shell that has a U."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from edft_jax.support.extras import require
from edft_jax.support.pytree import known_value
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.pseudopotentials.atom import outer_shell
from edft_jax.systems.crystal.pseudopotentials.interface import D_SHELL, Pseudopotential
from edft_jax.systems.crystal.pseudopotentials.library import (
    by_species,
    potentials_and_functional,
)
from edft_jax.systems.xc.functional import Functional

LETTERS = "spdf"
# A shell's energies besides U; see `terms/hubbard.py`.
COUPLINGS = "J0", "J", "alpha", "beta"
# In hartree: more than a shell's unscreened repulsion.
LARGEST_U = 1.0


@dataclass(frozen=True)
class HubbardShell:
    U: Any
    orbital: int  # Among the free atom's.
    couplings: dict[str, Any]  # Those of `COUPLINGS` that are given.
    electrons: float  # To start from.
    eigenvalues: np.ndarray | None  # (spins, 2l + 1): of n, to start from, unless negative.


@dataclass(frozen=True)
class Species:
    potential: Pseudopotential
    hubbard: HubbardShell | None

    @property
    def needs_spin(self) -> bool:
        return bool(self.hubbard and "beta" in self.hubbard.couplings)


def make_species(
    structure: Structure, given: SimpleNamespace
) -> tuple[tuple[Species, ...], Functional]:
    """Return the species in the structure's order, and the functional, which they may choose."""
    elements = dict(zip(structure.names, structure.elements, strict=True))
    potentials, functional = potentials_and_functional(
        elements, given.pseudopotential, given.xc, structure.spin_orbit
    )
    shells = for_species("U", given.hubbard, structure)
    species = (
        Species(
            potential,
            shells.get(name) and _hubbard_shell(name, elements[name], potential, **shells[name]),
        )
        for name, potential in zip(elements, potentials, strict=True)
    )
    return tuple(species), functional


def for_species(
    what: str, settings: Mapping[str, Any] | None, structure: Structure
) -> dict[str, Any]:
    """As in pw.x, a setting for the species "Fe" is not one for the species "Fe2"."""
    elements = dict(zip(structure.names, structure.elements, strict=True))
    unnamed = {name: None for name, element in elements.items() if element in elements}
    found = by_species({**unnamed, **(settings or {})}, elements)
    found = {name: own for name, own in found.items() if own is not None}
    if not found and (asked := [name for name, own in (settings or {}).items() if own is not None]):
        warnings.warn(
            f"{what} is given for {', '.join(asked)}, but the structure has only "
            f"{', '.join(elements)}, so there is none",
            stacklevel=7,
        )
    return found


def _hubbard_shell(
    name: str,
    element: str,
    potential: Pseudopotential,
    U: Any,
    shell: str | None = None,
    electrons: float | None = None,
    eigenvalues: np.ndarray | None = None,
    **couplings: Any,
) -> HubbardShell:
    if abs(value := known_value(U) or 0) > LARGEST_U:
        warnings.warn(f"{name}'s U is {value:g} hartree; was it meant in eV?", stacklevel=8)
    index = (
        _open_shell(name, potential)
        if shell is None
        else named_shell(name, element, potential, shell)
    )
    momentum, held, _ = potential.atom().orbitals[index]
    size = 2 * momentum + 1
    if electrons is not None and not 0 <= electrons <= 2 * size:
        raise ValueError(f"{name}'s shell cannot start with {electrons:g} electrons")
    if eigenvalues is not None and eigenvalues.shape not in ((1, size), (2, size)):
        raise ValueError(f"{name}'s shell has {size} orbitals; pass that many eigenvalues a spin")
    if np.size(couplings.get("J", ())) > momentum:
        raise ValueError(f"{name}'s {LETTERS[momentum]} shell takes {momentum} number(s) for J")
    return HubbardShell(U, index, couplings, held if electrons is None else electrons, eigenvalues)


def _open_shell(name: str, potential: Pseudopotential) -> int:
    """Prefer a partly filled shell, f before d; then a full one, d before f; then the outer."""
    ranks = [
        (is_open := held < 4 * ell + 2, ell if is_open else -ell, index)
        for index, (ell, held, _) in enumerate(potential.atom().orbitals)
        if ell >= D_SHELL and held > 0
    ]
    if not ranks:
        raise ValueError(
            f"U acts on a d or f shell unless another is named, and {name}'s pseudopotential has "
            "no electrons in either"
        )
    return max(ranks)[-1]


def shell_names(element: str, potential: Pseudopotential) -> list[str]:
    """Name each of the free atom's orbitals, such as "3d". Without labels, count from the outer."""
    orbitals, names = potential.atom().orbitals, []
    for index, label in enumerate(potential.orbital_labels or [""] * len(orbitals)):
        ell = orbitals[index].momentum
        alike = [i for i, own in enumerate(orbitals) if own.momentum == ell]
        occupied = sum(orbitals[i].occupation > 0 for i in alike)
        outer = max(outer_shell(require("ase.data").atomic_numbers[element], ell), ell)
        counted = f"{outer - occupied + 1 + alike.index(index)}{LETTERS[ell]}"
        names.append(label if re.fullmatch(rf"\d{LETTERS[ell]}", label) else counted)
    return names


def named_shell(name: str, element: str, potential: Pseudopotential, shell: str) -> int:
    """Find an orbital by a name such as "3d", or by "d", which means the outer occupied one."""
    momentum, orbitals = LETTERS.index(shell[-1]), potential.atom().orbitals
    labels = potential.orbital_labels or [""] * len(orbitals)
    if shell in labels:
        return labels.index(shell)
    occupied = [i for i, own in enumerate(orbitals) if own.momentum == momentum and own.occupation]
    if occupied and shell in LETTERS:
        return occupied[-1]
    if occupied and not any(labels[i] for i in occupied):
        # GTH's and atompaw's have no labels. The last is the element's outer shell of that kind.
        outer = outer_shell(require("ase.data").atomic_numbers[element], momentum)
        if 0 <= (depth := outer - int(shell[:-1])) < len(occupied):
            return occupied[-1 - depth]
    raise ValueError(f"U is put on {name}, but its pseudopotential has no occupied {shell}")
