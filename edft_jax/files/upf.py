"""Read a norm-conserving pseudopotential in the Unified Pseudopotential Format, version 1 or 2.

Version 1 is not XML, and many files of version 2 are not well formed, so sections are found by
their tags alone. Files are in rydberg; what is returned is in hartree.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edft_jax.files.gth import MAX_MOMENTUM

SIGNATURE = re.compile(r"<(?:UPF|qe_pp:pseudo|PP_INFO|PP_HEADER)\b", re.IGNORECASE)
RYDBERG = 0.5
# Simpson's rule and a spline need a few points.
FEWEST_POINTS = 8
# The functionals that are offered, as headers spell them.
FUNCTIONALS = {
    "pbe": r"PBE|SLA PW (PBX PBC|PBE PBE)( PBE)?",
    "pbesol": r"PBESOL|SLA PW PSX PSC( PBESOL)?",
    "pz": r"PZ|LDA|SLA PZ( NOGX NOGC)?( PZ| LDA)?",
    "lda": r"PW|SLA PW( NOGX NOGC)?( PW| LDA)?",
}
# The first word of each line of a version 1 header, under its name in version 2.
HEADER_LINES = ["version", "element", "pseudo_type", "core_correction", "functional", "z_valence"]
MESH_LINE, COUNTS_LINE = 9, 10
# A version 1 projector may end in two radii and a label.
EXTRA_WORDS = 3
_ATTRIBUTES = r"""(?:"[^"]*"|'[^']*'|[^>"'])*"""


class Projector(NamedTuple):
    momentum: int
    values: np.ndarray  # r β(r)


class Orbital(NamedTuple):
    momentum: int
    occupation: float
    values: np.ndarray  # r R(r)


@dataclass(frozen=True, eq=False)
class UPFData:
    """One file's functions, all on the mesh `r`."""

    element: str
    functional: str  # A key of `FUNCTIONALS`, or else the file's own words.
    charge: float
    by_oncvpsp: bool
    r: np.ndarray
    dr: np.ndarray  # By the index of the point.
    local: np.ndarray | None  # None for a bare nucleus.
    projectors: list[Projector]
    D: np.ndarray
    core: np.ndarray | None  # n(r)
    density: np.ndarray  # 4π r² n(r)
    orbitals: list[Orbital]


class _Section(NamedTuple):
    attributes: dict[str, str]
    body: str


def parse(text: str) -> UPFData:
    """Raise a `ValueError` that names the cause unless the text is whole and norm-conserving."""
    if not SIGNATURE.search(text):
        raise ValueError("it is not a UPF file: it has no PP_HEADER")
    by_oncvpsp = "ONCVPSP" in text
    # Free text may hold anything, tags included.
    text = re.sub(r"(?is)<PP_INFO\b.*?</PP_INFO\s*>|<!--.*?-->", " ", text)
    first = _one(text, "HEADER")
    is_old = not first.attributes
    header = _old_header(first.body) if is_old else first.attributes
    _require_offered(header, text)
    if not is_old and re.search(r"(?i)<UPF\b", text) and not re.search(r"(?i)</UPF\s*>", text):
        raise ValueError("it is truncated: it ends before </UPF>")
    size = _count(header, "mesh_size")

    def on_mesh(name: str) -> np.ndarray:
        return _numbers(_one(text, name).body, name, size)

    r, dr = on_mesh("R"), on_mesh("RAB")
    if size < FEWEST_POINTS or r[0] < 0 or (np.diff(r) <= 0).any() or (dr < 0).any():
        raise ValueError("PP_R and PP_RAB are not a radial mesh that ascends")
    if not (charge := _number(header, "z_valence")) > 0:
        raise ValueError(f"its z_valence, {charge:g}, is not positive")
    header.setdefault("core_correction", str(bool(_sections(text, "NLCC"))))
    is_bare = _flag(header, "is_coulomb") or header.get("pseudo_type") == "1/r"
    projectors, D = _nonlocal(text, _count(header, "number_of_proj"), size, is_old)
    return UPFData(
        element=_field(header, "element").capitalize(),
        functional=_functional(_field(header, "functional")),
        charge=charge,
        by_oncvpsp=by_oncvpsp,
        r=r,
        dr=dr,
        local=None if is_bare else RYDBERG * on_mesh("LOCAL"),
        projectors=projectors,
        D=RYDBERG * D,
        core=on_mesh("NLCC") if _flag(header, "core_correction") else None,
        density=on_mesh("RHOATOM"),
        orbitals=_orbitals(text, _count(header, "number_of_wfc"), size, is_old),
    )


