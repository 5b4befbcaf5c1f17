"""What ultrasoft and PAW files add to UPF: augmentation charges, and partial waves."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edft_jax.files.upf_sections import (
    Section,
    count_of,
    find_all,
    find_exactly,
    find_one,
    flag_of,
    number_of,
    numbers_in,
)


class PartialWaves(NamedTuple):
    """A PAW dataset's r φ(r), one for each projector, and the rest of its all-electron atom."""

    all_electron: np.ndarray
    pseudo: np.ndarray
    occupations: np.ndarray
    core: np.ndarray  # n(r)
    end: int  # The points within the augmentation sphere.
    highest: int  # The highest L of the densities in it.
    small: np.ndarray | None  # The small components of a fully relativistic atom.


def multipoles(first: int, second: int) -> range:
    """Return each L in the product of two spherical harmonics of these momenta."""
    return range(abs(first - second), first + second + 1, 2)


def read_charges(text: str, r: np.ndarray, momenta: Sequence[int], is_old: bool) -> np.ndarray:
    """Return r² Q(r), `(L, projectors, projectors, r)`, for each L that a pair allows."""
    count = len(momenta)
    Q = np.zeros((2 * max(momenta) + 1, count, count, len(r)))
    for L, i, j, values in (_old_charges if is_old else _charges)(text, r, momenta):
        Q[L, i, j] = Q[L, j, i] = values
    return Q


def read_partial_waves(text: str, header: dict[str, str], size: int) -> PartialWaves:
    count, full = count_of(header, "number_of_proj"), find_one(text, "FULL_WFC").body

    def waves(name: str) -> np.ndarray:
        return np.array(
            [numbers_in(own.body, name, size) for own in find_exactly(full, name, count)]
        )

    end = count_of(find_one(text, "AUGMENTATION").attributes, "cutoff_r_index")
    if not 0 < end <= size:
        raise ValueError(f"its cutoff_r_index, {end}, is not on its mesh of {size} points")
    return PartialWaves(
        waves("AEWFC"),
        waves("PSWFC"),
        numbers_in(find_one(text, "OCCUPATIONS").body, "OCCUPATIONS", count),
        numbers_in(find_one(text, "AE_NLCC").body, "AE_NLCC", size),
        end,
        count_of(header, "l_max_rho"),
        waves("AEWFC_REL") if flag_of(header, "has_so") else None,
    )


_Charges = Iterator[tuple[int, int, int, np.ndarray]]


def _charges(text: str, r: np.ndarray, momenta: Sequence[int]) -> _Charges:
    fields, body, _ = find_one(text, "AUGMENTATION")
    by_momentum, count = flag_of(fields, "q_with_l"), len(momenta)
    name = "QIJL" if by_momentum else "QIJ"
    sections = {_place(section): section for section in find_all(body, name)}
    radii, series = np.zeros(2 * max(momenta) + 1), None
    if not by_momentum and (terms := count_of({"nqf": "0"} | fields, "nqf")):
        radii = _radii(numbers_in(find_one(body, "RINNER").body, "RINNER"), momenta)
        series = numbers_in(find_one(body, "QFCOEF").body, "QFCOEF", count**2 * len(radii) * terms)
        series = series.reshape(count, count, len(radii), terms)
    for i, j in itertools.combinations_with_replacement(range(count), 2):
        for L in multipoles(momenta[i], momenta[j]):
            place = (i + 1, j + 1, L)[: 2 + by_momentum]
            if place not in sections:
                if _has_no_multipole(fields, body, count, (L, j, i)):
                    continue
                raise ValueError(f"it is damaged: it has no PP_{name}.{'.'.join(map(str, place))}")
            is_null = flag_of(sections[place].attributes, "is_null")
            values = 0 * r if is_null else numbers_in(sections[place].body, name, len(r))
            yield (
                L,
                i,
                j,
                values if series is None else _pseudised(values, r, L, radii[L], series[j, i, L]),
            )


def _has_no_multipole(
    fields: dict[str, str], body: str, count: int, place: tuple[int, ...]
) -> bool:
    """A PAW file may leave out a charge whose multipole is negligible."""
    if "augmentation_epsilon" not in fields or not (found := find_all(body, "MULTIPOLES")):
        return False
    moments = numbers_in(found[0].body, "MULTIPOLES")
    index = np.dot(place, (count**2, count, 1))
    return index < len(moments) and abs(moments[index]) < number_of(fields, "augmentation_epsilon")


def _place(section: Section) -> tuple[int, ...]:
    """Return the two projectors in ascending order, and L if there is one."""
    names = "first_index", "second_index", "angular_momentum"
    fields = section.attributes
    place = section.indices or [count_of(fields, name) for name in names if name in fields]
    return (*sorted(place[:2]), *place[2:])


def _old_charges(text: str, r: np.ndarray, momenta: Sequence[int]) -> _Charges:
    """A line with the length of the series comes first. Each pair then has two lines of titles."""
    if re.search(r"(?i)<PP_QIJ_WITH_L\b", text):
        raise ValueError("PP_QIJ_WITH_L is not offered in version 1; convert it with upfconv.x -u")
    first, _, body = find_one(text, "QIJ").body.strip().partition("\n")
    terms = count_of({"nqf": "".join(first.split()[:1])}, "nqf")
    head, *parts = re.split(r"(?im)^\s*(\d+)\s+(\d+)\s+\d+\s+i\s+j.*\n.*Q_int.*$", body)
    found = {(int(i) - 1, int(j) - 1): part for i, j, part in zip(*[iter(parts)] * 3, strict=True)}
    radii = np.zeros(2 * max(momenta) + 1)
    if terms:  # Each radius follows its index.
        radii = _radii(numbers_in(find_one(head, "RINNER").body, "RINNER")[1::2], momenta)
    for i, j in itertools.combinations_with_replacement(range(len(momenta)), 2):
        if (part := found.get((i, j))) is None:
            raise ValueError(f"it is damaged: PP_QIJ lacks the pair ({i + 1}, {j + 1})")
        values = numbers_in(part.partition("<")[0], "QIJ", len(r))
        series = numbers_in(
            find_one(part, "QFCOEF").body if terms else "", "QFCOEF", len(radii) * terms
        )
        for L in multipoles(momenta[i], momenta[j]):
            yield L, i, j, _pseudised(values, r, L, radii[L], series[L * terms : (L + 1) * terms])


def _radii(radii: np.ndarray, momenta: Sequence[int]) -> np.ndarray:
    if len(radii) <= 2 * max(momenta):
        raise ValueError(f"PP_RINNER has {len(radii)} radii; it needs one for each L")
    return radii


def _pseudised(
    values: np.ndarray, r: np.ndarray, L: int, radius: float, series: np.ndarray
) -> np.ndarray:
    """Within a radius, Vanderbilt's Q(r) is rᴸ times a polynomial in r²."""
    return np.where(r < radius, r ** (L + 2) * np.polyval(series[::-1], r**2), values)
