"""The HUBBARD card of a pw.x input, or the keywords that older inputs have in its place."""

import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edft_jax.files.arithmetic import number
from edft_jax.files.pw.syntax import PwInput
from edft_jax.pw.species import PwSpecies
from edft_jax.support.extras import require
from edft_jax.support.units import EV
from edft_jax.systems.crystal.keywords import PROJECTORS
from edft_jax.systems.crystal.model.bonds import Bond
from edft_jax.systems.crystal.model.species import LETTERS, named_shell
from edft_jax.systems.crystal.pseudopotentials.atom import outer_shell
from edft_jax.systems.crystal.terms.hubbard import ATOMIC_RATIOS

# The shell that the older keywords mean, by ranges of atomic numbers. Any other element's is d.
OLD_SHELLS = {"s": [(1, 1)], "p": [(6, 8), (33, 33)], "f": [(58, 71), (90, 103)]}
OLD_KEYWORD = re.compile(r"hubbard_(u|j0|alpha|beta|j|v)\(([\d,]+)\)")
SHELL = r"(\S+)-(\d[spdf])"
ON_SITE_LINE = re.compile(rf"(u|j0|j|b|e2|e3|alpha|beta) {SHELL} (\S+)")
V_LINE = re.compile(rf"v {SHELL} {SHELL} (\d+) (\d+) (\S+)")
# As `crystal` spells them, and the place of each among the numbers of its J.
NAMES, PARTS_OF_J = (
    {"u": "U", "j0": "J0", "alpha": "alpha", "beta": "beta"},
    {"j": 0, "b": 1, "e2": 1, "e3": 2},
)
# pw.x numbers the atoms of these cells in turn.
CELLS = sorted(itertools.product((-1, 0, 1), repeat=3), key=any)
# In bohr: pairs of the same species and this near in length share one V.
SAME_LENGTH = 6e-4


class Hubbard(NamedTuple):
    """Energies are in hartree."""

    projectors: str
    shells: dict[int, dict[str, Any]]  # By species, as `crystal` takes each.
    V: dict[tuple[int, int], float]  # By an atom, and one of pw.x's 27 cells' atoms.

    @property
    def kind(self) -> int:
        """pw.x's lda_plus_u_kind."""
        return 2 if self.V else int(any("J" in own for own in self.shells.values()))

    def bonds(self, atoms: int) -> list[list[Bond]] | None:
        """List each atom's, with the one to itself, in pw.x's order; or None without a V."""
        pairs = sorted({*self.V, *((atom, atom) for atom in range(atoms))})
        by_atom = itertools.groupby(pairs, lambda pair: pair[0])
        return [[_bond(*pair, atoms) for pair in own] for _, own in by_atom] if self.V else None

    def keywords(self, species: Sequence[PwSpecies], kinds: np.ndarray) -> dict[str, Any]:
        """Return `crystal`'s hubbard, hubbard_projectors and hubbard_v."""
        if not self.shells:
            return {}
        shells = {species[kind].name: self.shells.get(kind) for kind in sorted(set(kinds))}
        beyond = {(i, j): V - (i == j) * self.shells[kinds[i]]["U"] for (i, j), V in self.V.items()}
        rows = [[*_bond(*pair, len(kinds)), V] for pair, V in beyond.items() if V]
        return {"hubbard": shells, "hubbard_projectors": self.projectors, "hubbard_v": rows}


class _Entry(NamedTuple):
    """One value as it is given, in eV. A V has two species and shells, and its atoms."""

    name: str
    value: float
    shells: list[tuple[int, str]]
    atoms: tuple[int, ...] = ()


def read_hubbard(pw: PwInput, species: Sequence[PwSpecies], atoms: Any) -> Hubbard:
    kinds = atoms.get_tags() - 1
    has_card = "hubbard" in pw.cards
    entries = _card(pw, species) if has_card else _old_keywords(pw, species, kinds)
    projectors = pw.card("hubbard").option if has_card else pw.word("u_projection_type", "atomic")
    shells: dict[int, dict[str, Any]] = {}
    parts_of_J, given_V = defaultdict[int, dict[int, float]](dict), {}
    for name, value, ends, pair in (entry for entry in entries if entry.value):
        for kind, shell in ends:
            if shells.setdefault(kind, {"U": 0.0, "shell": shell})["shell"] != shell:
                raise ValueError(
                    f"a second Hubbard shell, {species[kind].name}-{shell}, is not offered"
                )
        if pair:
            given_V[_checked_pair(pair, ends, kinds)] = value * EV
        elif name in PARTS_OF_J:
            parts_of_J[kind][PARTS_OF_J[name]] = value * EV
        elif shells[kind].get(NAMES[name]) not in (None, 0, value * EV):
            raise ValueError(f"HUBBARD gives {species[kind].name} a second {NAMES[name]}")
        else:
            shells[kind][NAMES[name]] = value * EV
    for kind, parts in parts_of_J.items():
        ratios = ATOMIC_RATIOS.get(LETTERS.index(shells[kind]["shell"][-1]), [1])
        shells[kind]["J"] = [parts.get(i, parts.get(0, 0) * own) for i, own in enumerate(ratios)]
    _require_offered(pw, species, shells, projectors, has_J_and_V=bool(parts_of_J and given_V))
    V = _completed(given_V, atoms, shells) if given_V else {}
    for kind, own in shells.items():
        own |= _starting_shell(pw, kind, own["shell"])
    return Hubbard(projectors, shells, V)