def _old_header(body: str) -> dict[str, str]:
    lines = [line.split() for line in body.splitlines() if line.strip()]
    if len(lines) <= COUNTS_LINE or len(lines[COUNTS_LINE]) < 2:
        raise ValueError("PP_HEADER is incomplete")
    words = dict(zip(HEADER_LINES, lines, strict=False))
    return {name: line[0] for name, line in words.items()} | {
        "functional": re.split("(?i)exchange", " ".join(words["functional"]))[0],
        "mesh_size": lines[MESH_LINE][0],
        "number_of_wfc": lines[COUNTS_LINE][0],
        "number_of_proj": lines[COUNTS_LINE][1],
    }


def _require_offered(header: dict[str, str], text: str) -> None:
    kind = _field(header, "pseudo_type").upper()
    # Version 1 has no flag for spin-orbit coupling, only this section.
    if _flag(header, "has_so") or re.search(r"(?i)<PP_ADDINFO\b", text):
        raise ValueError(
            "it is fully relativistic, and spin-orbit coupling is not offered; "
            "take the scalar-relativistic file"
        )
    if kind == "PAW" or _flag(header, "is_paw"):
        raise ValueError("it is a PAW dataset; only norm-conserving pseudopotentials are offered")
    if kind in ("US", "USPP") or _flag(header, "is_ultrasoft"):
        raise ValueError("it is ultrasoft; only norm-conserving pseudopotentials are offered")
    if kind not in ("NC", "SL", "1/R"):
        raise ValueError(f"its pseudo_type, {kind!r}, is unknown")


def _nonlocal(text: str, count: int, size: int, is_old: bool) -> tuple[list[Projector], np.ndarray]:
    sections = _counted(text, "BETA", count)
    if not count:
        return [], np.zeros((0, 0))
    found = [(_old_projector if is_old else _projector)(section, size) for section in sections]
    # Some files hold noise past the largest cutoff radius.
    inside = np.arange(size) < max(end for _, end in found)
    projectors = [Projector(p.momentum, p.values * inside) for p, _ in found]
    body = _one(text, "DIJ").body
    D = _old_matrix(body, count) if is_old else _numbers(body, "DIJ", count**2).reshape(count, -1)
    momenta = np.array([projector.momentum for projector in projectors])
    if not np.allclose(D, D.T * (momenta[:, None] == momenta)):
        raise ValueError("PP_DIJ is not symmetric, or couples different angular momenta")
    for index, (projector, row) in enumerate(zip(projectors, D, strict=True), 1):
        if row.any() and not projector.values.any():
            raise ValueError(f"it is damaged: projector {index} has a strength, but is all zeros")
    return projectors, D


def _projector(section: _Section, size: int) -> tuple[Projector, int]:
    fields = {"cutoff_radius_index": "0", "size": str(size)} | section.attributes
    values, end = _numbers(section.body, "BETA"), _count(fields, "cutoff_radius_index") or size
    if len(values) > size or len(values) not in (size, end, _count(fields, "size")):
        raise ValueError(f"a PP_BETA has {len(values)} numbers, on a mesh of {size}")
    momentum = _momentum(_count(fields, "angular_momentum"))
    return Projector(momentum, np.pad(values, (0, size - len(values)))), end


def _old_projector(section: _Section, size: int) -> tuple[Projector, int]:
    """Its lines are: index and l; the count of points; the values; and maybe radii and a label."""
    found = re.match(r"\s*\d+\s+(\d+).*\n\s*(\d+).*\n", section.body)
    if not found or (end := int(found[2])) > size:
        raise ValueError("a PP_BETA does not begin with its index, l and number of points")
    words = section.body[found.end() :].split()
    has_extras = len(words) == size or end < len(words) <= end + EXTRA_WORDS
    values = _numbers(" ".join(words[:end] if has_extras else words), "BETA", end)
    return Projector(_momentum(int(found[1])), np.pad(values, (0, size - end))), end


def _old_matrix(body: str, count: int) -> np.ndarray:
    """After their count come the entries that are not zero, each with its row and column."""
    first, _, rest = body.strip().partition("\n")
    entries = _count({"PP_DIJ's count": "".join(first.split()[:1])}, "PP_DIJ's count")
    D = np.zeros((count, count))
    for i, j, value in _numbers(rest, "DIJ", 3 * entries).reshape(-1, 3):
        if not {i, j} <= set(range(1, count + 1)):
            raise ValueError(f"PP_DIJ has the entry ({i:g}, {j:g}), for {count} projectors")
        D[int(i) - 1, int(j) - 1] = D[int(j) - 1, int(i) - 1] = value
    return D


