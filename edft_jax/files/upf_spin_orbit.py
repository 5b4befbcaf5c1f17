"""A fully relativistic file's total momenta j, and pw.x's average over them without lspinorb."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from edft_jax.files.upf_sections import find_all, find_exactly, flag_of, number_of, numbers_in

# In version 1, j follows an orbital's label, n and l, and a projector's l.
OLD_ORBITAL = re.compile(r"(?m)^\s*\S+[ \t]+\d+[ \t]+\d+[ \t]+(\S+)[ \t]+\S+\s*$")
OLD_PROJECTOR = re.compile(r"(?m)^[ \t]*\d+[ \t]+(\S+)\s*$")


def total_momenta(
    text: str, header: dict[str, str], projectors: int, orbitals: int
) -> tuple[Sequence[float], Sequence[float]] | None:
    """Return j of each projector and of each orbital, or None for a scalar file."""
    if old := find_all(text, "ADDINFO"):
        patterns = OLD_PROJECTOR, OLD_ORBITAL
        found = [numbers_in(" ".join(own.findall(old[0].body)), "ADDINFO") for own in patterns]
        if not any(own.any() for own in found):  # Old scalar files have j = 0.
            return None
        if list(map(len, found)) != [projectors, orbitals]:
            raise ValueError("PP_ADDINFO does not give j for each orbital and projector")
        return found[0].tolist(), found[1].tolist()
    if not flag_of(header, "has_so"):
        return None
    return (
        [number_of(own.attributes, "jjj") for own in find_exactly(text, "RELBETA", projectors)],
        [number_of(own.attributes, "jchi") for own in find_exactly(text, "RELWFC", orbitals)],
    )


def averaging(momenta: Sequence[int], js: Sequence[float]) -> np.ndarray:
    """Return a row for each scalar function, with the shares 2j + 1 of its one or two parts."""
    return np.array(list(_rows(momenta, js))).reshape(-1, len(momenta) or 1)


def averaged_projectors(
    shares: np.ndarray, values: np.ndarray, D: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each new projector one that it comes from, its values, and the new D.

    pw.x averages the strengths, and the projectors times their roots. That fails if the signs of a
    pair differ. Then both stay, each with its share of the operator.
    """
    own, weights = np.diag(D), shares.sum(0)
    strengths = shares @ own
    if (np.diag(own) != D).any() or (shares * own * strengths[:, None] < 0).any():
        return np.arange(len(D)), values, D * np.sqrt(np.outer(weights, weights))
    ratios = abs(own / np.where(strengths, strengths, 1)[:, None])
    return shares.argmax(1), shares * np.sqrt(ratios) @ values, np.diag(strengths)


def _rows(momenta: Sequence[int], js: Sequence[float]) -> Iterator[np.ndarray]:
    first = 0
    while first < len(momenta):
        ell, row = momenta[first], np.zeros(len(momenta))
        parts = slice(first, first := first + 1 + (ell > 0))
        expected = [(ell, j) for j in (ell - 0.5, ell + 0.5) if j > 0]
        if sorted(zip(momenta[parts], js[parts], strict=True)) != expected:
            raise ValueError("it is fully relativistic, but its functions are not in pairs of j")
        row[parts] = (2 * np.array(js[parts]) + 1) / (4 * ell + 2)
        yield row