def shell_label(species: PwSpecies, shell: str) -> str:
    """Return a shell's whole name, such as "3d" for "d"."""
    potential, element = species.potential, species.data.element
    label = potential.orbital_labels[named_shell(species.name, element, potential, shell)]
    outer = outer_shell(require("ase.data").atomic_numbers[element], LETTERS.index(shell[-1]))
    return label or (f"{outer}{shell}" if shell in LETTERS else shell)


def _bond(atom: int, other: int, atoms: int) -> Bond:
    return atom, other % atoms, *CELLS[other // atoms]


def _card(pw: PwInput, species: Sequence[PwSpecies]) -> list[_Entry]:
    """Read lines like `U Fe1-3d 4.3` and `V Fe1-3d O-2p 1 3 0.7`."""
    for name in pw.namelists["system"]:
        if name.startswith(("hubbard_u", "u_projection_type")) or pw.flag("lda_plus_u"):
            old = "lda_plus_u" if pw.flag("lda_plus_u") else name
            raise ValueError(f"it has both {old} and HUBBARD; keep one")
    names, entries = [own.name.lower() for own in species], []
    for line in (" ".join(row) for row in pw.card("hubbard").rows):
        if found := V_LINE.fullmatch(line.lower()):
            name, (*words, first, second, value) = "v", found.groups()
            pair: tuple[int, ...] = int(first) - 1, int(second) - 1
        elif found := ON_SITE_LINE.fullmatch(line.lower()):
            (name, *words, value), pair = found.groups(), ()
        else:
            raise ValueError(f"HUBBARD's line {line!r} is not offered; one shell of a species is")
        if set(words[::2]) - set(names):
            raise ValueError(f"HUBBARD's line {line!r} names no species")
        ends = list(zip(map(names.index, words[::2]), words[1::2], strict=True))
        entries.append(_Entry(name, number(value), ends, pair))
    # pw.x 7 still takes these two from the namelist, for the shells that the card names.
    shells = dict(end for entry in entries for end in entry.shells)
    for name, value, (kind,) in _old_values(pw, ("alpha", "beta")):
        if kind not in shells:
            raise ValueError(f"Hubbard_{name}({kind + 1}) is for a species that HUBBARD lacks")
        entries.append(_Entry(name, value, [(kind, shells[kind])]))
    if others := _old_values(pw, ("j0", "j", "v")):
        raise ValueError(f"it has both Hubbard_{others[0][0].upper()} and HUBBARD; keep one")
    return entries


def _old_values(pw: PwInput, names: Sequence[str]) -> list[tuple[str, float, list[int]]]:
    """List the entries of these keywords that are not zero, with their indices from 0."""
    matches = filter(None, map(OLD_KEYWORD.fullmatch, pw.namelists["system"]))
    found = [
        (own[1], pw.number(own[0]), [int(i) - 1 for i in own[2].split(",")]) for own in matches
    ]
    for name, _, indices in found:
        if len(indices) != (count := {"j": 2, "v": 3}.get(name, 1)):
            raise ValueError(f"Hubbard_{name} takes {count} index(es)")
    return [own for own in found if own[0] in names and own[1]]


def _old_keywords(pw: PwInput, species: Sequence[PwSpecies], kinds: np.ndarray) -> list[_Entry]:
    def shell(kind: int) -> tuple[int, str]:
        Z = require("ase.data").atomic_numbers[species[kind].data.element]
        letters = [s for s, spans in OLD_SHELLS.items() if any(a <= Z <= b for a, b in spans)]
        return kind, [*letters, "d"][0]

    if (form := pw.number("lda_plus_u_kind", 0)) not in (0, 1, 2):
        raise ValueError(f"lda_plus_u_kind = {form} is unknown; write 0, 1 or 2")
    values, entries = _old_values(pw, [*NAMES, "j", "v"]), []
    if values and not pw.flag("lda_plus_u"):
        warnings.warn("as in pw.x, Hubbard_U does nothing without lda_plus_u", stacklevel=1)
        return []
    for name, value, indices in values:
        if {"j": 1, "v": 2}.get(name, form) != form:
            raise ValueError(f"Hubbard_{name.upper()} needs lda_plus_u_kind = {1 + (name == 'v')}")
        if name == "v":
            if indices[2]:
                raise ValueError("Hubbard_V for a second shell is not offered")
            ends = [shell(kinds[atom % len(kinds)]) for atom in indices[:2]]
            entries.append(_Entry(name, value, ends, tuple(indices[:2])))
        elif indices[-1] in range(len(species)):
            name = ("j", "e2", "e3")[indices[0] % 3] if name == "j" else name
            entries.append(_Entry(name, value, [shell(indices[-1])]))
    return entries


def _checked_pair(
    pair: tuple[int, ...], ends: list[tuple[int, str]], kinds: np.ndarray
) -> tuple[int, int]:
    (i, j), count = pair, len(kinds)
    is_within = i in range(count) and j in range(len(CELLS) * count)
    if not is_within or [kinds[i], kinds[j % count]] != [kind for kind, _ in ends]:
        raise ValueError(
            f"the V between atoms {i + 1} and {j + 1} does not fit those atoms' species"
        )
    return i, j


def _completed(
    given: dict[tuple[int, int], float], atoms: Any, shells: dict[int, dict[str, Any]]
) -> dict[tuple[int, int], float]:
    """As in pw.x, a V holds for all like pairs that have none. An atom's own V is its U."""
    kinds, count = atoms.get_tags() - 1, len(atoms)
    others = ((np.array(CELLS) @ atoms.cell.array)[:, None] + atoms.positions).reshape(-1, 3)
    lengths = np.linalg.norm(atoms.positions[:, None] - others, axis=-1) / require("ase.units").Bohr
    first, second = kinds[:, None], np.tile(kinds, len(CELLS))
    V = {
        (i, i): own["U"] for i in range(count) if (own := shells.get(kinds[i])) and own["U"]
    } | given
    for (i, j), value in sorted(given.items()):
        a, b = kinds[i], kinds[j % count]
        is_alike = ((first == a) & (second == b)) | ((first == b) & (second == a))
        for pair in np.argwhere(is_alike & (abs(lengths - lengths[i, j]) <= SAME_LENGTH)).tolist():
            V.setdefault((pair[0], pair[1]), value)
    for atom in reversed(range(count)):
        if (atom, atom) in V:
            shells[kinds[atom]]["U"] = V[atom, atom]
    return dict(sorted(V.items()))


def _require_offered(
    pw: PwInput,
    species: Sequence[PwSpecies],
    shells: dict[int, dict[str, Any]],
    projectors: str,
    has_J_and_V: bool,
) -> None:
    if shells and projectors not in PROJECTORS:
        raise ValueError(
            f"U on {projectors!r} projectors (U_projection_type, or HUBBARD's option) is not "
            f"offered; {' and '.join(PROJECTORS)} are"
        )
    if has_J_and_V:
        raise ValueError("as in pw.x, Hubbard's J does not go with V; J0 does")
    if pw.number("nspin", 1) == 1 and any("beta" in own for own in shells.values()):
        raise ValueError("Hubbard_beta needs nspin = 2")
    for kind, shell in shells.items():
        if not (own := species[kind]).data.orbitals:
            raise ValueError(
                f"U is put on {own.name}, but {own.path.name} has no occupied {shell['shell']}"
            )
    bare = [own.path.name for own in species if not own.data.orbitals]
    if shells and projectors == "ortho-atomic" and bare:
        message = f"{bare[0]} has no orbitals; U is orthogonalised to solved ones, unlike pw.x's"
        warnings.warn(message, stacklevel=1)


def _starting_shell(pw: PwInput, kind: int, shell: str) -> dict[str, Any]:
    """Return the eigenvalues and electrons to start from. As in pw.x, below 0 is not set."""
    size, spins = 2 * LETTERS.index(shell[-1]) + 1, int(pw.number("nspin", 1))
    given = np.full((spins, size), -1.0)
    for name in pw.namelists["system"]:
        if name.startswith("starting_ns_eigenvalue") and (value := pw.number(name)) >= 0:
            if len(indices := [int(i) - 1 for i in re.findall(r"-?\d+", name)]) != 3:
                raise ValueError(f"{name} needs three indices: eigenvalue, spin and species")
            rank, spin, species = indices
            if species == kind and not (0 <= rank < size and 0 <= spin < spins):
                raise ValueError(f"{name}: the shell has {size} orbitals and {spins} spin(s)")
            if species == kind:
                given[spin, rank] = value
    electrons = pw.number(f"hubbard_occ({kind + 1},1)", -1)
    found = {"eigenvalues": given.tolist()} if given.max() >= 0 else {}
    return found | ({"electrons": electrons} if electrons >= 0 else {})