def _orbitals(text: str, count: int, size: int, is_old: bool) -> list[Orbital]:
    if is_old and count:
        # Each has a line of its label, l, occupation and the word "Wavefunction".
        title = r"(?im)^\s*(?:\S+[ \t]+)?(\d)[ \t]+(\S+)[ \t]+wavefunction.*$"
        _, *parts = re.split(title, _one(text, "PSWFC").body)
        triples = zip(parts[::3], parts[1::3], parts[2::3], strict=True)
        sections = [_Section({"l": ell, "occupation": held}, body) for ell, held, body in triples]
        if len(sections) != count:
            raise ValueError(f"its header promises {count} orbitals, but it has {len(sections)}")
    else:
        sections = _counted(text, "CHI", count)
    return [
        Orbital(_count(fields, "l"), _number(fields, "occupation"), _numbers(body, "CHI", size))
        for fields, body in sections
    ]


def _functional(words: str) -> str:
    words = " ".join(re.split(r"[\s+-]+", words.strip().upper()))
    matches = (name for name, spelling in FUNCTIONALS.items() if re.fullmatch(spelling, words))
    return next(matches, words)


def _sections(text: str, name: str) -> list[_Section]:
    """Return every PP_NAME and PP_NAME.1, PP_NAME.2 and so on."""
    sections = []
    for tag in re.finditer(rf"(?i)<(PP_{name}(?:\.\d+)?)(?=[\s/>])({_ATTRIBUTES})>", text):
        pairs = re.findall(r"""(\w+)\s*=\s*("[^"]*"|'[^']*')""", tag[2])
        attributes, body = {key.lower(): value[1:-1].strip() for key, value in pairs}, ""
        if not tag[2].endswith("/"):
            end = re.compile(rf"(?i)</{re.escape(tag[1])}\s*>").search(text, tag.end())
            if end is None:
                raise ValueError(f"it is truncated: {tag[1]} has no end")
            body = text[tag.end() : end.start()]
        sections.append(_Section(attributes, body))
    return sections


def _one(text: str, name: str) -> _Section:
    sections = _sections(text, name)
    if not sections:
        raise ValueError(f"it has no PP_{name}, so it is truncated or damaged")
    if len(sections) > 1:
        raise ValueError(f"it has {len(sections)} of PP_{name}; a file holds one pseudopotential")
    return sections[0]


def _counted(text: str, name: str, count: int) -> list[_Section]:
    sections = _sections(text, name)
    if len(sections) != count:
        raise ValueError(
            f"its header promises {count} of PP_{name}, but it has {len(sections)}, so it is "
            "truncated or damaged"
        )
    return sections


def _numbers(body: str, name: str, count: int | None = None) -> np.ndarray:
    body = body.lower().replace("d", "e").replace(",", " ")
    try:
        values = np.array(body.split(), float)
    except ValueError:
        try:
            # Fortran leaves the E out of an exponent of three digits.
            values = np.array(re.sub(r"(?<=\d)(?=[+-]\d{3}(\s|$))", "e", body).split(), float)
        except ValueError as error:
            raise ValueError(f"PP_{name} is damaged: {error}") from None
    if not np.isfinite(values).all():
        raise ValueError(f"PP_{name} holds NaN or infinity")
    if count is not None and len(values) != count:
        raise ValueError(f"PP_{name} has {len(values)} numbers, where it should have {count}")
    return values


def _field(fields: dict[str, str], name: str) -> str:
    if name not in fields:
        raise ValueError(f"it does not give {name}")
    return fields[name]


def _number(fields: dict[str, str], name: str) -> float:
    word = _field(fields, name)
    try:
        return float(_numbers(word, name, 1)[0])
    except ValueError:
        raise ValueError(f"its {name}, {word!r}, is not a number") from None


def _count(fields: dict[str, str], name: str) -> int:
    number = _number(fields, name)
    if number < 0 or number % 1:
        raise ValueError(f"its {name}, {number:g}, is not a count")
    return int(number)


def _flag(fields: dict[str, str], name: str) -> bool:
    word = fields.get(name, "f").lower().strip(".")
    if word not in ("t", "true", "f", "false"):
        raise ValueError(f"its {name}, {word!r}, is neither true nor false")
    return word[0] == "t"


def _momentum(ell: int) -> int:
    if ell > MAX_MOMENTUM:
        raise ValueError(f"it has a projector with l = {ell}; s to f are offered")
    return ell
