"""The atoms' matrices in a save folder: PAW's in paw.txt, and Hubbard's in occup.txt.

Each file is one Fortran array, padded to the largest atom, between pw.x's real harmonics.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

Bond = tuple[int, ...]


def harmonics(momenta: Sequence[int]) -> np.ndarray:
    """Return the matrix that takes columns m = −l, …, l to pw.x's 0, 1, −1, 2, −2 and its signs."""
    size = sum(2 * ell + 1 for ell in momenta)
    matrix, first = np.zeros((size, size)), 0
    for ell in momenta:
        m = np.array(sorted(range(-ell, ell + 1), key=lambda m: (abs(m), -m)))
        matrix[first + ell + m, first + np.arange(len(m))] = (-1.0) ** m
        first += len(m)
    return matrix


def write_paw(
    path: Path,
    occupancies: Mapping[int, np.ndarray],
    momenta: Sequence[Sequence[int]],
    kinds: np.ndarray,
) -> None:
    """`momenta` lists those of each species' projectors, and `kinds` each atom's species."""
    turns, spins = list(map(harmonics, momenta)), len(next(iter(occupancies.values())))
    packed = np.zeros((spins, len(kinds), _pairs(turns)))
    for atom, rho in occupancies.items():
        i, j = np.triu_indices(len(U := turns[kinds[atom]]))
        packed[:, atom, : len(i)] = (U.T @ rho @ U)[:, i, j] * (1 + (i != j))
    _write(path, packed)


def read_paw(
    path: Path, spins: int, momenta: Sequence[Sequence[int]], kinds: np.ndarray
) -> dict[int, np.ndarray]:
    turns, found = list(map(harmonics, momenta)), {}
    packed = _read(path, (spins, len(kinds), _pairs(turns)), "pseudopotentials")
    for atom, U in enumerate(turns[kind] for kind in kinds):
        upper, (i, j) = np.zeros((spins, *U.shape)), np.triu_indices(len(U))
        upper[:, i, j] = packed[:, atom, : len(i)]
        found[atom] = U @ (upper + upper.mT) @ U.T / 2
    return found


def write_hubbard(
    path: Path,
    n: Mapping[Bond, np.ndarray],
    momenta: Sequence[int | None],
    bonds: Sequence[Sequence[Bond]] | None,
) -> None:
    """`momenta` has that of each atom's shell, if any. With a V, `bonds` lists each atom's."""
    spins = len(next(iter(n.values())))
    places, shape = _places(spins, momenta, bonds)
    padded = np.zeros(shape)
    for bond, (place, U, V) in places.items():
        padded[place] = U.T @ n[bond] @ V
    _write(path, padded.swapaxes(0, 1) if bonds is None else padded.astype(complex))


def read_hubbard(
    path: Path, spins: int, momenta: Sequence[int | None], bonds: Sequence[Sequence[Bond]] | None
) -> dict[Bond, np.ndarray]:
    places, shape = _places(spins, momenta, bonds)
    if bonds is None:
        padded = _read(path, (shape[1], shape[0], *shape[2:]), "Hubbard shells").swapaxes(0, 1)
    else:
        padded = _read(path, (*shape, 2), "Hubbard shells or bonds")[..., 0]
    return {bond: U @ padded[place] @ V.T for bond, (place, U, V) in places.items()}


def spinor_matrix(n: np.ndarray) -> np.ndarray:
    """Join the blocks `(2, 2, m, m′)` into one matrix, between pw.x's harmonics."""
    U = harmonics([n.shape[-1] // 2])
    return np.block(list(map(list, U.T @ n @ U)))


def write_spinor_hubbard(
    path: Path, n: Mapping[int, np.ndarray], momenta: Sequence[int | None]
) -> None:
    """Each atom has a matrix for each pair of spins, `(2, 2, m, m′)`."""
    places, (_, atoms, _, *size) = _places(1, momenta, None)
    padded = np.zeros((atoms, 2, 2, *size), complex)
    for (atom, *_), (_, U, _) in places.items():
        padded[atom, ..., : len(U), : len(U)] = U.T @ n[atom] @ U
    _write(path, padded.swapaxes(1, 2))


def read_spinor_hubbard(path: Path, momenta: Sequence[int | None]) -> dict[Bond, np.ndarray]:
    places, (_, atoms, _, *size) = _places(1, momenta, None)
    padded = (_read(path, (atoms, 2, 2, *size, 2), "Hubbard shells") @ [1, 1j]).swapaxes(1, 2)
    return {
        bond: U @ padded[bond[0], ..., : len(U), : len(U)] @ U.T
        for bond, (_, U, _) in places.items()
    }


def _places(
    spins: int, momenta: Sequence[int | None], bonds: Sequence[Sequence[Bond]] | None
) -> tuple[dict[Bond, tuple[Any, np.ndarray, np.ndarray]], tuple[int, ...]]:
    """Return each matrix's place and harmonics, and the shape `(spins, atoms, bonds, m, m′)`."""
    turns = {atom: harmonics([ell]) for atom, ell in enumerate(momenta) if ell is not None}
    bonds = bonds or [[(atom, atom, 0, 0, 0)] for atom in range(len(momenta))]
    size, places = max(map(len, turns.values())), {}
    for atom, U in turns.items():
        for index, bond in enumerate(bonds[atom]):
            V = turns[bond[1]]
            places[bond] = (slice(None), atom, index, slice(len(U)), slice(len(V))), U, V
    return places, (spins, len(momenta), max(map(len, bonds)), size, size)


def _pairs(turns: Sequence[np.ndarray]) -> int:
    size = max(map(len, turns))
    return size * (size + 1) // 2


def _write(path: Path, array: np.ndarray) -> None:
    form = "({0.real!r},{0.imag!r})\n" if np.iscomplexobj(array) else "{!r}\n"
    path.write_text("".join(map(form.format, array.ravel().tolist())), "ascii")


def _read(path: Path, shape: tuple[int, ...], what: str) -> np.ndarray:
    words = re.split(r"[\s,()]+", path.read_text("latin-1"))
    try:
        # Some compilers write 3*0.0 for three zeros.
        runs = [word.rpartition("*") for word in words if word]
        values = np.repeat([float(value) for *_, value in runs], [int(n or 1) for n, *_ in runs])
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if values.size != np.prod(shape):
        raise ValueError(f"{path} is cut short, or is for other {what} than the input has")
    return values.reshape(shape)
